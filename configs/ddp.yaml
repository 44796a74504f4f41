# Two processes. The loss and the monitor both see the global batch.
# python -m examples.train fit --config configs/ddp.yaml
seed_everything: 0
data:
  batch_size: 64
model:
  objective: invariance
  regularizer:
    class_path: torchsphere.DivergenceLoss
    init_args:
      kernel: student
trainer:
  max_epochs: 40
  log_every_n_steps: 10
  default_root_dir: runs/ddp
  accelerator: cpu
  devices: 2
  strategy: ddp
  callbacks:
    - class_path: torchsphere.callbacks.SymmetryMonitor
      init_args: {key: embeddings}
