# The paper's grid. `--size coarse` is a quick look, and `--size tiny` is for the tests.
name: missing-sacos
method: sacos
panels:
  - {m: 10, observed: 0.3}
  - {m: 20, observed: 0.3}
  - {m: 30, observed: 0.3}
  - {m: 10, observed: 0.5}
  - {m: 20, observed: 0.5}
  - {m: 30, observed: 0.5}
  - {m: 10, observed: 0.7}
  - {m: 20, observed: 0.7}
  - {m: 30, observed: 0.7}
ranks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24,
  25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40]
outliers: [20, 40, 60, 80, 100, 120, 140, 160, 180, 200, 220, 240, 260, 280, 300, 320, 340, 360,
  380, 400, 420, 440, 460, 480, 500, 520, 540, 560, 580, 600, 620, 640, 660, 680, 700, 720, 740,
  760, 780, 800, 820, 840, 860, 880, 900, 920, 940, 960, 980]
trials: 100
max_iterations: 2000
sizes:
  coarse:
    ranks: [1, 2, 3, 5, 8, 12, 18]
    outliers: [20, 50, 100, 200, 300, 500]
    trials: 10
    max_iterations: 200
  tiny:
    panels: [{m: 30, observed: 0.7}]
    ranks: [1, 40]
    outliers: [4]
    trials: 3
    max_iterations: 100
