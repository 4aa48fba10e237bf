"""The signal model on parallel lines, as in EPI and Cartesian scans, by matrix products and with no NUFFT.

Sample j of line n lies at (u_j, v_n) and is taken at t_n + τ_j. For each column x of the image, the sum over y with
exp(-i v_n y - t_n z) is exact. Only the short τ is segmented, which takes 1 to 3 terms where the whole train takes
a dozen, and the sum over x is one more product.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.encoding.segmentation import Segmentation, exponential
from mrdyn.sampling.grid import Grid

_SHORTEST_LINE, _MOST_PATTERNS = 8, 4
_LARGEST_RATE = 2 * math.pi * 1000  # 1/s, for judging whether the lines' clocks agree


class Separable(NamedTuple):
    """Lines along image `axis`, with positions in radians a voxel.

    Attributes:
        axis: 0 or 1.
        across: v, `(lines,)`.
        starts: t, `(lines,)` in s.
        offsets: τ, `(length,)` in s.
        patterns: each distinct u, `(length,)`, such as forward and reversed, with the indices of its lines.
        duration: of a line, in s.
    """

    axis: int
    across: Tensor
    starts: Tensor
    offsets: Tensor
    patterns: list[tuple[Tensor, Tensor]]
    duration: float


def as_separable(omega: Tensor, times: Tensor, grid: Grid, tolerance: float) -> Separable | None:
    """The lines of a 2D trajectory, if no phase errs by more than `tolerance` for taking it as such."""
    slack = tolerance / max(grid.shape)
    for axis in range(2 if grid.ndim == 2 else 0):
        length = int(((omega[:, 1 - axis] - omega[0, 1 - axis]).abs() > slack).int().argmax())
        if length < _SHORTEST_LINE or len(times) % length:
            continue
        along, across, clocks = (part.reshape(-1, length) for part in (omega[:, axis], omega[:, 1 - axis], times))
        offsets = clocks - clocks[:, :1]
        if ((across - across[:, :1]).abs().max() > slack) | (
            (offsets - offsets[0]).abs().max() > tolerance / _LARGEST_RATE
        ):
            continue
        patterns, left = list[tuple[Tensor, Tensor]](), torch.arange(len(along), device=omega.device)
        while len(left) and len(patterns) < _MOST_PATTERNS:
            is_alike = (along[left] - along[left[0]]).abs().amax(1) <= slack
            patterns.append((along[left[0]], left[is_alike]))
            left = left[~is_alike]
        if not len(left):
            return Separable(
                axis, across[:, 0], clocks[:, 0], offsets[0], patterns, float(offsets.max() - offsets.min())
            )
    return None


class LineFactors(NamedTuple):
    """The `sums` over y, `(frames, x, lines, y)`, `terms`, `(frames, x, y, terms)`, and the arranged `coil_maps`."""

    sums: Tensor
    terms: Tensor
    coil_maps: Tensor


class LineTransform:
    """Forward and adjoint within a box. Images are `(frames, copies, *box)`.

    Args:
        lines: the trajectory.
        segmentation: of the times within a line.
        positions: of the box's voxels along each axis, counted from the centre of the grid.
        dtype: of images and k-space.
        precision: the real dtype in which phases are accurate enough.
    """

    def __init__(
        self,
        lines: Separable,
        segmentation: Segmentation,
        positions: list[Tensor],
        dtype: torch.dtype,
        precision: torch.dtype,
    ) -> None:
        self.lines, self.precision, self.dtype, self.nodes = lines, precision, dtype, segmentation.nodes
        along, across = positions[lines.axis], positions[1 - lines.axis]
        self.angles = (lines.across[:, None] * across).to(precision)
        # For each pattern, (length, x, terms) as a matrix.
        self.readouts = [
            (torch.exp(-1j * u[:, None, None] * along[:, None]) * segmentation.weights.T[:, None])
            .flatten(1)
            .to(self.dtype)
            for u, _ in lines.patterns
        ]

    def arranged(self, coil_maps: Tensor) -> Tensor:
        """`(groups, coils, *box)` as `(groups, x, y, 1, 1, coils)`."""
        return self._turned(coil_maps).movedim(1, -1).contiguous()[:, :, :, None, None]

    def factors(self, rates: Tensor, coil_maps: Tensor) -> LineFactors:
        """For `rates`, `(frames, *box)`, and their `arranged` coil maps, which hold the operator's scale factor."""
        rates = self._turned(rates).to(self.precision.to_complex())
        starts = -self.lines.starts.to(self.precision)[:, None]
        angle = (starts * rates.imag[:, :, None]).sub_(self.angles)
        size = (starts * rates.real[:, :, None]).exp_()
        sums = torch.complex(size * angle.cos(), size.mul_(angle.sin_()))
        terms = exponential(self.nodes.to(self.precision), rates[..., None])
        return LineFactors(sums.to(self.dtype), terms.to(self.dtype), coil_maps)

    def forward(self, factors: LineFactors, images: Tensor) -> Tensor:
        """To `(frames, copies, coils, samples)`."""
        sums, terms, coil_maps = factors
        weighted = terms[..., None] * self._turned(images).movedim(1, -1)[:, :, :, None]
        weighted = weighted[..., None] * coil_maps
        hybrid = (sums @ weighted.flatten(3)).unflatten(3, (len(self.nodes), -1)).movedim(2, 3)
        result = images.new_empty((len(images), len(self.lines.offsets), *hybrid.shape[3:]))
        for readout, (_, members) in zip(self.readouts, self.lines.patterns):
            part = readout @ hybrid.index_select(3, members).flatten(3).flatten(1, 2)
            result.index_copy_(2, members, part.unflatten(2, (len(members), -1)))
        return result.permute(0, 3, 2, 1).flatten(2).unflatten(1, weighted.shape[-2:])

    def adjoint(self, factors: LineFactors, kspace: Tensor) -> Tensor:
        """From `(frames, copies, coils, samples)`."""
        sums, terms, coil_maps = factors
        rows = kspace.flatten(1, 2).unflatten(2, (len(self.lines.starts), -1)).permute(0, 3, 2, 1)
        hybrid = kspace.new_empty((*sums.shape[:3], len(self.nodes), rows.shape[-1]))
        for readout, (_, members) in zip(self.readouts, self.lines.patterns):
            part = readout.mH @ rows.index_select(2, members).flatten(2)
            hybrid.index_copy_(
                2, members, part.view(*sums.shape[:2], len(self.nodes), len(members), -1).transpose(2, 3)
            )
        by_coil = (sums.mH @ hybrid.flatten(3)).unflatten(3, (len(self.nodes), *kspace.shape[1:3]))
        combined = by_coil.mul_(coil_maps.conj()).sum(-1)
        return self._turned((combined * terms.conj()[..., None]).sum(3).movedim(-1, 1))

    def _turned(self, images: Tensor) -> Tensor:
        return images.mT if self.lines.axis else images
