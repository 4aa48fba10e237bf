# @package _global_
#: a field map and a corrected image for each frame of a single-echo series (default)
#: mrdyn-recon data.kspace=bold.h5 data.prior=three_echoes.h5
defaults:
  - /schema@method: fieldmapnet
  - /schema@simulation: demonstration
