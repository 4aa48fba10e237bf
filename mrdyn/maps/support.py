"""Masks of the object's support, and the continuation of maps beyond it."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite
from mrdyn.maps.smoothing import blur, fill
from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.intensity import typical, unit_of
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.implicit import without_derivative

# Noise and thresholds are relative to the image's typical magnitude.
_NOISE_FLOOR = 1.8  # the threshold stays above this multiple of the noise
_HIGHEST_FLOOR = 0.35  # the most that noise raises the threshold to, unless the slice is air or something stands out
_ONLY_NOISE = 0.5  # noise above which a slice may be air; air gives 0.7 to 1.2, but so does a head at an SNR of 2
_FLAT_SPECTRUM = 1.5  # the most that air's power at the centre of k-space exceeds that at the edge, as a ratio
_BY_CHANCE = 6.0  # standard errors allowed on top of that ratio
_STANDS_OUT = 4.0  # a peak above this is taken for signal; the peak of air is below 2
_BRAIN = 0.45  # of the head's local brightness
_SHADING_WIDTH = 25.0  # mm over which that brightness is taken
_BRIDGES = 7.0  # mm; an opening of this radius parts the brain from the eyes and the scalp


@public
def support_mask(image: Tensor, *, threshold: float = 0.12, margin: int = 2) -> Tensor:
    """A generous boolean mask of the object in one 2D or 3D image, with dark regions inside it kept.

    Args:
        image: real or complex, `grid.shape`.
        threshold: share of the object's typical magnitude above which a voxel counts.
        margin: voxels added all round, since signal left outside a mask aliases into it.
    """
    require_finite("The image", image)
    return above(image, threshold, margin)


def above(image: Tensor, threshold: float | Tensor, margin: int) -> Tensor:
    """Return the mask of `support_mask` without checking the image."""
    magnitude = blur(image.detach().abs(), 1.0, image.ndim)
    bright = magnitude > threshold * typical(magnitude)
    # A dark voxel is inside the object if it has bright voxels on both sides along at least two axes.
    between = [
        (bright.cumsum(axis) > 0) & (bright.flip(axis).cumsum(axis).flip(axis) > 0) for axis in range(image.ndim)
    ]
    mask = torch.stack(between).sum(0) >= 2
    for _ in range(margin):
        mask = _grown(mask)
    return mask


def without_shading(image: Tensor, voxel_size: float) -> Tensor:
    """A magnitude volume over the local brightness of the head, for voxels of about `voxel_size` mm."""
    image = image / typical(image).clamp_min(1e-30)
    is_head = (image > 0.2).to(image)
    sums, counts = blur(torch.stack([image * is_head, is_head]), _SHADING_WIDTH / voxel_size, 3)
    return image * (counts + 0.01) / (sums + 0.01)


def brain_mask(image: Tensor, voxel_sizes: Sequence[float]) -> Tensor:
    """The brain in the mean of an EPI series, `(nx, ny, nz)`, whose scalp is faint. `voxel_sizes` are in mm."""
    bright = (without_shading(image, min(voxel_sizes)) > _BRAIN).cpu().numpy()
    if bright.all() or not bright.any():
        return torch.from_numpy(bright).to(image.device)
    for part in np.moveaxis(bright, 2, 0):
        part[:] = ndimage.binary_fill_holes(part)
    labels, count = ndimage.label(ndimage.distance_transform_edt(bright, voxel_sizes) > _BRIDGES)
    if count:
        core = labels == np.bincount(labels[labels > 0]).argmax()
        bright &= ndimage.distance_transform_edt(~core, voxel_sizes) <= _BRIDGES + max(voxel_sizes[:2])
    return torch.from_numpy(bright).to(image.device)


def noise_floor(image: Tensor, noise: Tensor, k: Tensor, kspace: Tensor) -> Tensor:
    """Return the lowest useful threshold for `above`, as a share of the image's typical magnitude.

    A large object keeps its faint parts, however noisy. But in a slice beyond the head, the typical magnitude is that
    of the noise, and a field map fitted to noise spans kHz, which makes every solve slow. There, only what stands out
    from the noise is kept.

    Args:
        image: `grid.shape`.
        noise: the image's noise relative to its typical magnitude.
        k: the trajectory, `(samples, dims)`.
        kspace: the data of the image, `(coils, samples)`.
    """
    magnitude = blur(image.detach().abs(), 1.0, image.ndim)
    floor = _NOISE_FLOOR * noise
    # Noise has the same power throughout k-space, whereas an object's power peaks at the centre.
    power = squared_magnitude(kspace / unit_of(kspace, 2)).sum(0)[k.norm(dim=1).argsort()]
    centre = power[: max(16, len(k) // 100)]
    edge = power[-len(k) // 4 :]
    highest_ratio = _FLAT_SPECTRUM + _BY_CHANCE / (len(centre) * len(kspace)) ** 0.5
    is_air = (noise > _ONLY_NOISE) & (centre.mean() < highest_ratio * edge.mean())
    floor_without_peak = torch.where(is_air, _STANDS_OUT, floor.clamp_max(_HIGHEST_FLOOR))
    return torch.where(magnitude.max() > _STANDS_OUT * typical(magnitude), floor, floor_without_peak)


def without_corners(mask: Tensor) -> Tensor:
    """Remove the parts of `mask` that lie wholly outside the inscribed ellipse, where a spiral's aliases fall."""
    axes = [torch.linspace(-1, 1, size, device=mask.device) * (size > 1) for size in mask.shape]
    kept = mask & (torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0) <= 1)
    for _ in range(max(mask.shape) // 2):
        kept = _grown(kept) & mask
    return kept


def _grown(mask: Tensor) -> Tensor:
    """Dilate a mask by one voxel along each axis."""
    grown = mask.clone()
    for axis, size in enumerate(mask.shape):
        grown.narrow(axis, 1, size - 1).add_(mask.narrow(axis, 0, size - 1))
        grown.narrow(axis, 0, size - 1).add_(mask.narrow(axis, 1, size - 1))
    return grown


@public
def extend_map(values: Tensor, known: Tensor) -> Tensor:
    """Continue a real map smoothly beyond where it is `known`, without leaving its range.

    A map that drops to zero outside a mask has a step at the object's edge, which tears the image there.

    Args:
        values: `grid.shape`; entries that are not known may be NaN.
        known: `grid.shape`, boolean.
    """
    if values.shape != known.shape or not known.any():
        raise InputError("extend_map needs a mask of the map's shape with at least one known voxel; check it.")
    given = torch.where(known, values.detach(), 0)
    require_finite("The map, where it is known,", given)
    start = torch.where(known, given, fill(given, known.to(given.dtype)))
    differences = Differences(1, values.ndim, torch.ones_like(known))
    change = conjugate_gradient(
        lambda x: differences.normal(x) * ~known,
        -differences.normal(start) * ~known,
        values.ndim,
        tolerance=1e-3,
        max_iterations=100,
    )
    extended = (start + change.value).clamp(given[known].min(), given[known].max())
    return without_derivative("extend_map", extended, values)
