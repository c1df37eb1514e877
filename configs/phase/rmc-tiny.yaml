# For the tests: rank 1 succeeds and rank 40 cannot.
name: rmc-tiny
method: rmc
panels:
  - {observed: 0.5}
ranks: [1, 40]
outliers: [4]
trials: 3
max_iterations: 100
