"""SENSE for a set of overlaid slices, solved directly.

After a Fourier transform along the lines, each column of voxels across them is a small problem of its own, with the
voxels of all bands as its unknowns. Here x runs along the lines and y across them, whichever image axes those are.
Hybrid data is `(frames, coils, lines, columns)`, and images are `(frames, columns, bands * ny)`. The images are
those at t = 0, without the field's phase, so that they are smooth.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.ghosts import delayed
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import Lines
from mrdyn.sampling.trajectory import Trajectory

# The penalties, as shares of the diagonal of AᴴA. Heavier ones lower the noise, and let more of one band leak into the
# others. They were set on two measured heads with three bands, twofold acceleration and 16 coils.
_ROUGHNESS = 0.04  # on second differences across the lines, where the reference shows no edge
_WEIGHT_INSIDE = 2e-5  # on the image itself, in the support
_WEIGHT_OUTSIDE = 1.0  # likewise, beyond it
_LINE_WEIGHT = 1e-4  # for the transform along a line, which a partial echo leaves singular
_GRAM_ENTRIES = 2**22  # in the Gram matrices that are formed at a time


@dataclass(frozen=True)
class SetMaps:
    """The maps of one set of slices, with the columns as their first axis.

    Attributes:
        coil_maps: `(columns, coils, bands * ny)`.
        weighted_maps: those times the inverse of the coils' noise covariance.
        field_map: `(columns, bands * ny)` in Hz.
        support: `(columns, bands * ny)`, where there may be signal.
        flatness: `(columns, bands * ny)`, which falls from 1 to 0 where the anatomy has an edge across the lines.
        noise_weights: that inverse, `(coils, coils)`.
    """

    coil_maps: Tensor
    weighted_maps: Tensor
    field_map: Tensor
    support: Tensor
    flatness: Tensor
    noise_weights: Tensor

    def of_columns(self, columns: Tensor) -> "SetMaps":
        """The maps of some columns."""
        chosen = {name: part[columns] for name, part in vars(self).items() if name != "noise_weights"}
        return SetMaps(**chosen, noise_weights=self.noise_weights)


@dataclass(frozen=True)
class LineReadout:
    """One echo's `readout`, with times since excitation, as `lines` across a 2D `grid`."""

    grid: Grid
    readout: Trajectory
    lines: Lines

    @property
    def across(self) -> Tensor:
        """Each line's k across the lines, in cycles/m."""
        return self.readout.k[:, 1 - self.lines.axis].unflatten(0, (-1, self.lines.length))[:, self.lines.length // 2]

    @property
    def times(self) -> Tensor:
        """Each line's mean time, in s."""
        return self.readout.times.unflatten(0, (-1, self.lines.length)).mean(1)

    @property
    def numbers(self) -> Tensor:
        """Each line's place in the order of rising k, counted from the one at the centre."""
        places = self.across.argsort().argsort()
        return places - places[self.across.abs().argmin()]

    def positions(self, axis: int) -> Tensor:
        """Of the voxels along an image axis, in m."""
        size = self.grid.shape[axis]
        return (torch.arange(size, device=self.times.device) - size // 2).to(self.times) * self.grid.voxel_size[axis]


class LineTransform:
    """Between k-space and hybrid data, for frames with their own `ghosts`, `(frames, 2)`, and `frequencies` in Hz."""

    def __init__(self, readout: LineReadout, ghosts: Tensor, frequencies: Tensor, dtype: torch.dtype) -> None:
        lines, x = readout.lines, readout.positions(readout.lines.axis)
        self.length = lines.length
        self.is_forward = (lines.polarity > 0)[:, None]
        self.turns = torch.exp(-2j * math.pi * frequencies[:, None, None] * readout.readout.times).to(dtype)
        examples = torch.stack([lines.polarity.argmax(), lines.polarity.argmin()])
        paths = torch.stack([lines.along(delayed(readout.readout, lines, ghost[0]).k)[examples] for ghost in ghosts])
        phases = ghosts[:, 1, None, None, None] / 2 * lines.polarity[examples, None, None]
        # `(frames, the two polarities, samples, columns)`
        self.waves = torch.exp(1j * (phases - math.tau * paths[..., None] * x)).to(dtype)

    def hybrid(self, kspace: Tensor) -> Tensor:
        """From `(frames, coils, samples)`, by least squares, since the samples may lie on the gradient's ramps."""
        gram = self.waves.mH @ self.waves
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _LINE_WEIGHT)
        inverses = torch.linalg.solve(gram, self.waves.mH)
        return self._by_polarity((kspace * self.turns.conj()).unflatten(-1, (-1, self.length)), inverses)

    def kspace(self, hybrid: Tensor) -> Tensor:
        """To `(frames, coils, samples)`."""
        return self._by_polarity(hybrid, self.waves).flatten(-2) * self.turns

    def _by_polarity(self, values: Tensor, matrices: Tensor) -> Tensor:
        forward, backward = ((values.flatten(1, 2) @ matrix.mT) for matrix in matrices.unbind(1))
        shape = values.shape[1:3]
        return torch.where(self.is_forward, forward.unflatten(1, shape), backward.unflatten(1, shape))


class ColumnSense:
    """The encoding of a set with its `maps`, where each band has its `phases`, `(bands, lines)`, and its inverse."""

    def __init__(self, readout: LineReadout, maps: SetMaps, phases: Tensor) -> None:
        self.maps, self.phases = maps, phases.to(maps.coil_maps)
        y = readout.positions(1 - readout.lines.axis)
        self.rows = len(y)
        waves = torch.exp(-2j * math.pi * readout.across[:, None] * y).to(maps.coil_maps)
        waves = (self.phases.T[:, :, None] * waves[:, None]).flatten(1)
        angles = -math.tau * readout.times.to(maps.field_map)[:, None] * maps.field_map[:, None]
        self.encoding = waves * torch.polar(torch.ones_like(angles), angles)  # `(columns, lines, bands * ny)`

        unknowns = self.encoding.shape[2]
        self.diagonal = diagonal = len(waves) * (maps.weighted_maps.conj() * maps.coil_maps).real.sum(1).mean()
        weights = diagonal * torch.where(maps.support, _WEIGHT_INSIDE, _WEIGHT_OUTSIDE)
        differences = torch.eye(self.rows, device=y.device, dtype=weights.dtype).diff(n=2, dim=0)
        smoothness = _ROUGHNESS * diagonal * maps.flatness.unflatten(1, (len(phases), 1, -1))[..., 1:-1]
        self.factors = self.encoding.new_empty((len(self.encoding), unknowns, unknowns))
        at_once = max(1, _GRAM_ENTRIES // unknowns**2)
        for start in range(0, len(self.encoding), at_once):
            some = slice(start, start + at_once)
            gram = (self.encoding[some].mH @ self.encoding[some]) * (maps.weighted_maps[some].mH @ maps.coil_maps[some])
            gram.diagonal(dim1=1, dim2=2).add_(weights[some])
            within_bands = gram.view(len(gram), len(phases), self.rows, len(phases), self.rows).diagonal(0, 1, 3)
            within_bands += ((differences.T * smoothness[some]) @ differences).movedim(1, -1)
            self.factors[some] = torch.linalg.cholesky(gram)

    def solve(self, hybrid: Tensor) -> Tensor:
        """The images that explain `hybrid` best."""
        return torch.linalg.solve_triangular(self.factors.mH, self._whitened(hybrid), upper=True).permute(2, 0, 1)

    def forward(self, images: Tensor, band: int | None = None) -> Tensor:
        """The hybrid data of `images`, or of one `band` of them."""
        rows = slice(None) if band is None else slice(band * self.rows, (band + 1) * self.rows)
        encoding, coil_maps = self.encoding[..., rows], self.maps.coil_maps[..., rows]
        return torch.stack([((coil_maps * image[:, None, rows]) @ encoding.mT).permute(1, 2, 0) for image in images])

    def unexplained(self, parts: Tensor) -> Tensor:
        """For each column the matrix Q, such that uᴴ Q u is what the model leaves of the sum of u times `parts`.

        `parts` is hybrid data with disjoint lines in place of the frames, and Q is `(columns, parts, parts)`.
        """
        weighted = torch.einsum("dc,pclx->pdlx", self.maps.noise_weights, parts)
        powers = (parts.conj() * weighted).to(torch.complex128).sum((1, 2)).T
        explained = self._whitened(parts).to(torch.complex128)
        return powers.diag_embed() - explained.mH @ explained

    def noise_gain(self) -> float:
        """The largest g-factor of a band: the noise in its support, over what as many lines give without folding."""
        columns, lines, _ = self.encoding.shape
        generator = torch.Generator().manual_seed(0)
        shape = (len(self.maps.noise_weights), lines, columns)
        white = torch.randn(shape, dtype=self.encoding.dtype, generator=generator, device="cpu").to(self.encoding)
        # This noise has the coils' covariance.
        powers, modes = torch.linalg.eigh(self.maps.noise_weights.to(torch.complex128))
        colouring = modes * torch.where(powers > 1e-8 * powers[-1], powers.abs().rsqrt(), 0)
        variances = self.solve(torch.tensordot(colouring.to(white), white, 1)[None])[0].abs().square()
        sums, counts = (
            part.unflatten(1, (len(self.phases), -1)).sum((0, 2))
            for part in (variances * self.maps.support, self.maps.support)
        )
        return float((self.diagonal * sums / counts.clamp_min(1)).max().sqrt())

    def _whitened(self, hybrid: Tensor) -> Tensor:
        """L⁻¹ Aᴴ y, `(columns, bands * ny, frames)`, where L Lᴴ is the penalised Gram matrix."""
        by_coil = (frame.permute(2, 0, 1).conj() @ self.encoding for frame in hybrid)
        adjoint = torch.stack([(part * self.maps.weighted_maps).sum(1) for part in by_coil], 2).conj()
        return torch.linalg.solve_triangular(self.factors, adjoint, upper=False)
