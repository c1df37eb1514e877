# For the tests: rank 1 succeeds and rank 40 cannot.
name: noisy-sacos-tiny
method: sacos
panels:
  - {m: 20, noise: 0.01}
ranks: [1, 40]
outliers: [4]
trials: 3
max_iterations: 100
