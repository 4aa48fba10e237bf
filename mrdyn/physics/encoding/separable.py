"""The signal model on parallel lines, as in EPI and Cartesian scans, by matrix products and with no NUFFT.

Sample j of line n lies at (u_j, v_n) and is taken at t_n + τ_j. For each column x of the image, the sum over y with
exp(-i v_n y - t_n z) is exact, where z = R2* + i 2π f. Only the short τ needs time segmentation, which takes 1 to 3
segments where the whole echo train takes a dozen, and the sum over x is one more product. In this file x is the
readout direction and y the phase-encoding direction, whichever image axes those are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.encoding.segmentation import Segmentation, exponential
from mrdyn.sampling.grid import Grid

_SHORTEST_LINE = 8  # samples; a trajectory with shorter lines is not taken as separable
_MOST_PATTERNS = 4  # distinct sets of readout positions among the lines
_LARGEST_RATE = 2 * math.pi * 1000  # 1/s; the rate |z| assumed in judging whether all lines share their sample times


class Separable(NamedTuple):
    """A trajectory of parallel lines, with k-space positions in radians a voxel.

    Attributes:
        axis: the image axis of the readout, 0 or 1.
        across: v, each line's phase-encoding position, `(lines,)`.
        starts: t, the time of each line's first sample, `(lines,)` in s.
        offsets: τ, each sample's time since the start of its line, `(length,)` in s.
        patterns: each distinct set of readout positions u, `(length,)`, such as forward and reversed, with the
            indices of the lines that have it.
        duration: the length of one line, in s.
    """

    axis: int
    across: Tensor
    starts: Tensor
    offsets: Tensor
    patterns: list[tuple[Tensor, Tensor]]
    duration: float


def as_separable(omega: Tensor, times: Tensor, grid: Grid, tolerance: float) -> Separable | None:
    """Split a 2D trajectory into parallel lines, or return None if it does not consist of such lines.

    `omega` is `(samples, dims)` in radians a voxel. Taking it for lines may change no phase by more than `tolerance`.
    """
    if grid.ndim != 2:
        return None
    slack = tolerance / max(grid.shape)
    for axis in range(2):
        # The first line ends where the phase-encoding position first changes.
        length = int(((omega[:, 1 - axis] - omega[0, 1 - axis]).abs() > slack).int().argmax())
        if length < _SHORTEST_LINE or len(times) % length:
            continue
        along, across, line_times = (part.reshape(-1, length) for part in (omega[:, axis], omega[:, 1 - axis], times))
        offsets = line_times - line_times[:, :1]
        is_bent = (across - across[:, :1]).abs().max() > slack
        timing_differs = (offsets - offsets[0]).abs().max() > tolerance / _LARGEST_RATE
        if is_bent | timing_differs:
            continue
        patterns: list[tuple[Tensor, Tensor]] = []
        unmatched = torch.arange(len(along), device=omega.device)
        while len(unmatched) and len(patterns) < _MOST_PATTERNS:
            is_alike = (along[unmatched] - along[unmatched[0]]).abs().amax(1) <= slack
            patterns.append((along[unmatched[0]], unmatched[is_alike]))
            unmatched = unmatched[~is_alike]
        if not len(unmatched):
            duration = float(offsets.max() - offsets.min())
            return Separable(axis, across[:, 0], line_times[:, 0], offsets[0], patterns, duration)
    return None


class LineFactors(NamedTuple):
    """The factors of a `LineTransform` that depend on the maps.

    Attributes:
        sums: exp(-i v_n y - t_n z), the matrices that sum over y, `(frames, x, lines, y)`.
        terms: exp(-τ z) at the node of each time segment, `(frames, x, y, segments)`.
        coil_maps: as `LineTransform.arranged` returns them.
    """

    sums: Tensor
    terms: Tensor
    coil_maps: Tensor


class LineTransform:
    """The forward and adjoint transform of a box of voxels within the grid. Images are `(frames, copies, *box)`.

    Args:
        lines: the trajectory.
        segmentation: the time segmentation of the sample times within a line.
        positions: the indices of the box's voxels along each axis, counted from the centre of the grid.
        dtype: the complex dtype of images and k-space.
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
        self.lines = lines
        self.precision = precision
        self.dtype = dtype
        self.nodes = segmentation.nodes
        along = positions[lines.axis]
        across = positions[1 - lines.axis]
        self.angles = (lines.across[:, None] * across).to(precision)
        # Each pattern has one matrix, `(length, x * segments)`, that sums over x and over the time segments.
        self.readouts = [
            (torch.exp(-1j * u[:, None, None] * along[:, None]) * segmentation.weights.T[:, None])
            .flatten(1)
            .to(self.dtype)
            for u, _ in lines.patterns
        ]

    def arranged(self, coil_maps: Tensor) -> Tensor:
        """Reorder coil maps, `(groups, coils, *box)`, as `(groups, x, y, 1, 1, coils)`, the layout of the products."""
        return self._readout_first(coil_maps).movedim(1, -1).contiguous()[:, :, :, None, None]

    def factors(self, rates: Tensor, coil_maps: Tensor) -> LineFactors:
        """Compute the factors for `rates` z, `(frames, *box)` in 1/s.

        `coil_maps` come from `arranged`, and must include the operator's scale factor.
        """
        rates = self._readout_first(rates).to(self.precision.to_complex())
        starts = -self.lines.starts.to(self.precision)[:, None]
        angle = (starts * rates.imag[:, :, None]).sub_(self.angles)
        magnitude = (starts * rates.real[:, :, None]).exp_()
        sums = torch.complex(magnitude * angle.cos(), magnitude.mul_(angle.sin_()))
        terms = exponential(self.nodes.to(self.precision), rates[..., None])
        return LineFactors(sums.to(self.dtype), terms.to(self.dtype), coil_maps)

    def forward(self, factors: LineFactors, images: Tensor) -> Tensor:
        """Transform images, `(frames, copies, *box)`, to k-space, `(frames, copies, coils, samples)`."""
        sums, terms, coil_maps = factors
        weighted = terms[..., None] * self._readout_first(images).movedim(1, -1)[:, :, :, None]
        weighted = weighted[..., None] * coil_maps
        hybrid = (sums @ weighted.flatten(3)).unflatten(3, (len(self.nodes), -1)).movedim(2, 3)
        result = images.new_empty((len(images), len(self.lines.offsets), *hybrid.shape[3:]))
        for readout, (_, members) in zip(self.readouts, self.lines.patterns):
            part = readout @ hybrid.index_select(3, members).flatten(3).flatten(1, 2)
            result.index_copy_(2, members, part.unflatten(2, (len(members), -1)))
        return result.permute(0, 3, 2, 1).flatten(2).unflatten(1, weighted.shape[-2:])

    def adjoint(self, factors: LineFactors, kspace: Tensor) -> Tensor:
        """Apply the adjoint to k-space, `(frames, copies, coils, samples)`, which gives `(frames, copies, *box)`."""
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
        return self._readout_first((combined * terms.conj()[..., None]).sum(3).movedim(-1, 1))

    def _readout_first(self, images: Tensor) -> Tensor:
        """Swap the image axes if the readout is along the second. Applying this twice restores the order."""
        return images.mT if self.lines.axis else images
