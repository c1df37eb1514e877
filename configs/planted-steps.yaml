# Learns five ADMM layers of SACOS on planted matrices. Needs no data, and under a minute.
model:
  class_path: MatrixTask
  init_args:
    model: sacos
    learn: [steps]
    sketch_size: 20
    iterations: 5
data:
  class_path: PlantedData
  init_args:
    rank: [2, 8]
    outliers: [10, 100]
    batch_size: 8
    batches: 40
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/planted-steps
