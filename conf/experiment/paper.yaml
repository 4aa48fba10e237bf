# @package _global_
# Ten subjects, 18 slices and 20 frames at three echo times, as in Haskell et al.
name: paper
network: {invariant: false}
task: {loss: mae, learning_rate: 1e-4, schedule: constant}
data:
  labels: echoes
  crop: 80
  simulation: {subjects: 10, slices: 18, frames: 20, coils: [32]}
trainer: {max_steps: 100000, validation_interval: 1000}
