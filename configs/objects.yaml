# Trains the weights of the `objects` preset. Pass the folder: --data.train MSRA/train
seed_everything: 0
model:
  class_path: SaliencyTask
  init_args:
    model: objects
    pretrained: false
    learn: [features]
    loss: overlap
    learning_rate: 0.004
    weight_decay: 0.05
data:
  class_path: ImageData
  init_args:
    train: msra/train
    validation: 0.1
    size: [128, 128]
    augment: true
    cache: true
trainer:
  max_epochs: 150
  check_val_every_n_epoch: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 34
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/objects
