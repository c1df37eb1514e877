# Learns three ADMM iterations for the `paper` preset from images alone. Pass a folder with images/:
# --data.train DIR
model:
  class_path: SaliencyTask
  init_args:
    model: paper
    learn: [steps]
    loss: converged
    iterations: 3
    learning_rate: 0.05
data:
  class_path: ImageData
  init_args:
    train: msra/train
    labelled: false
    cache: true
trainer:
  max_epochs: 8
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/image-steps
