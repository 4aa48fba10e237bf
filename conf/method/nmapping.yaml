# @package _global_
#: parcel time courses from a yarn-ball readout, or from a BOLD series made into one
#: mrdyn-recon method=nmapping data.bold=bold.nii.gz data.atlas=atlas.nii.gz
defaults:
  - /schema@method: nmapping
