# Learns eight layers of Principal Component Pursuit on matrices with scattered errors.
model:
  class_path: MatrixTask
  init_args:
    model: pcp
    learn: [steps]
    iterations: 8
data:
  class_path: PlantedData
  init_args:
    n1: 40
    n2: 120
    rank: [1, 4]
    outliers: 0
    errors: 0.05
    batch_size: 8
    batches: 40
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/pcp-steps
