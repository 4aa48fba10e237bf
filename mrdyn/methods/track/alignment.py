"""Match the maps from the reference scan to the first frame of a series, in gain and centre frequency."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.frequency import off_resonance, readout_frequency

_LARGEST_OFFSET = 60.0  # Hz; the centre frequency is searched this far either way from a rough estimate
_OFFSET_TRIALS = 2401  # offsets that are tried, which makes steps of 0.05 Hz
_TRIALS_AT_ONCE = 64  # bounds the memory of the search
_ONE_SAMPLE_IN = 20  # only the strongest sample in this many is used
_SHIFT_ITERATIONS = 8  # Newton steps in the search for a frame's global off-resonance
_LEAST_CURVATURE = 0.3  # floor on the curvature in those steps, as a share of its upper bound


class Alignment(NamedTuple):
    """The series is `gain` times the model with `offset` Hz added to its field, up to a relative `misfit`."""

    gain: Tensor
    offset: Tensor
    misfit: Tensor


def align(model: Tensor, measured: Tensor, times: Tensor) -> Alignment:
    """Fit the complex gain and the change of centre frequency, which may both differ between two scans.

    `model` is the k-space that the reference scan predicts and `measured` is that of the series, both
    `(coils, samples)`. `times` are those of the samples, in s.
    """
    # The strongest samples lie at the echoes, and so fit several frequencies almost equally well. The slope over
    # the whole readout says which of those to search near.
    unit = model.abs().max().clamp_min(1e-30)
    rough = readout_frequency(torch.linalg.vecdot(model / unit, measured / unit, dim=0), times).frequency.round()
    # The strongest samples decide the fit, and using only them keeps noise out of the misfit.
    strong = model.abs().amax(0).topk(max(1, len(times) // _ONE_SAMPLE_IN)).indices
    model = model[:, strong].to(torch.complex128)
    measured = measured[:, strong]
    times = times[strong].double()
    offsets = rough + torch.linspace(
        -_LARGEST_OFFSET, _LARGEST_OFFSET, _OFFSET_TRIALS, dtype=times.dtype, device=times.device
    )
    products = (model.conj() * measured).sum(0)
    power = model.abs().square().sum().clamp_min(1e-300)
    matches = [torch.exp(2j * math.pi * part[:, None] * times) @ products for part in offsets.split(_TRIALS_AT_ONCE)]
    gains = torch.cat(matches) / power
    best = gains.abs().argmax()
    explained = gains[best].abs().square() * power / measured.to(model).abs().square().sum().clamp_min(1e-300)
    misfit = (1 - explained).clamp_min(0).sqrt() * measured.any()  # 0 if nothing was measured
    return Alignment(gains[best].to(measured.dtype), offsets[best].to(measured.real.dtype), misfit)


def shifted(kspace: Tensor, times: Tensor, shift: Tensor) -> Tensor:
    """`kspace` as it would be with a further uniform off-resonance of `shift`, in rad/s."""
    return kspace * off_resonance(shift / math.tau, times).to(kspace.dtype)


def common_shift(before: Tensor, now: Tensor, times: Tensor, guess: Tensor) -> Tensor:
    """Find the off-resonance δ in rad/s, near `guess`, for which `before` · exp(-i δ t) is closest to `now`."""
    products = torch.linalg.vecdot(before.to(torch.complex128), now.to(torch.complex128), dim=0)
    shift = guess.double()
    least_curvature = _LEAST_CURVATURE * (times.square() * products.abs()).sum()
    for _ in range(_SHIFT_ITERATIONS):
        rephased = shifted(products, times, -shift)
        # Newton's step also makes the derivative exact. The floor keeps the step short far from the best match.
        curvature = torch.maximum((times.square() * rephased.real).sum(), least_curvature).clamp_min(1e-300)
        shift = shift - (times * rephased.imag).sum() / curvature
    return shift
