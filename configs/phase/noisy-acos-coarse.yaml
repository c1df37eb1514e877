# About ten minutes or less on two cores.
name: noisy-acos-coarse
method: acos
panels:
  - {m: 10, p: 100, noise: 0.001}
  - {m: 20, p: 200, noise: 0.001}
  - {m: 30, p: 300, noise: 0.001}
  - {m: 10, p: 100, noise: 0.0005}
  - {m: 20, p: 200, noise: 0.0005}
  - {m: 30, p: 300, noise: 0.0005}
  - {m: 10, p: 100, noise: 0.0001}
  - {m: 20, p: 200, noise: 0.0001}
  - {m: 30, p: 300, noise: 0.0001}
ranks: [1, 3, 5, 8, 12, 18, 24, 28]
outliers: [2, 6, 10, 20, 30, 45, 60, 80]
trials: 10
max_iterations: 400
