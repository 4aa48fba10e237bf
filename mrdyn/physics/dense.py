"""The normal operator as dense Gram matrices over the mask.

AᴴWA = (EᴴWE) ∘ (SᴴS) entry by entry, so coils cost nothing once it is built. EᴴWE is gathered from the
Toeplitz kernels. Frames whose rates lie d away from the mean share a few matrices G_p, because
exp(-τ (conj d_i + d_j)) ≈ Σ_p β_p(τ) exp(-σ_p conj d_i) exp(-σ_p d_j).
"""

import torch
from torch import Tensor

from mrdyn.physics.encoding import Encoding, SpatialFactors, flat_index
from mrdyn.physics.segmentation import Rectangle, exponential, segment
from mrdyn.physics.toeplitz import point_spread


class DenseNormal:
    """AᴴWA by matrix products, for sample weights W, `(samples,)`."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        sampler, rates = encoding.sampler, encoding.voxel_rates
        nodes, weights = sampler.segmentation(Rectangle.around_pairs(rates))
        mean = rates.mean(0)
        offset_nodes, mixing = segment(nodes, Rectangle.around_pairs(rates - mean), sampler.tolerance)
        self.offsets = SpatialFactors(offset_nodes, rates - mean, sampler.dtype)
        self.matrices = _gram_matrices(
            encoding,
            kernels=point_spread(encoding, weights * sample_weights),
            spatial=exponential(nodes, mean[:, None]).to(sampler.dtype),
            mixing=mixing.to(sampler.dtype),
        )

    def mean_matrix(self) -> Tensor:
        """A new copy of the Gram matrix of the mean rates, `(voxels, voxels)`."""
        return self.matrices.sum(0) if len(self.matrices) > 1 else self.matrices[0].clone()

    def __call__(self, images: Tensor) -> Tensor:
        """Apply to `(frames, copies, *grid.shape)`."""
        packed = pack(self.encoding, images)
        result = torch.zeros_like(packed)
        for term, matrix in enumerate(self.matrices):
            offsets = self.offsets[:, term : term + 1]
            result.addcmul_((packed * offsets) @ matrix.T, offsets.conj())
        return unpack(self.encoding, result)


def pack(encoding: Encoding, images: Tensor) -> Tensor:
    """The voxels in the mask: `(frames, copies, *grid.shape)` to `(frames, copies, voxels)`."""
    return images.flatten(2).index_select(2, encoding.voxels)


def unpack(encoding: Encoding, packed: Tensor) -> Tensor:
    """The inverse of `pack`, with zeros outside the mask."""
    flat = packed.new_zeros((*packed.shape[:2], encoding.grid.size))
    return flat.index_copy_(2, encoding.voxels, packed).unflatten(2, encoding.grid.shape)


def _gram_matrices(encoding: Encoding, kernels: Tensor, spatial: Tensor, mixing: Tensor) -> Tensor:
    """G_p[i, j] = (SᴴS)[i, j] Σ_l mixing[p, l] conj(spatial[i, l]) kernels[l, r_i - r_j] spatial[j, l]."""
    padded, (count, terms) = tuple(kernels.shape[1:]), spatial.shape
    table = kernels.flatten(1).T.contiguous()
    columns = flat_index(encoding.positions, padded)
    rows = flat_index(encoding.positions + columns.new_tensor([size // 2 for size in padded]), padded)
    left = (spatial.conj()[:, None] * mixing).resolve_conj()
    coil_maps = encoding.voxel_coil_maps

    matrices = table.new_empty((len(mixing), count, count))
    height = max(8, encoding.sampler.workspace // (count * terms * table.element_size()))
    for start in range(0, count, height):
        # Only the upper triangle is computed; the matrices are Hermitian.
        block, right = slice(start, start + height), slice(start, None)
        offsets = rows[block, None] - columns[right]
        entries = table.index_select(0, offsets.flatten()).unflatten(0, offsets.shape).mul_(spatial[right])
        entries = (left[block] @ entries.mT).transpose(0, 1) * (coil_maps[:, block].mH @ coil_maps[:, right])
        matrices[:, right, block] = entries.mH
        matrices[:, block, right] = entries
    return matrices
