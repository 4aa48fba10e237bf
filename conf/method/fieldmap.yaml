# @package _global_
#: field map, R2* and magnetisation from several echoes, raw or NIfTI
#: mrdyn-recon method=fieldmap data.kspace=gre.h5
defaults:
  - /schema@method: fieldmap

simulation:
  protocol: {slices: 1, slice_offset: -0.02, frames: 1, coils: 8, echo_times: [0.0267, 0.0277, 0.0289]}
