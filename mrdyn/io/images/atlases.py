"""Bring an atlas onto an image's voxels."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import read_nifti, resample

_LEAST_COVERAGE = 0.5  # share of a parcel that must have been acquired for the parcel to be kept
_FEWEST_KEPT = 0.05  # share of the parcels; if fewer are kept, the atlas is taken to miss the image


class Atlas(NamedTuple):
    """An atlas on an image's voxels. `labels` holds only the acquired parcels; `parcels` lists all in the file."""

    labels: Tensor
    parcels: list[int]

    @property
    def missing(self) -> list[int]:
        """The labels of the parcels that were not acquired."""
        return sorted(set(self.parcels) - set(self.labels.unique().tolist()))


def read_atlas(path: Path, target: Geometry, acquired: np.ndarray | None = None) -> Atlas:
    """Read an atlas and resample it onto `target` by nearest neighbour.

    `acquired` is a mask of the target's shape, all of it by default. Parcels less than half inside it are dropped.
    """
    image = read_nifti(path)
    values = np.nan_to_num(image.values[..., 0])
    if (
        image.values.shape[3] > 1
        or np.abs(values - values.round()).max() > 1e-3
        or values.min() < -0.5
        or not values.any()
    ):
        raise InputError(
            f"{path} is not one volume of whole-numbered labels from 0 up; if it was resampled, do that again "
            "with nearest-neighbour interpolation."
        )
    native = values.round().astype(np.int64)
    parcels, counts = np.unique(native[native > 0], return_counts=True)
    labels, covered = resample(native, image.affine, target, order=0)
    labels = labels * covered
    if acquired is not None:
        labels = labels * acquired

    # Each parcel's acquired share is counted on the atlas's own voxels, where even a small parcel has many.
    inside = np.ones(target.shape, np.uint8) if acquired is None else acquired.astype(np.uint8)
    reached, within = resample(inside, target.affine, image.geometry(3), order=0)
    share = np.bincount(np.searchsorted(parcels, native[native > 0]), (reached * within)[native > 0]) / counts
    is_kept = share >= _LEAST_COVERAGE
    if is_kept.mean() < _FEWEST_KEPT:
        centre = ", ".join(f"{value:.0f}" for value in (image.affine @ [*np.argwhere(native).mean(0), 1])[:3])
        raise InputError(
            f"The atlas {path} misses the image: its header puts its centre at ({centre}) mm, and the image is "
            f"{target}; mend the atlas's origin, or register it to the image."
        )
    return Atlas(torch.from_numpy(labels * np.isin(labels, parcels[is_kept])), parcels.tolist())
