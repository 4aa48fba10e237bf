# @package simulation.protocol
# The FieldMapNet paper's test scan. It takes most of an hour to simulate on two cores, and 9 GB of disk.
matrix: 80
fov: 0.24
slices: 80
slice_spacing: 0.003
slice_offset: 0.0
direction: in
echo_times: [0.0267]
prior_echo_times: [0.0267, 0.0277, 0.0289]
repetition_time: 3.1
frames: 65
coils: 32
