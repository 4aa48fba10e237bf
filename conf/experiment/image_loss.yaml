# @package _global_
name: image_loss
network: {initial: shipped}
task: {loss: image, learning_rate: 2e-4}
data: {labels: truth, batch_size: 1}
trainer: {max_steps: 100, validation_interval: 25}
