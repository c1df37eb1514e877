# The paper's grid. `--size coarse` is a quick look, and `--size tiny` is for the tests.
name: sacos
method: sacos
panels:
  - {m: 10}
  - {m: 20}
  - {m: 30}
ranks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24,
  25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40]
outliers: [20, 40, 60, 80, 100, 120, 140, 160, 180, 200, 220, 240, 260, 280, 300, 320, 340, 360,
  380, 400, 420, 440, 460, 480, 500, 520, 540, 560, 580, 600, 620, 640, 660, 680, 700, 720, 740,
  760, 780, 800, 820, 840, 860, 880, 900, 920, 940, 960, 980]
trials: 100
max_iterations: 2000
sizes:
  coarse:
    ranks: [1, 2, 3, 5, 7, 9, 12, 15, 18, 21, 24, 28, 32]
    outliers: [20, 100, 200, 300, 400, 500, 600, 700, 800, 900]
    trials: 30
    max_iterations: 400
  tiny:
    panels: [{m: 20}]
    ranks: [1, 40]
    outliers: [4]
    trials: 3
    max_iterations: 100
