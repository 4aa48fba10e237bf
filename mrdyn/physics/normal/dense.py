"""The normal operator as dense Gram matrices over the voxels of the mask.

Let E be the encoding without coils, S the coil maps and W the sample weights. Then AᴴWA = (EᴴWE) ∘ (SᴴS) entry by
entry, so coils cost nothing once the matrix is built. EᴴWE is gathered from the Toeplitz kernels.

Frames whose rates differ from their mean by the offsets d share a few matrices G_p, because
exp(-τ (conj d_i + d_j)) ≈ Σ_p β_p(τ) exp(-σ_p conj d_i) exp(-σ_p d_j).
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.physics.encoding.arithmetic import Encoding, SpatialFactors, flat_index
from mrdyn.physics.encoding.segmentation import Segmentation, exponential
from mrdyn.physics.memory import large_empty
from mrdyn.physics.normal.hermitian import Hermitian
from mrdyn.physics.normal.toeplitz import point_spread
from mrdyn.physics.precision import squared_magnitude

_CHECKED_ROWS = 11  # evenly spaced rows of the Gram matrix on which the error of a polynomial fit is estimated
_POLYNOMIAL_TERMS = range(1, 6)  # the numbers of terms that are tried for that polynomial
_FEWEST_BLOCK_ROWS = 4  # the fewest rows of a Gram matrix that are gathered at a time
_TINY_SINGLE = 1e-30  # the floor of a divisor that may be zero, in single precision
_TINY_DOUBLE = 1e-300  # the same in double precision


class DenseNormal:
    """Applies AᴴWA by matrix products, for sample weights W, `(samples,)`.

    Attributes:
        terms: the number of matrices G_p in each group.
        offsets: the factors exp(-σ_p d), `(groups, terms, frames, 1, voxels)`.
        matrices: the G_p of the first group, then those of the second, and so on.
    """

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        sampler = encoding.sampler
        nodes, weights = sampler.segmentation(encoding.pair_rectangles[0])
        table = _KernelTable(encoding, point_spread(encoding, weights * sample_weights))
        offset_nodes, betas = _offset_segmentation(encoding, nodes, table)
        self.terms = len(betas)
        factors = encoding.grouped(SpatialFactors(offset_nodes, encoding.offsets, encoding)[:, :])
        self.offsets = factors.transpose(1, 2).contiguous()[:, :, :, None]
        spatial = exponential(nodes, encoding.mean_rates[..., None]).to(sampler.dtype)
        self.matrices = _gram_matrices(encoding, table, spatial, betas.to(sampler.dtype))

    def mean_matrices(self) -> Hermitian:
        """Return the Gram matrix for each group's mean rates, as a new copy that the caller may overwrite."""
        parts = self.matrices.entries.unflatten(0, (-1, self.terms))
        entries = large_empty(parts, len(parts), parts.shape[2])
        torch.sum(torch.view_as_real(parts), 1, out=torch.view_as_real(entries))
        return Hermitian(entries, self.matrices.size, self.matrices.height)

    def __call__(self, images: Tensor) -> Tensor:
        """Apply AᴴWA to `images`, `(frames, copies, *grid.shape)`."""
        rows = self.encoding.grouped(pack(self.encoding, images))[:, None] * self.offsets
        products = self.matrices.times(rows.flatten(0, 1).flatten(1, 2)).view(rows.shape)
        return unpack(self.encoding, products.mul_(self.offsets.conj()).sum(1).flatten(0, 1))


def strip_height(encoding: Encoding) -> int:
    """Return the number of rows in a strip of the encoding's `Hermitian` matrices."""
    return encoding.sampler.sizes.strip_height


def pack(encoding: Encoding, images: Tensor) -> Tensor:
    """Take the voxels in the mask out of `images`: `(frames, copies, *grid.shape)` to `(frames, copies, voxels)`."""
    return images.flatten(2).index_select(2, encoding.voxels)


def unpack(encoding: Encoding, packed: Tensor) -> Tensor:
    """Undo `pack`, with zeros outside the mask."""
    flat = packed.new_zeros((*packed.shape[:2], encoding.grid.size))
    return flat.index_copy_(2, encoding.voxels, packed).unflatten(2, encoding.grid.shape)


class _KernelTable:
    """The Toeplitz `kernels`, `(terms, *padded)`, arranged for look-up by pairs of voxels.

    `values[rows[i] - columns[j]]`, `(terms,)`, holds the kernels at the displacement r_i - r_j.
    """

    def __init__(self, encoding: Encoding, kernels: Tensor) -> None:
        padded = tuple(kernels.shape[1:])
        self.values = kernels.flatten(1).T.contiguous()
        self.columns = flat_index(encoding.positions, padded).int()
        centre = sum(size // 2 * math.prod(padded[axis + 1 :]) for axis, size in enumerate(padded))
        self.rows = self.columns + centre


def _offset_segmentation(encoding: Encoding, nodes: Tensor, table: _KernelTable) -> Segmentation:
    """Return the segmentation of the frames' offsets: its nodes σ, and its weights β at the `nodes` τ.

    A fit over the offsets' whole range is equally accurate for every pair of voxels. But most of a row's weight lies
    near the diagonal, where smooth offsets nearly cancel, and where they cancel a polynomial through Chebyshev points
    is exact. So the polynomial's error is estimated on a few rows, among them that of the voxel with the largest
    offset. The polynomial is taken if it meets the tolerance with fewer matrices than the full fit.
    """
    sampler = encoding.sampler
    pairs, bounds = encoding.pair_rectangles
    if not bounds.cycles(sampler.duration):
        return Segmentation(nodes[:1] * 0, torch.ones_like(nodes)[None])
    offsets = encoding.grouped(encoding.offsets).to(torch.complex64)
    count = len(encoding.voxels)
    # A drift of the whole frame's field cancels in every pair, so it does not make a voxel an outlier.
    outlying = squared_magnitude(offsets - 1j * offsets.imag.mean(2, keepdim=True)).amax(1).argmax(1, keepdim=True)
    evenly = torch.arange(1, 2 * _CHECKED_ROWS, 2, device=nodes.device) * count // (2 * _CHECKED_ROWS)
    rows = torch.cat([outlying, evenly.expand(encoding.groups, -1)], 1)

    # Over a readout of length T, n Chebyshev points leave an error of about 2 sizeⁿ / n!, where the size of a pair is
    # |conj d_i + d_j| T / 4 in its worst frame.
    row_offsets = offsets.take_along_dim(rows[:, None], 2)[..., None]
    squared_sums = (row_offsets.real + offsets.real[:, :, None]).square_()
    squared_sums = squared_sums + (row_offsets.imag - offsets.imag[:, :, None]).square_()
    sizes = squared_sums.amax(1).sqrt().double() * (sampler.duration / 4)
    # Each pair is weighted by the power of its kernels and of its coupling through the coils.
    weights = squared_magnitude(table.values).sum(1)[table.rows[rows][..., None] - table.columns].double()
    # Each voxel's coil maps are scaled to the same peak, since an image may be bright where its coils are weak.
    coil_maps = encoding.voxel_coil_maps
    directions = coil_maps / torch.view_as_real(coil_maps).abs().amax((1, 3))[:, None].clamp_min(_TINY_SINGLE)
    weights = weights * squared_magnitude(directions.take_along_dim(rows[:, None], 2).mH @ directions)
    weights = weights / weights.sum((1, 2), keepdim=True).clamp_min(_TINY_DOUBLE)
    squares = torch.stack([(weights * sizes ** (2 * terms)).sum((1, 2)).max() for terms in _POLYNOMIAL_TERMS]).tolist()
    errors = [2 * square**0.5 / math.factorial(terms) for terms, square in zip(_POLYNOMIAL_TERMS, squares)]
    terms = next((terms for terms, error in zip(_POLYNOMIAL_TERMS, errors) if error <= sampler.tolerance), None)
    if terms is None or terms >= bounds.estimate_terms(sampler.duration, sampler.tolerance):
        return sampler.offset_segmentation(pairs, bounds)

    # The weights are the Lagrange polynomials of the Chebyshev points, written as sums of cosines.
    start = sampler.times.min()
    degrees = torch.arange(terms, device=nodes.device, dtype=nodes.dtype)
    point_angles = (degrees + 0.5) * (math.pi / terms)
    node_angles = (2 * (nodes - start) / sampler.duration - 1).clamp(-1, 1).acos()
    betas = (2 * torch.cos(point_angles[:, None] * degrees) @ torch.cos(degrees[:, None] * node_angles) - 1) / terms
    return Segmentation(start + sampler.duration * (1 + point_angles.cos()) / 2, betas)


def _gram_matrices(encoding: Encoding, table: _KernelTable, spatial: Tensor, betas: Tensor) -> Hermitian:
    """Build the matrices G_p of every group, strip by strip.

    G_p[i, j] = (SᴴS)[i, j] Σ_l betas[p, l] conj(spatial[i, l]) kernels[l, r_i - r_j] spatial[j, l],
    where `spatial`, `(groups, voxels, terms)`, is exp(-τ_l z) for the mean rates and `betas` holds β_p(τ_l).
    """
    groups, count, terms = spatial.shape
    height = strip_height(encoding)
    left = (spatial.conj()[:, :, None] * betas).resolve_conj()
    coil_maps = encoding.voxel_coil_maps

    matrices = Hermitian(large_empty(spatial, groups * len(betas), Hermitian.length(count, height)), count, height)
    for start, stop, strip in matrices:
        displacements = table.rows[start:stop, None] - table.columns[start:]
        strip = strip.unflatten(0, (groups, -1))
        row_bytes = groups * (count - start) * terms * spatial.element_size()
        block_rows = max(_FEWEST_BLOCK_ROWS, encoding.workspace // 2 // row_bytes)
        coupling = coil_maps[..., start:stop].mH @ coil_maps[..., start:]
        for first in range(0, stop - start, block_rows):
            block = slice(first, first + block_rows)
            entries = functional.embedding(displacements[block], table.values)[None]
            entries = entries.mul_(spatial[:, None, start:]) if groups == 1 else entries * spatial[:, None, start:]
            mixed = left[:, start:stop][:, block] @ entries.mT
            torch.mul(mixed.transpose(1, 2), coupling[:, None, block], out=strip[:, :, block])
    return matrices
