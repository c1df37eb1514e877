# Learns four ADMM layers for the `paper` preset from images alone. Pass a folder with images/:
# --data.train DIR
model:
  class_path: SaliencyTask
  init_args:
    model: paper
    learn: [steps]
    loss: objective
    iterations: 4
    learning_rate: 0.05
data:
  class_path: ImageData
  init_args:
    train: msra/train
    labelled: false
    cache: true
trainer:
  max_epochs: 5
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/image-steps
