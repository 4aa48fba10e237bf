# @package _global_
#: what a file holds and how it would be read
#: mrdyn-recon method=inspect data.kspace=scan.h5
defaults:
  - /schema@method: inspect
