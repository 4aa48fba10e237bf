# @package _global_
#: a trained unrolled network
#: mrdyn-recon method=unrolled method.checkpoint=network.safetensors data.kspace=scan.h5
defaults:
  - /schema@method: unrolled

simulation:
  protocol: {matrix: 64, fov: 0.22, slices: 2, slice_spacing: 0.03, frames: 1, coils: 8, undersampling: 3.0, snr: 60.0}
