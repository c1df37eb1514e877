# Learns three iterations of Outlier Pursuit on your own matrices, with no labels. Pass a .npy file
# of shape (N, n1, n2): --data.source FILE
model:
  class_path: MatrixTask
  init_args:
    model: pursuit
    loss: converged
    iterations: 3
data:
  class_path: MatrixData
  init_args:
    source: matrices.npy
    batch_size: 16
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/matrix-steps
