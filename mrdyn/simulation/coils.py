"""A receive array of loops on a helmet."""

import math

import torch
from torch import Tensor

_HELMET = (125.0, 145.0, 135.0)  # mm: the semi-axes of the ellipsoid on which the loops lie


class CoilArray:
    """`count` loops spread evenly over a helmet; a single coil is a uniform volume coil."""

    def __init__(self, count: int) -> None:
        index = torch.arange(count) + 0.5
        # Equal steps in height and turns by the golden angle spread the loops evenly.
        height = 0.85 - 1.4 * index / count
        angle = math.pi * (3 - math.sqrt(5)) * index
        ring = (1 - height**2).sqrt()
        self.normals = torch.stack([ring * angle.cos(), ring * angle.sin(), height], -1)
        self.centres = self.normals * torch.tensor(_HELMET)
        self.radius = 250 / math.sqrt(count)  # of each loop, in mm

    def maps(self, points: Tensor) -> Tensor:
        """Return each loop's sensitivity Bx - i By at `points`, `(..., 3)` in mm, as `(coils, ...)`.

        The sum of squares over the coils is about 1.
        """
        if len(self.centres) == 1:
            return torch.ones((1, *points.shape[:-1]), dtype=torch.complex64)
        return self._transverse_field(points) / self._transverse_field(torch.tensor([40.0, 40.0, 0.0])).norm()

    def noise_mixing(self) -> Tensor:
        """Return the matrix, `(coils, coils)`, that gives white noise the array's covariance, of mean variance 1."""
        count = len(self.centres)
        coupling = 0.4 * torch.exp(-torch.cdist(self.centres, self.centres) / (2 * self.radius))
        gains = torch.polar(1 + 0.15 * torch.sin(2.4 * torch.arange(count)), 0.7 * torch.arange(count).float())
        mixing = gains[:, None] * torch.linalg.cholesky(coupling + 0.6 * torch.eye(count))
        return mixing * math.sqrt(count) / mixing.norm()

    def _transverse_field(self, points: Tensor) -> Tensor:
        # Each loop is a dipole softened by its radius, which is exact on the loop's axis and far from the loop.
        offsets = points[..., None, :] - self.centres
        squared = offsets.square().sum(-1, keepdim=True)
        along = (offsets * self.normals).sum(-1, keepdim=True)
        field = 3 * along * offsets + (2 * self.radius**2 - squared) * self.normals
        field = field / (squared + self.radius**2) ** 2.5
        return torch.complex(field[..., 0], -field[..., 1]).movedim(-1, 0)
