# Compressive PCP beside ACOS, each pair from as many numbers: ACOS takes about 200·m + p.
name: compressive
method: compressive
panels:
  - {m: 15, p: 2100}
  - {m: 15, p: 3300}
  - {m: 15, p: 6300}
  - {m: 10, p: 100, method: acos}
  - {m: 15, p: 300, method: acos}
  - {m: 27, p: 900, method: acos}
ranks: [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24]
outliers: [2, 5, 10, 15, 20, 30, 40, 60, 80, 100]
trials: 100
max_iterations: 2000
sizes:
  coarse:
    ranks: [1, 2, 3, 5, 8, 12, 18]
    outliers: [2, 10, 30, 60, 100]
    trials: 6
    max_iterations: 200
  tiny:
    panels: [{m: 15, p: 6300}]
    ranks: [1, 40]
    outliers: [4]
    trials: 3
    max_iterations: 60
