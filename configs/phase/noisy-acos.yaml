# The paper's grid. `--size coarse` is a quick look, and `--size tiny` is for the tests.
name: noisy-acos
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
ranks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24,
  25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40]
outliers: [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44,
  46, 48, 50, 52, 54, 56, 58, 60, 62, 64, 66, 68, 70, 72, 74, 76, 78, 80, 82, 84, 86, 88, 90,
  92, 94, 96, 98, 100]
trials: 100
max_iterations: 2000
sizes:
  coarse:
    ranks: [1, 3, 5, 8, 12, 18, 24, 28]
    outliers: [2, 6, 10, 20, 30, 45, 60, 80]
    trials: 10
    max_iterations: 400
  tiny:
    panels: [{m: 20, p: 200, noise: 0.0001}]
    ranks: [1, 40]
    outliers: [4]
    trials: 3
    max_iterations: 100
