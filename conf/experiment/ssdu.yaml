# @package _global_
# The unrolled network without reference images; give your own scans as data.files.
defaults: [unrolled]
name: ssdu
task: {loss: ssdu}
data: {labels: samples}
trainer: {max_steps: 1500, validation_interval: 250}
