"""Mend a map in Hz as a scanner writes it: wrapped, and with noise outside the head."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mrdyn.maps.unwrapping import unwrap, wrap

_ROUGH = 0.1  # turns; the median second difference is 0.25 in white noise, and under 0.05 in most of a head
_NOISE = 0.16  # turns; measured backgrounds have a median of about 0.2, and rough regions below this are a noisy head
_LEAST_TURN = 100.0  # Hz; a map of a smaller range that states no echo times is not taken to be wrapped
_JUMP = 0.75  # turns between neighbours
_FEWEST_JUMPS = 4


def turn_of(values: Tensor, echo_spacing: float | None) -> float | None:
    """The width in Hz of the interval to which `values` may be confined; None if they reach beyond it.

    It is the inverse of `echo_spacing` in s. Without one, only a range that is symmetric about zero can be a turn.
    """
    low, high = float(values.min()), float(values.max())
    if echo_spacing:
        return 1 / echo_spacing if (high - low) * echo_spacing < 1.01 else None
    return high - low if high - low > _LEAST_TURN and abs(high + low) < 0.03 * (high - low) else None


def noise_voxels(values: Tensor, turn: float) -> Tensor:
    """A mask of the regions of `values`, `(nx, ny, nz)` in Hz, that hold only noise over a range of `turn` Hz."""
    phase = (math.tau / turn * values).numpy()
    along_axes = [ndimage.correlate1d(phase, [1, -2, 1], axis, mode="nearest") for axis in (0, 1)]
    roughness = np.mean([wrap(torch.from_numpy(part)).abs().numpy() for part in along_axes], 0) / math.tau
    # The few smooth voxels in noise are outvoted by their neighbours, and so is a thin, steep ridge in the head.
    core = ndimage.median_filter(roughness, size=(5, 5, 1)) > _ROUGH
    if not core.any() or np.median(roughness[core]) < _NOISE:
        return torch.zeros(values.shape, dtype=torch.bool, device="cpu")
    rim = ndimage.maximum_filter(core, size=(3, 3, 1)) & (roughness > _ROUGH / 2)
    return torch.from_numpy(core | rim)


def unwrapped(values: Tensor, known: Tensor, turn: float) -> Tensor:
    """`values`, `(nx, ny, nz)` in Hz, with whole turns added where they wrap among the `known` voxels."""
    jumps = 0
    for axis, size in enumerate(values.shape):
        are_known = known.narrow(axis, 1, size - 1) & known.narrow(axis, 0, size - 1)
        jumps += int((are_known & (values.diff(dim=axis).abs() > _JUMP * turn)).sum())
    if jumps < _FEWEST_JUMPS:
        return values
    phase = math.tau / turn * torch.where(known, values, 0)
    smooth = unwrap(phase.squeeze(2), known.squeeze(2).to(phase)).reshape(phase.shape)
    turns = ((smooth - phase) / math.tau).round()
    # The scanner is tuned to the head, so most of it does not wrap.
    return values + turn * (turns - turns[known].mode().values)
