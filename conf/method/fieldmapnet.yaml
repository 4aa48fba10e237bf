# @package _global_
#: a field map and a corrected image for each frame, from raw data or images (default)
#: mrdyn-recon data.kspace=bold.h5 data.prior=three_echoes.h5
#: mrdyn-recon data.magnitude=bold.nii.gz data.phase=phase.nii.gz data.field_map=phasediff.nii.gz
defaults:
  - /schema@method: fieldmapnet
  - /schema@simulation: demonstration
