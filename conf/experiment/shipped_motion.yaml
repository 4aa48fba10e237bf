# @package _global_
# The last stage, after experiment=shipped output=outputs/shipped: estimated priors that move with the head.
defaults:
  - shipped_start
  - _self_

name: shipped_motion
output: null
seed: 2
network: {initial: outputs/shipped/network.safetensors, anchored: true}
task: {loss: mae_rmse, learning_rate: 6e-4}
data:
  validation_share: 0.09
  crop: 48
  simulation: {subjects: 22, first_seed: 100, slices: 8, frames: 6, adjacent: true, voxel_size: [0.0027, 0.004], coils: [1, 4]}
trainer: {max_steps: 1500}
