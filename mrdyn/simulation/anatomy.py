"""Tissue maps in MNI space, from the ICBM 152 templates that nilearn bundles."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

# The head's outline and field are computed on a cubic lattice, which is wide because FFTs wrap round.
LATTICE_SIZE = 128  # points along each axis
LATTICE_STEP = 2.5  # mm between points
LATTICE_CENTRE = (0.0, -18.0, -10.0)  # mm, in MNI space


class Volume(NamedTuple):
    """`values` `(channels, nx, ny, nz)` on an axis-aligned grid with `origin` and `step` in mm."""

    values: Tensor
    origin: tuple[float, ...]
    step: tuple[float, ...]

    def at(self, points: Tensor) -> Tensor:
        """Interpolate trilinearly at `points`, `(..., 3)` in mm, and return `(channels, ...)`."""
        origin, step, size = (points.new_tensor(part) for part in (self.origin, self.step, self.values.shape[1:]))
        # `grid_sample` takes coordinates from -1 to 1, with the last axis first.
        unit = (2 * (points - origin) / (step * (size - 1)) - 1).flip(-1).reshape(1, 1, 1, -1, 3)
        sampled = functional.grid_sample(self.values[None], unit, padding_mode="border", align_corners=True)
        return sampled.reshape(-1, *points.shape[:-1])


def lattice() -> Tensor:
    """Return the lattice's points in mm, `(n, n, n, 3)`."""
    axis = (torch.arange(LATTICE_SIZE) - LATTICE_SIZE // 2) * LATTICE_STEP
    return torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"), -1) + torch.tensor(LATTICE_CENTRE)


def on_lattice(values: Tensor) -> Volume:
    """Return `values`, `(channels, n, n, n)`, as a volume on the lattice."""
    origin = tuple(centre - LATTICE_SIZE // 2 * LATTICE_STEP for centre in LATTICE_CENTRE)
    return Volume(values, origin, (LATTICE_STEP,) * 3)


@cache
def tissues() -> Volume:
    """Return the fractions of grey and of white matter, as two channels at a resolution of 1 mm."""
    from nilearn import datasets  # slow to import

    images = [datasets.load_mni152_gm_template(resolution=1), datasets.load_mni152_wm_template(resolution=1)]
    values = torch.from_numpy(np.stack([image.get_fdata(dtype=np.float32) for image in images]))
    return Volume(values.contiguous(), tuple(images[0].affine[:3, 3].tolist()), (1.0, 1.0, 1.0))


@cache
def distance_from_brain() -> Volume:
    """Return the signed distance from the brain's surface in mm. It is negative inside, ventricles included."""
    matter = tissues().at(lattice()).sum(0).numpy() > 0.5
    # Sampling repeats the template's lowest slice, which would continue the brain stem downwards.
    matter[:, :, lattice()[0, 0, :, 2].numpy() < tissues().origin[2]] = False
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(matter, iterations=3))
    distance = ndimage.distance_transform_edt(~brain) - ndimage.distance_transform_edt(brain)
    smooth = ndimage.gaussian_filter(distance * LATTICE_STEP, 1.0)
    return on_lattice(torch.from_numpy(smooth).float()[None])
