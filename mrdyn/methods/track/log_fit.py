"""The conventional estimate of R2* and field changes: a logarithm of reconstructed echo images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.physics.precision import squared_magnitude


def log_fit(images: Tensor, first: Tensor, echo_times: Sequence[float], sigma: float = 0.0) -> tuple[Tensor, Tensor]:
    """The changes of R2* (1/s) and field (Hz) since the `first` frame, each `(frames, *grid.shape)`.

    Two or more echoes give the slope of the logarithm between the first and last; one echo gives the
    logarithm over its echo time, which takes the magnetisation for constant.

    Args:
        images: `(frames, echoes, *grid.shape)`.
        first: `(echoes, *grid.shape)`.
        echo_times: in s.
        sigma: width of a Gaussian that smooths the ratio of images, in voxels.
    """
    first, images = first / first.abs().max().clamp_min(1e-30), images / first.abs().max().clamp_min(1e-30)
    product, power = images * first.conj(), squared_magnitude(first)
    if sigma:
        product, power = blur(product, sigma, first.ndim - 1), blur(power, sigma, first.ndim - 1)
    ratio, span = (product + 1e-8) / (power + 1e-8), echo_times[0]
    if len(echo_times) > 1:
        ratio, span = ratio[:, -1:] / ratio[:, :1], echo_times[-1] - echo_times[0]
    change = -torch.log(ratio[:, 0]) / span
    return change.real, change.imag / (2 * math.pi)


def matching_sigma(smoothness: float) -> float:
    """The Gaussian that leaves as much white noise in 2D as a first-difference penalty of this weight."""
    frequencies = torch.linspace(-math.pi, math.pi, 65, device="cpu")[1:]
    response = (2 * torch.sin(frequencies / 2)).square()
    wanted = (1 + smoothness * (response[:, None] + response)).pow(-2).mean()
    sigmas = torch.linspace(0.2, 8, 781, device="cpu")
    kernels = torch.exp(-0.5 * (torch.arange(-30, 31, device="cpu") / sigmas[:, None]).square())
    gains = (kernels.square().sum(1) / kernels.sum(1).square()).square()
    return float(sigmas[(gains - wanted).abs().argmin()])
