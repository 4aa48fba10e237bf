# @package _global_
#: R2* and field map for each frame, from the signal difference
#: mrdyn-recon method=track data.kspace=bold.h5 data.prior=echoes.h5 data.events=events.tsv
defaults:
  - /schema@method: track

# Without data.kspace: the paper's two-echo spiral-out, with five task cycles, breathing and drift.
simulation:
  protocol:
    matrix: 64
    fov: 0.22
    slices: 1
    slice_offset: 0.03
    direction: out
    echo_times: [0.025, 0.045]
    prior_echo_times: [0.005, 0.007, 0.025, 0.045]
    repetition_time: 0.5
    frames: 200
    coils: 8
    snr: 50.0
  physiology: {breathing: 1.0, drift: 3.0, r2star_change: -1.0, block_duration: 10.0}
