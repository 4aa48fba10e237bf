"""The correlation between parcels."""

import torch
from torch import Tensor

# Added to the diagonal of the resolution matrix before it is inverted. Patterns that the decoder passes with less
# gain than this are mostly signal that is not uniform within its parcel, and should not be amplified.
_DAMPING = 0.1


def unmixing(resolution: Tensor) -> Tensor:
    """Return the damped inverse of the `resolution` matrix, `(parcels, parcels)`, which says how parcels are mixed."""
    return torch.linalg.inv(resolution + _DAMPING * torch.eye(len(resolution), device=resolution.device))


def connectivity(courses: Tensor, unmixing: Tensor | None = None) -> Tensor:
    """Return Pearson's correlation between all time courses, `(frames, parcels)`. A single frame gives NaN."""
    courses = courses.double() if unmixing is None else courses.double() @ unmixing.T.to(courses.device, torch.float64)
    centred = courses - courses.mean(0)
    unit = centred / centred.norm(dim=0)
    return unit.T @ unit
