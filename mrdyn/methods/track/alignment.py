"""Bring maps from a prior scan into step with the first frame of a series."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_OFFSETS = (-60.0, 60.0, 2401)  # Hz: first, last and count


class Alignment(NamedTuple):
    """The series is `gain` times the model with `offset` Hz added to its field, up to a relative `misfit`."""

    gain: Tensor
    offset: Tensor
    misfit: Tensor


def align(model: Tensor, measured: Tensor, times: Tensor) -> Alignment:
    """Fit what may differ between two scans, the gain and the centre frequency, to `(coils, samples)` at `times`."""
    # The strongest samples carry the fit, and leave noise out of the misfit.
    strong = model.abs().amax(0).topk(max(1, len(times) // 20)).indices
    model, measured, times = model[:, strong].to(torch.complex128), measured[:, strong], times[strong].double()
    offsets = torch.linspace(*_OFFSETS, dtype=times.dtype, device=times.device)
    products, power = (model.conj() * measured).sum(0), model.abs().square().sum().clamp_min(1e-300)
    gains = (
        torch.cat([torch.exp(2j * math.pi * part[:, None] * times) @ products for part in offsets.split(64)]) / power
    )
    best = gains.abs().argmax()
    explained = gains[best].abs().square() * power / measured.to(model).abs().square().sum().clamp_min(1e-300)
    misfit = (1 - explained).clamp_min(0).sqrt() * measured.any()
    return Alignment(gains[best].to(measured.dtype), offsets[best].to(measured.real.dtype), misfit)
