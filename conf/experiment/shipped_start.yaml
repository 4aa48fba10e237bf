# @package _global_
name: shipped_start
output: outputs/shipped_start
task: {loss: mae_rmse, learning_rate: 2e-3}
data:
  labels: truth
  batch_size: 12
  validation_share: 0.07
  simulation:
    subjects: 44
    slices: 5
    frames: 12
    voxel_size: [0.002, 0.004]
    fov: 0.22
    echo_time: [0.014, 0.047]
    directions: [in, in, out]
    coils: [1, 4, 6]
    snr: [25.0, 120.0]
    field_strength: [2.5, 4.0]
    breathing: 5.0
    translation: 0.0035
    rotation: 3.5
trainer: {max_steps: 10000, validation_interval: 500, precision: bf16-mixed}
