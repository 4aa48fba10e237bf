"""The normal operator as dense Gram matrices over the mask.

AᴴWA = (EᴴWE) ∘ (SᴴS) entry by entry, so coils cost nothing once it is built. EᴴWE is gathered from the
Toeplitz kernels. Frames whose rates lie d away from the mean share a few matrices G_p, because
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

_ROWS, _FEW_TERMS = 11, range(1, 6)


class DenseNormal:
    """AᴴWA by matrix products, for sample weights W, `(samples,)`. `matrices` holds each group's in turn."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        sampler = encoding.sampler
        nodes, weights = sampler.segmentation(encoding.pair_rectangles[0])
        table = _Table(encoding, point_spread(encoding, weights * sample_weights))
        offset_nodes, mixing = _offset_segmentation(encoding, nodes, table)
        self.terms = len(mixing)
        factors = encoding.grouped(SpatialFactors(offset_nodes, encoding.offsets, sampler)[:, :])
        self.offsets = factors.transpose(1, 2).contiguous()[:, :, :, None]  # `(groups, terms, frames, 1, voxels)`
        spatial = exponential(nodes, encoding.mean_rates[..., None]).to(sampler.dtype)
        self.matrices = _gram_matrices(encoding, table, spatial, mixing.to(sampler.dtype))

    def mean_matrices(self) -> Hermitian:
        """A new copy of the Gram matrix of each group's mean rates."""
        parts = self.matrices.entries.unflatten(0, (-1, self.terms))
        entries = large_empty(parts, len(parts), parts.shape[2])
        torch.sum(torch.view_as_real(parts), 1, out=torch.view_as_real(entries))
        return Hermitian(entries, self.matrices.size, self.matrices.height)

    def __call__(self, images: Tensor) -> Tensor:
        """Apply to `(frames, copies, *grid.shape)`."""
        rows = self.encoding.grouped(pack(self.encoding, images))[:, None] * self.offsets
        products = self.matrices.times(rows.flatten(0, 1).flatten(1, 2)).view(rows.shape)
        return unpack(self.encoding, products.mul_(self.offsets.conj()).sum(1).flatten(0, 1))


def strip_height(encoding: Encoding) -> int:
    """Of the `Hermitian` matrices over its voxels."""
    return encoding.sampler.sizes.strip_height


def pack(encoding: Encoding, images: Tensor) -> Tensor:
    """The voxels in the mask: `(frames, copies, *grid.shape)` to `(frames, copies, voxels)`."""
    return images.flatten(2).index_select(2, encoding.voxels)


def unpack(encoding: Encoding, packed: Tensor) -> Tensor:
    """The inverse of `pack`, with zeros outside the mask."""
    flat = packed.new_zeros((*packed.shape[:2], encoding.grid.size))
    return flat.index_copy_(2, encoding.voxels, packed).unflatten(2, encoding.grid.shape)


class _Table:
    """`kernels`, `(terms, *padded)`, such that those between voxels i and j are `values[rows[i] - columns[j]]`."""

    def __init__(self, encoding: Encoding, kernels: Tensor) -> None:
        padded, self.values = tuple(kernels.shape[1:]), kernels.flatten(1).T.contiguous()
        self.columns = flat_index(encoding.positions, padded).int()
        self.rows = self.columns + sum(size // 2 * math.prod(padded[axis + 1 :]) for axis, size in enumerate(padded))


def _offset_segmentation(encoding: Encoding, nodes: Tensor, table: _Table) -> Segmentation:
    """The σ and β of the frames' offsets, at the `nodes` τ.

    A fit over their whole range serves every pair of voxels alike. But most of a row lies near the diagonal, where
    smooth offsets nearly cancel, and a polynomial through Chebyshev's points is exact there. So if that is within the
    tolerance on some rows, the most outlying voxel's among them, fewer matrices do.
    """
    sampler, (pairs, bounds) = encoding.sampler, encoding.pair_rectangles
    if not bounds.cycles(sampler.duration):
        return Segmentation(nodes[:1] * 0, torch.ones_like(nodes)[None])
    offsets, count = encoding.grouped(encoding.offsets).to(torch.complex64), len(encoding.voxels)
    # What a whole frame's field has drifted by cancels in every pair.
    outlying = squared_magnitude(offsets - 1j * offsets.imag.mean(2, keepdim=True)).amax(1).argmax(1, keepdim=True)
    evenly = torch.arange(1, 2 * _ROWS, 2, device=nodes.device) * count // (2 * _ROWS)
    rows = torch.cat([outlying, evenly.expand(encoding.groups, -1)], 1)
    own, coil_maps = offsets.take_along_dim(rows[:, None], 2)[..., None], encoding.voxel_coil_maps
    sums = (own.real + offsets.real[:, :, None]).square_() + (own.imag - offsets.imag[:, :, None]).square_()
    sizes = sums.amax(1).sqrt().double() * (sampler.duration / 4)
    weights = squared_magnitude(table.values).sum(1)[table.rows[rows][..., None] - table.columns].double()
    # As unit vectors, since an image may be bright where its coils are weak.
    directions = coil_maps / torch.view_as_real(coil_maps).abs().amax((1, 3))[:, None].clamp_min(1e-30)
    weights = weights * squared_magnitude(directions.take_along_dim(rows[:, None], 2).mH @ directions)
    weights = weights / weights.sum((1, 2), keepdim=True).clamp_min(1e-300)
    squares = torch.stack([(weights * sizes ** (2 * terms)).sum((1, 2)).max() for terms in _FEW_TERMS]).tolist()
    errors = [2 * square**0.5 / math.factorial(terms) for terms, square in zip(_FEW_TERMS, squares)]
    terms = next((terms for terms, error in zip(_FEW_TERMS, errors) if error <= sampler.tolerance), None)
    if terms is None or terms >= bounds.estimate_terms(sampler.duration, sampler.tolerance):
        return sampler.offset_segmentation(pairs, bounds)
    start, angles = sampler.times.min(), torch.arange(terms, device=nodes.device, dtype=nodes.dtype)
    points = (angles + 0.5) * (math.pi / terms)
    places = (2 * (nodes - start) / sampler.duration - 1).clamp(-1, 1).acos()
    mixing = (2 * torch.cos(points[:, None] * angles) @ torch.cos(angles[:, None] * places) - 1) / terms
    return Segmentation(start + sampler.duration * (1 + points.cos()) / 2, mixing)


def _gram_matrices(encoding: Encoding, table: _Table, spatial: Tensor, mixing: Tensor) -> Hermitian:
    """G_p[i, j] = (SᴴS)[i, j] Σ_l mixing[p, l] conj(spatial[i, l]) kernels[l, r_i - r_j] spatial[j, l]."""
    (groups, count, terms), height = spatial.shape, strip_height(encoding)
    left = (spatial.conj()[:, :, None] * mixing).resolve_conj()
    coil_maps = encoding.voxel_coil_maps

    matrices = Hermitian(large_empty(spatial, groups * len(mixing), Hermitian.length(count, height)), count, height)
    for start, stop, strip in matrices:
        offsets, strip = table.rows[start:stop, None] - table.columns[start:], strip.unflatten(0, (groups, -1))
        at_once = max(4, encoding.sampler.workspace // 2 // (groups * (count - start) * terms * spatial.element_size()))
        coupling = coil_maps[..., start:stop].mH @ coil_maps[..., start:]
        for first in range(0, stop - start, at_once):
            block = slice(first, first + at_once)
            entries = functional.embedding(offsets[block], table.values)[None]
            entries = entries.mul_(spatial[:, None, start:]) if groups == 1 else entries * spatial[:, None, start:]
            mixed = left[:, start:stop][:, block] @ entries.mT
            torch.mul(mixed.transpose(1, 2), coupling[:, None, block], out=strip[:, :, block])
    return matrices
