"""The covariance of k-space when voxels fluctuate independently: K = F diag(v) Fᴴ."""

import math

import torch
from torch import Tensor

from mrdyn.physics.encoding.segmentation import Rectangle, segment
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.trajectory import Trajectory

_PAIRS_AT_ONCE = 2**21


def signal_covariance(operator: FieldCorrectedNufft, variance: Tensor, tolerance: float) -> Tensor:
    """K, `(coils * samples, coils * samples)` to `tolerance`, for `variance` v, `grid.shape`.

    K[(c, m), (d, n)] is the signal of v s_c conj(s_d) exp(-(t_m + t_n) R2*) at k_m - k_n and t_m - t_n,
    so the operator itself computes it, on a trajectory of differences.
    """
    grid, device, coils = operator.grid, variance.device, operator.coils
    k, times, count = operator.k.to(device).double(), operator.times.to(device).double(), len(operator.times)
    image = variance.to(torch.complex64 if tolerance >= 1e-4 else torch.complex128) / math.sqrt(grid.size)
    maps = image.new_ones((1, *grid.shape)) if operator.coil_maps is None else operator.coil_maps.to(image)
    pair_maps = (maps[:, None] * maps.conj()).flatten(0, 1)
    covariance = image.new_empty((coils, count, coils, count))
    start = 0
    while start < count:
        # Only the upper triangle is computed; K is Hermitian.
        rows = slice(start, start + max(1, min(_PAIRS_AT_ONCE // (count - start), max(256, count // 8))))
        # Rounding lets equal lags share one entry of the time segmentation, and without a field all may.
        lags = (times[rows, None] - times[start:]).flatten().round(decimals=13) * (operator.field_map is not None)
        pairs = FieldCorrectedNufft(
            grid,
            Trajectory((k[rows, None] - k[start:]).flatten(0, 1), lags),
            field_map=operator.field_map,
            coil_maps=pair_maps,
            mask=variance > 0,
            tolerance=tolerance,
            backend="finufft",
        )
        if operator.r2star is None:
            block = pairs(image)
        else:
            r2star = operator.r2star.to(image)
            r2star = torch.where(variance > 0, r2star, r2star[variance > 0][0])
            sums = (times[rows, None] + times[start:]).flatten().round(decimals=13)
            terms = zip(*segment(sums, Rectangle.around(r2star), tolerance))
            block = sum((weights * pairs(image * torch.exp(-node * r2star)) for node, weights in terms), 0 * lags).to(
                image.dtype
            )
        block = block.reshape(coils, coils, -1, count - start).transpose(1, 2)
        covariance[:, start:, :, rows] = block.permute(2, 3, 0, 1).conj()
        covariance[:, rows, :, start:] = block
        start = rows.stop
    return covariance.reshape(coils * count, -1)
