"""The conventional estimate of R2* and field changes: a logarithm of reconstructed echo images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.physics.precision import squared_magnitude

# Added above and below in the ratio of images, so that it is 1 where there is no signal. A share of the peak power.
_POWER_FLOOR = 1e-8


def log_fit(images: Tensor, first: Tensor, echo_times: Sequence[float], sigma: float = 0.0) -> tuple[Tensor, Tensor]:
    """Return the changes of R2* (1/s) and field (Hz) since the `first` frame, each `(frames, *grid.shape)`.

    Two or more echoes give the slope of the logarithm between the first and last; one echo gives the
    logarithm over its echo time, which takes the magnetisation for constant.

    Args:
        images: the complex echo images of the series, `(frames, echoes, *grid.shape)`.
        first: those of the first frame, `(echoes, *grid.shape)`.
        echo_times: in s.
        sigma: width of a Gaussian that smooths the ratio of images, in voxels.
    """
    peak = first.abs().max().clamp_min(1e-30)
    first = first / peak
    images = images / peak
    product = images * first.conj()
    power = squared_magnitude(first)
    if sigma:
        product = blur(product, sigma, first.ndim - 1)
        power = blur(power, sigma, first.ndim - 1)
    ratio = (product + _POWER_FLOOR) / (power + _POWER_FLOOR)
    span = echo_times[0]
    if len(echo_times) > 1:
        ratio = ratio[:, -1:] / ratio[:, :1]
        span = echo_times[-1] - echo_times[0]
    change = -torch.log(ratio[:, 0]) / span
    return change.real, change.imag / (2 * math.pi)


def matching_sigma(smoothness: float) -> float:
    """Return the width in voxels of the Gaussian that leaves as much white noise in 2D as a roughness penalty does.

    The penalty is on first differences, with the weight `smoothness`.
    """
    # The penalty acts as the filter 1 / (1 + smoothness · response), whose mean square is its gain in noise variance.
    frequencies = torch.linspace(-math.pi, math.pi, 65, device="cpu")[1:]
    response = (2 * torch.sin(frequencies / 2)).square()
    wanted = (1 + smoothness * (response[:, None] + response)).pow(-2).mean()
    # A normalised 2D Gaussian has the square of the 1D kernel's gain. Widths are tried in steps of 0.01 voxel.
    sigmas = torch.linspace(0.2, 8, 781, device="cpu")
    kernels = torch.exp(-0.5 * (torch.arange(-30, 31, device="cpu") / sigmas[:, None]).square())
    gains = (kernels.square().sum(1) / kernels.sum(1).square()).square()
    return float(sigmas[(gains - wanted).abs().argmin()])
