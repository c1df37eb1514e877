# For the tests: rank 1 succeeds and rank 95 cannot.
name: rmc-tiny
method: rmc
panels:
  - {observed: 0.3}
ranks: [1, 95]
outliers: [4]
trials: 3
max_iterations: 100
