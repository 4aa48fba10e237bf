# @package simulation.protocol
# 3D EPI, whose field breathes from shot to shot, after the vendor's dual-echo GRE.
slices: 12
slice_offset: 0.0
direction: epi
volume: true
gre_matrix: 48
