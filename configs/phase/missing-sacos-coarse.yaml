# About ten minutes or less on two cores.
name: missing-sacos-coarse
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
ranks: [1, 2, 3, 5, 8, 12, 18]
outliers: [20, 50, 100, 200, 300, 500]
trials: 10
max_iterations: 200
