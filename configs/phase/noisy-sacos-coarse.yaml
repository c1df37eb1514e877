# About ten minutes or less on two cores.
name: noisy-sacos-coarse
method: sacos
panels:
  - {m: 10, noise: 0.03}
  - {m: 20, noise: 0.03}
  - {m: 30, noise: 0.03}
  - {m: 10, noise: 0.02}
  - {m: 20, noise: 0.02}
  - {m: 30, noise: 0.02}
  - {m: 10, noise: 0.01}
  - {m: 20, noise: 0.01}
  - {m: 30, noise: 0.01}
ranks: [1, 3, 5, 8, 12, 18, 24, 28, 32]
outliers: [20, 100, 200, 300, 400, 500, 600, 800]
trials: 20
max_iterations: 400
