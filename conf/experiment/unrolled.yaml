# @package _global_
name: unrolled
network: {kind: unrolled}
task: {loss: unrolled, learning_rate: 2e-3}
data:
  labels: images
  batch_size: 1
  validation_share: 0.1
  simulation:
    subjects: 12
    first_seed: 2001
    slices: 6
    frames: 1
    voxel_size: [0.0034375, 0.0034375]
    fov: 0.22
    coils: [8]
    snr: [60.0, 60.0]
    undersampling: 3.0
    breathing: 0.0
    translation: 0.0
    rotation: 0.0
trainer: {max_steps: 800, validation_interval: 100}
