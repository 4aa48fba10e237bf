"""The field from the phase at the echo time, for echoes that are late and close together.

Echoes 2 ms apart say little, and the phase at 27 ms is over ten times as sensitive, but it also holds the phase
at t = 0. That offset is smooth, so the echoes' differences need only fix its smooth part, and the rest is field.
Eckstein et al. (MRM 79, 2018) smooth the offset likewise.
"""

import math

import torch
from torch import Tensor

from mrdyn.checks import plain
from mrdyn.maps.smoothing import blur, smooth_fit
from mrdyn.maps.unwrapping import wrap
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import per_frame

_LEAST_LATENESS = 6.0  # the mean echo time over the span of the echoes; below it their differences are as good
_OFFSET_WIDTH = 5.0  # voxels
_OFFSET_ROUGHNESS = 0.05  # radians that a measured offset has beyond its smooth part
_LEAST_SNR = 3.0
_SURE_WRAP = 0.25  # cycles of noise
_OUTLIER = 0.15  # radians
_STEEP = 0.15  # cycles a voxel, from where an image's phase misleads
_SMOOTHNESS = 0.002  # against the ripple that the unsampled corners of k-space leave
_FIELD_CURVATURE = 2.0  # Hz


def is_late(times: list[float]) -> bool:
    """Whether the phase at these echo times says much more than their differences."""
    return sum(times) / len(times) >= _LEAST_LATENESS * (max(times) - min(times))


def for_echoes(numbers: list[float], images: Tensor) -> Tensor:
    """`numbers` as a real tensor that broadcasts against `(echoes, *grid.shape)`, on the device of `images`."""
    values = torch.tensor(numbers, dtype=images.dtype.to_real(), device="cpu")
    return per_frame(values.to(images.device), images.ndim - 1)


def reliability(image: Tensor, cycles: Tensor) -> tuple[Tensor, Tensor]:
    """Weights of an image's phase: by its signal, about 1 in the object; and up to 1, but 0 at steep `cycles`."""
    power = squared_magnitude(image / typical(image.abs()).clamp_min(1e-30))
    weights = power**3 / (power.square() + 1e-4)
    return weights, weights.clamp_max(1) * flatness(cycles)


def flatness(cycles: Tensor) -> Tensor:
    """1 where a map in `cycles` at the echo time is flat, and 0 where it is so steep that an image misleads."""
    slopes = [torch.gradient(cycles, dim=axis)[0] for axis, size in enumerate(cycles.shape) if size > 1]
    return (1 + blur(torch.stack(slopes).square().sum(0), 1.0, cycles.ndim) / _STEEP**2) ** -2


def smooth_phase(phasors: Tensor, weights: Tensor) -> Tensor:
    """The smooth part of one image's unit `phasors`, as such, heedless of patches that stray from it."""
    ndim, floor = phasors.ndim, 1e-12
    # The overall slope comes out first; smoothing would bend it at the object's edge.
    local, ramp = blur(phasors * weights, 2.0, ndim), torch.ones_like(phasors)
    for axis, size in enumerate(phasors.shape):
        step = ((local.narrow(axis, 1, size - 1) * local.narrow(axis, 0, size - 1).conj()).sum() + floor).angle()
        ramp = ramp * per_frame(torch.exp(1j * step * torch.arange(size, device=step.device)), ndim - axis - 1)
    smooth = ramp * (blur(phasors * ramp.conj() * weights, _OFFSET_WIDTH, ndim) + floor).sgn()
    nearby = blur(weights, 1.5, ndim) + floor
    # Smoothing what is left does the same for local slopes.
    for _ in range(2):
        left = phasors * smooth.conj()
        stray = blur(left.angle().square() * weights, 1.5, ndim) / nearby / _OUTLIER**2
        smooth = smooth * (blur(left * weights / (1 + stray), _OFFSET_WIDTH, ndim) + floor).sgn()
    return smooth


def refined(
    images: Tensor, times: list[float], coarse: Tensor, unsmoothed: Tensor, noise: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A map in Hz from `(echoes, *grid.shape)`, and the share of the signal for which it had to stay `coarse`.

    Args:
        images: complex.
        times: of the echoes, in s.
        coarse: the regularised map of the echoes' differences.
        unsmoothed: that map without regularisation.
        noise: of `unsmoothed` in the object, in Hz; NaN keeps `coarse`.
        start: an earlier result, which then settles the wraps; NaN if there is none.
    """
    time, ndim = sum(times) / len(times), coarse.ndim
    slope = 2 * math.pi * time
    gains = noise * slope >= _OFFSET_ROUGHNESS
    if not plain(gains).any():
        return coarse, coarse.new_zeros(())
    # Where the field is rougher than the noise, regularising it can cost more than half a wrap.
    weights = reliability(images[0], coarse)[0]
    spread = blur((unsmoothed - coarse).square() * weights, 1.0, ndim)
    first = coarse + (unsmoothed - coarse) * (1 - 1.5 * noise**2 / (spread + 1e-12)).clamp_min(0) * weights.clamp_max(1)
    start = first if start is None else torch.where(start.isnan(), first, start)
    at_zero = (images * torch.exp(2j * math.pi * start * for_echoes(times, images))).mean(0)
    weights, trust = reliability(at_zero, coarse * time)
    offset = smooth_phase(at_zero.sgn() * torch.exp(1j * slope * (coarse - start)), trust)
    own_noise = noise * math.dist(times, [time] * len(times)) / math.sqrt(len(times)) / time
    # Where the phase is mostly noise, the fit continues the map smoothly.
    clarity = (blur(weights, 1.0, ndim) / (_LEAST_SNR * own_noise * slope) ** 2) ** 4
    weights = weights * (1 - 1 / (1 + clarity))
    smoothness = _SMOOTHNESS + (own_noise / _FIELD_CURVATURE) ** 2
    # A voxel too weak to tell its own wrap is left out at first, and so takes that of its neighbours.
    sure = weights / (1 + ((noise * time / _SURE_WRAP) ** 2 / (weights + 1e-6)).clamp_max(1e3) ** 4)
    fine, phase = start, (at_zero * offset.conj()).angle()
    for counted in (sure, weights):
        fine = smooth_fit(fine - wrap(phase + slope * (fine - start)) / slope, counted, smoothness, 2, fine)

    # A rough offset passes for field, and then the map contradicts the echoes' differences by more than their noise.
    allowed = noise**2 + (2 * _OFFSET_ROUGHNESS / slope) ** 2
    broad = blur((fine - unsmoothed) * trust, 1.5, ndim)
    excess = (((fine - unsmoothed).square() + 4 * broad.square()) * weights / allowed).clamp_max(30)
    nearby, flat, signal = blur(torch.stack([trust * excess, trust, weights.clamp_max(1)]), 2.5, ndim)
    is_rough = (nearby > 5 * flat) & (flat > 0.6 * signal)
    is_unusable = (trust * (excess > 2)).sum() > 0.4 * trust.sum()
    share = blur(is_rough.to(fine.dtype), 1.0, ndim)
    fallback = torch.where(is_unusable, 1, (weights * share).sum() / weights.sum().clamp_min(1e-30))
    return torch.where(gains & ~is_unusable, fine + (coarse - fine) * share, coarse), torch.where(gains, fallback, 0)


def fallback_note(share: float) -> list[str]:
    """What to tell of a map that stayed coarse for this `share` of the signal."""
    note = (
        f"The phase at t = 0 is not smooth for {share:.0%} of the signal (fat, flow or a poor coil combination "
        "can cause that), so there the field map comes from the echoes' differences alone, and is less precise."
    )
    return [note] * (share > 0.05)
