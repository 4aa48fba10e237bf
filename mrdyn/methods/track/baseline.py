"""The baseline from which a slice is tracked, and its echoes as one readout."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.methods.track.alignment import align
from mrdyn.methods.track.results import FirstFrameMaps
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.workflow.raw_series import RawSlice


def first_frame_maps(raw: RawSlice) -> FirstFrameMaps:
    """Allow for another flip angle or receiver gain in the reference scan, and for drift since then."""
    fitted = raw.calibration.baseline
    assert fitted is not None
    zero = fitted.r2star.new_zeros(())
    maps = FirstFrameMaps(fitted.magnetization, fitted.r2star, fitted.field_map, zero, zero)
    if raw.series.is_own_reference and [int(raw.calibration.frame)] == raw.first_good:
        return maps
    with torch.no_grad():
        operator = joined_operator(raw, maps)
        gain, offset, mismatch = align(
            operator(maps.magnetization), joined_kspace(raw, raw.first_good)[0], operator.times
        )
    return FirstFrameMaps(gain * maps.magnetization, maps.r2star, maps.field_map + offset, offset, mismatch)


def joined_operator(raw: RawSlice, maps: FirstFrameMaps) -> FieldCorrectedNufft:
    """The operator of the first frame, with all echoes as one readout."""
    readout = Trajectory.concatenate(raw.trajectories(range(1)))
    return raw.operator(readout, field_map=maps.field_map, r2star=maps.r2star)


def joined_kspace(raw: RawSlice, frames: Sequence[int]) -> Tensor:
    """`(frames, coils, samples)`, with all echoes as one readout."""
    return raw.kspace(frames).transpose(1, 2).flatten(2)
