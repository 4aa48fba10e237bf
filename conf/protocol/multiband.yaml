# @package simulation.protocol
# Two-band EPI with twofold acceleration, after the vendor's dual-echo GRE.
slices: 12
slice_offset: 0.0
direction: epi
undersampling: 2
bands: 2
coils: 16
gre_matrix: 48
