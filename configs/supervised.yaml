# A classifier, with the weight of the loss warmed up.
# python -m examples.train fit --config configs/supervised.yaml
seed_everything: 0
data:
  batch_size: 128
model:
  objective: labels
  regularizer:
    class_path: torchsphere.SphericalLoss
    init_args: {weight: 0.1}
trainer:
  max_epochs: 40
  log_every_n_steps: 10
  default_root_dir: runs/supervised
  devices: 1
  callbacks:
    - class_path: torchsphere.callbacks.SymmetryMonitor
      init_args: {key: embeddings}
    - class_path: torchsphere.callbacks.LossWeightScheduler
      init_args: {warmup_steps: 20}
