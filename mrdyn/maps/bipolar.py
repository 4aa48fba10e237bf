"""Remove the phase that alternates from echo to echo of a bipolar readout.

Gradient delays and eddy currents add a ramp θ to the phase of odd echoes and take it from even ones. Two echoes cannot
tell θ from the field. Over three, the field cancels in the second difference of the phase, which leaves 4θ.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.maps.unwrapping import unwrap

_LEAST_PHASE = 0.02  # radians, root mean square; between echoes 2.5 ms apart, less costs under 0.5 Hz
_EVEN_SPACING = 0.01  # the most by which two spacings may differ, as a share of their sum, and count as equal
_LEAST_COHERENCE = 0.5  # of the second difference, once the ramp is taken out


def alternating_phase(images: Tensor, echo_times: Sequence[float]) -> Tensor | None:
    """The phase by which each echo of `images`, `(echoes, *grid.shape)`, is off: the same shape, in radians.

    It is None if there are fewer than three echoes, or if they show no such ramp.
    """
    order = sorted(range(len(echo_times)), key=echo_times.__getitem__)
    if len(set(echo_times)) < max(3, len(order)):
        return None
    first, second, third = (images[echo].to(torch.complex128) for echo in order[:3])
    early, middle, late = (echo_times[echo] for echo in order[:3])
    weights = (first * third).abs()
    weights = weights / weights.max().clamp_min(1e-300)
    curvature = weights * (first * third).sgn() * second.sgn().conj().square()
    unevenness = (late - 2 * middle + early) / (late - early)
    is_even = abs(unevenness) < _EVEN_SPACING
    if unevenness:
        # The first and third echoes have one polarity, so their difference is the field's alone.
        of_field = unwrap(blur(third * first.conj(), 0.7, first.ndim).angle(), weights)
        curvature = curvature * torch.exp(-1j * unevenness * of_field)

    ramp = _fitted_ramp(curvature)
    left = (curvature * torch.exp(-1j * ramp)).sum()
    # With uneven spacings, a constant alone could as well be a field that is one wrap away.
    phase = (ramp + left.angle()) / 4
    shown = phase if is_even else ramp / 4
    size = math.sqrt(float((weights * shown.square()).sum() / weights.sum().clamp_min(1e-300)))
    if size < _LEAST_PHASE or left.abs() < _LEAST_COHERENCE * weights.sum():
        return None
    return torch.stack([phase * (-1) ** order.index(echo) for echo in range(len(order))]).to(images.real.dtype)


def _fitted_ramp(phasors: Tensor) -> Tensor:
    """The linear phase of `phasors`, in radians; it is zero at their centre of mass."""
    ramp = torch.zeros_like(phasors.real)
    weights = phasors.abs() / phasors.abs().sum().clamp_min(1e-300)
    positions = torch.meshgrid(*(torch.arange(size).to(ramp) for size in phasors.shape), indexing="ij")
    for axis, position in enumerate(positions):
        size = phasors.shape[axis]
        # Neighbours give the slope without a wrap, and voxels that lie far apart make it precise.
        for distance in sorted({1, max(1, size // 4)}) if size > 1 else ():
            left = phasors * torch.exp(-1j * ramp)
            steps = left.narrow(axis, distance, size - distance) * left.narrow(axis, 0, size - distance).conj()
            ramp = ramp + steps.sum().angle() / distance * (position - (weights * position).sum())
    return ramp
