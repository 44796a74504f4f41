# Two views, kept apart by the loss, which trains toward N(0, I).
# python -m examples.train fit --config configs/self_supervised.yaml
seed_everything: 0
data:
  batch_size: 128
model:
  objective: invariance
  regularizer:
    class_path: torchsphere.DivergenceLoss
    init_args:
      kernel: student
trainer:
  max_epochs: 40
  log_every_n_steps: 10
  default_root_dir: runs/self_supervised
  devices: 1
  callbacks:
    - class_path: torchsphere.callbacks.SymmetryMonitor
      init_args: {key: embeddings, explain: true}
    - class_path: torchsphere.callbacks.LossWeightScheduler
      init_args: {warmup_steps: 20}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val/accuracy, mode: max}
