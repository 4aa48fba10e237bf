# @package _global_
# The second stage, after experiment=shipped_start: more subjects, and more of the slices that change most.
defaults:
  - shipped_start
  - _self_

name: shipped
output: null
seed: 1
network: {initial: outputs/shipped_start/network.safetensors}
task: {learning_rate: 1.5e-3}
data:
  emphasis: 1.5
  simulation: {subjects: 56}
