# @package _global_
#: model-based reconstruction with one static field map
#: mrdyn-recon method=mbir data.kspace=scan.h5 data.field_map=fmap.nii.gz
defaults:
  - /schema@method: mbir

simulation:
  protocol: {slices: 1, slice_offset: -0.02, frames: 1, coils: 8}
