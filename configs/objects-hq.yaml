# Trains the head of the `objects-hq` preset. Pass the folder: --data.train MSRA/train
seed_everything: 0
model:
  class_path: SaliencyTask
  init_args:
    model: objects-hq
    pretrained: false
    weight_decay: 0.05
data:
  class_path: ViewData
  init_args:
    train: msra/train
    validation: 0.1
    views: 5
    batch_size: 8
trainer:
  max_epochs: 6
  check_val_every_n_epoch: 3
  num_sanity_val_steps: 0
  gradient_clip_val: 1.0
  callbacks: [{class_path: TQDMProgressBar}]
  default_root_dir: runs/objects-hq
