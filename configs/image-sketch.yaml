# Learns a sketch of 5 rows for grey patches. Pass a folder with images/ and masks/: --data.train DIR
model:
  class_path: SaliencyTask
  init_args:
    model: paper
    learn: [sketch]
    sketch_size: 5
    iterations: 10
    ridge: 0.0003
    learning_rate: 0.03
data:
  class_path: ImageData
  init_args:
    train: msra/train
    cache: true
trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/image-sketch
