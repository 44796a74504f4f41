# A plain classifier, watched at two layers.
# python -m examples.train fit --config configs/monitor_only.yaml
seed_everything: 0
data:
  batch_size: 128
model:
  objective: labels
trainer:
  max_epochs: 40
  log_every_n_steps: 10
  default_root_dir: runs/monitor_only
  devices: 1
  callbacks:
    - class_path: torchsphere.callbacks.SymmetryMonitor
      init_args: {module: encoder, explain: true}
    - class_path: torchsphere.callbacks.SymmetryMonitor
      init_args: {module: encoder.3, name: hidden}
      dict_kwargs: {center: differences}  # options of the test
