# The paper's grid. `--size coarse` is a quick look, and `--size tiny` is for the tests.
name: rmc
method: rmc
panels:
  - {observed: 0.05}
  - {observed: 0.1}
  - {observed: 0.2, outliers: [20, 40, 60, 80, 100, 120, 140, 160, 180, 200, 220, 240, 260, 280,
    300, 320, 340, 360, 380, 400, 420, 440, 460, 480, 500, 520, 540, 560, 580, 600, 620, 640,
    660, 680, 700, 720, 740, 760, 780, 800, 820, 840, 860, 880, 900, 920, 940, 960, 980]}
ranks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24,
  25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 40]
outliers: [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44,
  46, 48, 50, 52, 54, 56, 58, 60, 62, 64, 66, 68, 70, 72, 74, 76, 78, 80, 82, 84, 86, 88, 90,
  92, 94, 96, 98, 100]
trials: 100
max_iterations: 2000
sizes:
  coarse:
    panels: [{observed: 0.05}, {observed: 0.1}, {observed: 0.2, outliers: [20, 100, 200, 300, 500]}]
    ranks: [1, 2, 3, 5, 8]
    outliers: [2, 10, 30, 60, 100]
    trials: 5
    max_iterations: 150
  tiny:
    panels: [{observed: 0.3}]
    ranks: [1, 95]
    outliers: [4]
    trials: 3
    max_iterations: 100
