# @package _global_
# The simulated site is unlike anything the shipped weights saw: 5 mm voxels and a very early echo.
name: self_supervised
network: {initial: shipped}
task: {loss: kspace, learning_rate: 2e-4}
data:
  labels: none
  batch_size: 1
  simulation:
    subjects: 6
    first_seed: 1001
    slices: 3
    frames: 8
    voxel_size: [0.005, 0.005]
    fov: 0.22
    echo_time: [0.008, 0.008]
    directions: [out]
    translation: 0.001
    rotation: 1.0
trainer: {max_steps: 200, validation_interval: 50}
