# @package _global_
# The shipped weights, from nothing: slabs with estimated reference scans that move with the head, from 3 to 7 T.
name: shipped_weights
network: {anchored: true}
task: {loss: mae_rmse, learning_rate: 2e-3}
data:
  labels: truth
  batch_size: 12
  crop: 48
  validation_share: 0.07
  simulation:
    subjects: 64
    first_seed: 200
    slices: 8
    frames: 10
    adjacent: true
    voxel_size: [0.002, 0.004]
    fov: 0.22
    echo_time: [0.010, 0.047]
    directions: [in, out, epi]
    coils: [1, 1, 4]
    snr: [10.0, 80.0]
    field_strength: [2.8, 7.2]
    translation: 0.004
    rotation: 4.0
trainer: {max_steps: 12000, validation_interval: 1000}
