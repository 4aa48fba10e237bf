# @package _global_
# Use with --multirun: the same path as Slurm's, on this machine.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    gpus_per_node: ${trainer.devices}  # submitit hides every other GPU
    timeout_min: 720
