# For the tests: rank 1 succeeds and rank 40 cannot.
name: noisy-acos-tiny
method: acos
panels:
  - {m: 20, p: 200, noise: 0.0001}
ranks: [1, 40]
outliers: [4]
trials: 3
max_iterations: 100
