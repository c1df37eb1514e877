# About ten minutes or less on two cores.
name: rmc-coarse
method: rmc
panels:
  - {observed: 0.05}
  - {observed: 0.1}
  - {observed: 0.2, outliers: [20, 100, 200, 300, 500]}
ranks: [1, 2, 3, 5, 8]
outliers: [2, 10, 30, 60, 100]
trials: 5
max_iterations: 150
