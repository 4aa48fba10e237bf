"""Where a static field map can be trusted, and how a second map fills in for it elsewhere."""

import torch
from torch import Tensor

from mrdyn.maps.echo_phase import reliability
from mrdyn.maps.smoothing import blur
from mrdyn.maps.support import above
from mrdyn.physics.intensity import typical

_DISAGREEMENT = 6.0  # Hz; a GRE map's noise and blur stay below this where the field is smooth
_STEEPEST = 0.25  # cycles from one voxel to the next at the echo time; at 0.5 the echo leaves the sampled k-space
_LEAST_SIGNAL = 0.25  # of the typical magnitude


def filled_in(own: Tensor, other: Tensor, image: Tensor, echo_time: float) -> Tensor:
    """The map `own`, with `other` in its place where the signal that it was fitted to has dropped out.

    Late echoes give a precise map where they have signal, and a wild one where they have not. The short echoes of a GRE
    keep their signal, so where the two maps disagree it is the GRE that is right.

    Args:
        own: the map of the reference scan's echoes, `grid.shape` in Hz.
        other: a map from short echoes. It may differ by a constant, as after a re-tuning.
        image: the reference's image at `echo_time`, in s.
        echo_time: in s.
    """
    with torch.no_grad():
        weights = reliability(image, own * echo_time)[1]
        difference = own - other
        is_sound = weights > 0.5 * weights.max()
        offset = difference[is_sound].median() if is_sound.any() else difference.new_zeros(())
        disagreement = blur((difference - offset).square(), 1.0, own.ndim) / _DISAGREEMENT**2
        share = 1 / (1 + disagreement.square())
    return torch.lerp((other + offset).to(own), own, share.to(own))


def unreliable_voxels(magnitude: Tensor, field_map: Tensor, echo_time: float) -> Tensor:
    """A mask, `grid.shape`, of the head's voxels in which the field is too steep for an echo at `echo_time` (s).

    There the signal has dropped out or is misplaced, and neither the images nor the maps can be trusted.
    """
    slopes = [torch.gradient(field_map, dim=axis)[0] for axis, size in enumerate(field_map.shape) if size > 1]
    steepness = blur(torch.stack(slopes).norm(dim=0) * echo_time, 0.7, field_map.ndim)
    smooth = blur(magnitude.abs(), 0.7, field_map.ndim)
    is_dark = smooth < _LEAST_SIGNAL * typical(smooth)
    # A map is smooth where it was fitted to no signal, so a dark voxel needs less of a slope.
    return above(magnitude, _LEAST_SIGNAL, 0) & (steepness > torch.where(is_dark, _STEEPEST / 2, _STEEPEST))
