# @package _global_
name: quick
data:
  labels: truth
  batch_size: 8
  simulation: {subjects: 4, slices: 2, frames: 8, voxel_size: [0.0035, 0.0035], fov: 0.224}
trainer: {max_steps: 300, validation_interval: 50}
