# @package _global_
defaults:
  - /schema@method: fieldmapnet

# Without data.kspace: deep breathing and head motion under the paper's sequence, cut down to run in a minute.
simulation:
  protocol: {slices: 2, slice_spacing: 0.024, slice_offset: -0.008, frames: 8, coils: 8}
  physiology: {breathing: 3.0, translation: 0.002, rotation: 2.0}
