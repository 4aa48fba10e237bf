# @package _global_
defaults:
  - /schema@method: mbir

simulation:
  protocol: {slices: 1, slice_offset: -0.02, frames: 1, coils: 8}
