"""Refine a field map with the phase at the echo time, for echoes that are late and close together.

The phase difference of echoes 2 ms apart says little about the field. The phase at 27 ms is over ten times as
sensitive, but it also holds the phase offset at t = 0. That offset is smooth, so the echoes' differences need only
determine a smooth function, and the rest of the phase is due to the field. Eckstein et al. (MRM 79, 2018) also smooth
the offset.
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

_LEAST_LATENESS = 6.0  # mean echo time over the span of the echoes; below it, their differences are as precise
_OFFSET_WIDTH = 5.0  # voxels: sigma of the Gaussian that smooths the phase offset
_OFFSET_ROUGHNESS = 0.05  # radians by which a measured phase offset departs from its smooth part
_LEAST_SNR = 3.0  # local signal-to-noise ratio below which the phase is taken for noise
_SURE_WRAP = 0.25  # cycles of noise at the echo time, up to which a voxel can tell its own wrap
_OUTLIER = 0.15  # radians from the smooth phase at which a patch's weight is halved
_STEEP = 0.15  # cycles per voxel: the slope from which an image's phase misleads
_SMOOTHNESS = 0.002  # least penalty weight, against the ripple that the unsampled corners of k-space leave
_FIELD_CURVATURE = 2.0  # Hz: the expected second difference of the field between voxels
_NOTABLE_FALLBACK = 0.05  # share of the signal left unrefined above which the user is told


def is_late(times: list[float]) -> bool:
    """Whether the phase at these echo times (s) says much more about the field than the phase differences do."""
    return sum(times) / len(times) >= _LEAST_LATENESS * (max(times) - min(times))


def for_echoes(numbers: list[float], images: Tensor) -> Tensor:
    """Return one number per echo as a real tensor that broadcasts against `images`, `(echoes, *grid.shape)`."""
    values = torch.tensor(numbers, dtype=images.dtype.to_real(), device="cpu")
    return per_frame(values.to(images.device), images.ndim - 1)


def reliability(image: Tensor, cycles: Tensor) -> tuple[Tensor, Tensor]:
    """Return two maps of weights that say how far the phase of `image` can be trusted.

    The first follows the signal power and is about 1 in the object. The second is at most 1, and also falls to 0 where
    `cycles`, the field map times the echo time, is steep.
    """
    power = squared_magnitude(image / typical(image.abs()).clamp_min(1e-30))
    weights = power**3 / (power.square() + 1e-4)
    return weights, weights.clamp_max(1) * flatness(cycles)


def flatness(cycles: Tensor, *, by_slice: bool = False) -> Tensor:
    """Return a weight that is 1 where the field is flat and falls to 0 where it is so steep that an image misleads.

    `cycles` is the field map times the echo time. `by_slice` takes each slice of a volume, `(nx, ny, nz)`, alone.
    """
    if by_slice:
        return torch.stack([flatness(part) for part in cycles.unbind(2)], 2)
    slopes = [torch.gradient(cycles, dim=axis)[0] for axis, size in enumerate(cycles.shape) if size > 1]
    return (1 + blur(torch.stack(slopes).square().sum(0), 1.0, cycles.ndim) / _STEEP**2) ** -2


def phase_ramp(phasors: Tensor) -> Tensor:
    """Return the overall linear phase of one image's weighted `phasors`, as unit phasors."""
    local, ramp = blur(phasors, 2.0, phasors.ndim), torch.ones_like(phasors)
    for axis, size in enumerate(phasors.shape):
        step = ((local.narrow(axis, 1, size - 1) * local.narrow(axis, 0, size - 1).conj()).sum() + 1e-12).angle()
        ramp = ramp * per_frame(torch.exp(1j * step * torch.arange(size, device=step.device)), phasors.ndim - axis - 1)
    return ramp


def smooth_phase(phasors: Tensor, weights: Tensor) -> Tensor:
    """Return the smooth part of one image's unit `phasors`, as unit phasors, ignoring patches that stray from it."""
    ndim = phasors.ndim
    floor = 1e-12  # gives empty regions a defined phase and a nonzero weight
    # The overall phase ramp is removed first, because smoothing would bend it at the object's edge.
    ramp = phase_ramp(phasors * weights)
    smooth = ramp * (blur(phasors * ramp.conj() * weights, _OFFSET_WIDTH, ndim) + floor).sgn()
    nearby = blur(weights, 1.5, ndim) + floor
    # Smoothing the residual and adding it back undoes that bending for local slopes.
    for _ in range(2):
        residual = phasors * smooth.conj()
        stray = blur(residual.angle().square() * weights, 1.5, ndim) / nearby / _OUTLIER**2
        smooth = smooth * (blur(residual * weights / (1 + stray), _OFFSET_WIDTH, ndim) + floor).sgn()
    return smooth


def refined(
    images: Tensor, times: list[float], coarse: Tensor, unsmoothed: Tensor, noise: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Refine the field map `coarse` with the phase at the mean echo time.

    Args:
        images: the complex echo images, `(echoes, *grid.shape)`.
        times: the echo times in s.
        coarse: the regularised field map from the echoes' phase differences, in Hz.
        unsmoothed: the same map without regularisation.
        noise: the standard deviation of `unsmoothed` in the object, in Hz. If it is NaN, `coarse` is kept.
        start: an earlier result, which then settles the phase wraps; None or NaN if there is none.

    Returns:
        The field map in Hz, and the share of the signal for which the phase offset was too rough, so that `coarse`
        was kept.
    """
    time = sum(times) / len(times)
    ndim = coarse.ndim
    slope = 2 * math.pi * time  # radians per Hz
    # Refining helps only if the coarse map's noise, as a phase, exceeds the roughness of the offset.
    is_worthwhile = noise * slope >= _OFFSET_ROUGHNESS
    if not plain(is_worthwhile).any():
        return coarse, coarse.new_zeros(())

    # Where the field is rougher than the noise, regularisation can put the map more than half a wrap off, so the
    # starting map moves back towards the unsmoothed one there.
    weights = reliability(images[0], coarse)[0]
    spread = blur((unsmoothed - coarse).square() * weights, 1.0, ndim)
    first = coarse + (unsmoothed - coarse) * (1 - 1.5 * noise**2 / (spread + 1e-12)).clamp_min(0) * weights.clamp_max(1)
    start = first if start is None else torch.where(start.isnan(), first, start)
    at_zero = (images * torch.exp(2j * math.pi * start * for_echoes(times, images))).mean(0)
    weights, trust = reliability(at_zero, coarse * time)
    offset = smooth_phase(at_zero.sgn() * torch.exp(1j * slope * (coarse - start)), trust)
    refined_noise = noise * math.dist(times, [time] * len(times)) / math.sqrt(len(times)) / time  # Hz

    # Where the phase is mostly noise, the fit continues the map smoothly.
    clarity = (blur(weights, 1.0, ndim) / (_LEAST_SNR * refined_noise * slope) ** 2) ** 4
    weights = weights * (1 - 1 / (1 + clarity))
    smoothness = _SMOOTHNESS + (refined_noise / _FIELD_CURVATURE) ** 2
    # A voxel too weak to tell its own wrap is left out at first, and so takes that of its neighbours.
    sure = weights / (1 + ((noise * time / _SURE_WRAP) ** 2 / (weights + 1e-6)).clamp_max(1e3) ** 4)
    fine = start
    phase = (at_zero * offset.conj()).angle()
    for counted in (sure, weights):
        fine = smooth_fit(fine - wrap(phase + slope * (fine - start)) / slope, counted, smoothness, 2, fine)

    # A rough offset is mistaken for field, and the map then contradicts the echoes' differences by more than their
    # noise. The coarse map is kept in such regions, and everywhere if they hold much of the signal.
    allowed_variance = noise**2 + (2 * _OFFSET_ROUGHNESS / slope) ** 2
    broad = blur((fine - unsmoothed) * trust, 1.5, ndim)
    squared_misfit = (fine - unsmoothed).square() + 4 * broad.square()
    excess = (squared_misfit * weights / allowed_variance).clamp_max(30)
    nearby, flat, signal = blur(torch.stack([trust * excess, trust, weights.clamp_max(1)]), 2.5, ndim)
    is_rough = (nearby > 5 * flat) & (flat > 0.6 * signal)
    is_unusable = (trust * (excess > 2)).sum() > 0.4 * trust.sum()
    share = blur(is_rough.to(fine.dtype), 1.0, ndim)
    fallback = torch.where(is_unusable, 1, (weights * share).sum() / weights.sum().clamp_min(1e-30))
    field_map = torch.where(is_worthwhile & ~is_unusable, fine + (coarse - fine) * share, coarse)
    return field_map, torch.where(is_worthwhile, fallback, 0)


def fallback_note(share: float) -> list[str]:
    """Return a note for the user if the map stayed unrefined for a notable `share` of the signal, or else no note."""
    note = (
        f"The phase at t = 0 is not smooth for {share:.0%} of the signal (fat, flow or a poor coil combination "
        "can cause that), so there the field map comes from the echoes' differences alone, and is less precise."
    )
    return [note] if share > _NOTABLE_FALLBACK else []
