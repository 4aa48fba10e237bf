# @package _global_
# Use with --multirun. Slurm starts one task for each GPU, and Lightning joins them.
defaults:
  - override /hydra/launcher: submitit_slurm

trainer: {accelerator: gpu, devices: 4, num_nodes: 1}

hydra:
  launcher:
    nodes: ${trainer.num_nodes}
    tasks_per_node: ${trainer.devices}
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 4
    timeout_min: 720
    max_num_timeout: 10
