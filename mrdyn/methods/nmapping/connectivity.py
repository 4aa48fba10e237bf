"""The correlation between parcels."""

import torch
from torch import Tensor

_DAMPING = 0.1  # patterns that pass with less gain than this are mostly signal that is not uniform in its parcel


def unmixing(matrix: Tensor, encoding: Tensor) -> Tensor:
    """About the inverse of how a decoding `matrix` mixes the parcels of an `encoding`, `(parcels, parcels)`."""
    resolution = (matrix @ encoding).real
    resolution.diagonal().add_(_DAMPING)
    return torch.linalg.inv(resolution)


def connectivity(courses: Tensor) -> Tensor:
    """Pearson's correlation between all columns of `(frames, parcels)`; NaN for a single frame."""
    centred = courses.double() - courses.double().mean(0)
    unit = centred / centred.norm(dim=0)
    return unit.T @ unit
