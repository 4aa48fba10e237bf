"""The covariance of k-space when voxels fluctuate independently: K = F diag(v) Fᴴ."""

import math

import torch
from torch import Tensor

from mrdyn.physics.encoding.segmentation import Rectangle, segment
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.trajectory import Trajectory

_PAIRS_AT_ONCE = 2**21  # pairs of samples in one block of K, which bounds the memory
_TIME_DECIMALS = 13  # times in s are rounded to this many decimals, so that equal ones compare equal
_SINGLE_PRECISION_TOLERANCE = 1e-4  # any tighter tolerance is computed in double precision


def signal_covariance(operator: FieldCorrectedNufft, variance: Tensor, tolerance: float) -> Tensor:
    """Compute K, `(coils * samples, coils * samples)`, to `tolerance`, for the voxels' `variance` v, `grid.shape`.

    K[(c, m), (d, n)] is the signal of v s_c conj(s_d) exp(-(t_m + t_n) R2*) at k_m - k_n and t_m - t_n,
    so the operator itself computes it, on a trajectory of differences.
    """
    grid = operator.grid
    coils = operator.coils
    k = operator.k.to(variance.device).double()
    times = operator.times.to(variance.device).double()
    count = len(times)
    dtype = torch.complex64 if tolerance >= _SINGLE_PRECISION_TOLERANCE else torch.complex128
    image = variance.to(dtype) / math.sqrt(grid.size)
    maps = image.new_ones((1, *grid.shape)) if operator.coil_maps is None else operator.coil_maps.to(image)
    pair_maps = (maps[:, None] * maps.conj()).flatten(0, 1)
    covariance = image.new_empty((coils, count, coils, count))
    start = 0
    while start < count:
        # Only the upper triangle is computed; K is Hermitian.
        rows = slice(start, start + max(1, min(_PAIRS_AT_ONCE // (count - start), max(256, count // 8))))
        # Rounding lets equal lags share one entry of the time segmentation.
        lags = (times[rows, None] - times[start:]).flatten().round(decimals=_TIME_DECIMALS)
        if operator.field_map is None:
            lags = 0 * lags  # without off-resonance the lag has no effect, so all pairs may share one entry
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
            # The decay depends on the sum of the two times, not on their lag, so it has a time segmentation of its own.
            r2star = operator.r2star.to(image)
            # Voxels without variance must not widen the range of rates that the segments cover.
            r2star = torch.where(variance > 0, r2star, r2star[variance > 0][0])
            time_sums = (times[rows, None] + times[start:]).flatten().round(decimals=_TIME_DECIMALS)
            segments = zip(*segment(time_sums, Rectangle.around(r2star), tolerance))
            signals = (weights * pairs(image * torch.exp(-node * r2star)) for node, weights in segments)
            block = sum(signals, 0 * lags).to(image.dtype)
        block = block.reshape(coils, coils, -1, count - start).transpose(1, 2)
        covariance[:, start:, :, rows] = block.permute(2, 3, 0, 1).conj()
        covariance[:, rows, :, start:] = block
        start = rows.stop
    return covariance.reshape(coils * count, -1)
