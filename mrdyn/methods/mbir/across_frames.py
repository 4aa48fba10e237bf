"""Reconstruct a series with penalties across its frames, in units that do not depend on the data's scale."""

import math

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.physics.operator import FieldCorrectedNufft, mean_diagonal
from mrdyn.solvers.least_squares import data_term
from mrdyn.solvers.penalties import Penalty
from mrdyn.solvers.regularization import Regularization
from mrdyn.solvers.solution import Solution
from mrdyn.solvers.temporal import LowRank, TemporalSmoothness

_ROUGH = Regularization(weight=0.05, tolerance=3e-3)
_PHASE_WIDTH = 0.012  # m; wide enough to average out each frame's aliasing, and narrow against breathing's pattern


def solve_together(
    within: Regularization,
    operator: FieldCorrectedNufft,
    kspace: Tensor,
    intensity_scale: Tensor,
    temporal_weight: float,
    low_rank_weight: float,
) -> Solution:
    """Reconstruct images `(frames, *grid.shape)`, with `within` as each frame's own penalty.

    Breathing turns the phase of the whole image, which is no roughness in time. So each frame's smooth phase is
    measured on a first, frame-by-frame solve, and left out of the penalties.
    """
    grid, diagonal = operator.grid, mean_diagonal(operator)
    with torch.no_grad():
        rough = _ROUGH.solve(operator, kspace / intensity_scale).value
        phase = torch.zeros_like(rough.real)
        for _ in range(2):
            mean = (rough * torch.exp(-1j * phase)).mean(0)
            phase = blur(rough * mean.conj(), _PHASE_WIDTH / max(grid.voxel_size), grid.ndim).angle()
        start = intensity_scale * mean * torch.exp(1j * phase)
    parts: list[Penalty] = [TemporalSmoothness(temporal_weight * diagonal, phase=phase)] if temporal_weight else []
    if low_rank_weight:
        parts.append(LowRank(low_rank_weight * diagonal * intensity_scale * math.sqrt(grid.size), phase=phase))
    return within.minimise(data_term(operator, kspace), intensity_scale, start, sum(parts[1:], parts[0]))
