"""The correlation between parcels."""

import torch
from torch import Tensor

# Added to the diagonal of the resolution matrix before it is inverted. Patterns that the decoder passes with less
# gain than this are mostly signal that is not uniform within its parcel, and should not be amplified.
_DAMPING = 0.1


def unmixing(matrix: Tensor, encoding: Tensor) -> Tensor:
    """Return the damped inverse of the resolution matrix, which says how a decoder mixes the parcels.

    The decoding `matrix` is `(parcels, rows)`, the `encoding` is `(rows, parcels)`, and the result is
    `(parcels, parcels)`.
    """
    resolution = (matrix @ encoding).real
    resolution.diagonal().add_(_DAMPING)
    return torch.linalg.inv(resolution)


def connectivity(courses: Tensor) -> Tensor:
    """Return Pearson's correlation between all time courses, `(frames, parcels)`. A single frame gives NaN."""
    centred = courses.double() - courses.double().mean(0)
    unit = centred / centred.norm(dim=0)
    return unit.T @ unit
