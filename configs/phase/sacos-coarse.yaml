# About ten minutes or less on two cores.
name: sacos-coarse
method: sacos
panels:
  - {m: 10}
  - {m: 20}
  - {m: 30}
ranks: [1, 2, 3, 5, 7, 9, 12, 15, 18, 21, 24, 28, 32]
outliers: [20, 100, 200, 300, 400, 500, 600, 700, 800, 900]
trials: 30
max_iterations: 400
