# About ten minutes or less on two cores.
name: acos-coarse
method: acos
panels:
  - {m: 10, p: 100}
  - {m: 10, p: 200}
  - {m: 10, p: 300}
  - {m: 20, p: 100}
  - {m: 20, p: 200}
  - {m: 20, p: 300}
  - {m: 30, p: 100}
  - {m: 30, p: 200}
  - {m: 30, p: 300}
ranks: [1, 3, 5, 8, 12, 18, 24, 28, 32]
outliers: [2, 10, 20, 30, 45, 60, 80, 100]
trials: 10
max_iterations: 400
