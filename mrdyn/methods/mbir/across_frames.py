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

_ROUGH_SOLVER = Regularization(weight=0.05, tolerance=3e-3)
# The blur on each frame's phase is wide enough to average out aliasing, yet narrower than the pattern of breathing.
_PHASE_WIDTH = 0.012  # m, the Gaussian's standard deviation


def solve_together(
    within: Regularization,
    operator: FieldCorrectedNufft,
    kspace: Tensor,
    intensity_scale: Tensor,
    temporal_weight: float,
    low_rank_weight: float,
) -> Solution:
    """Reconstruct all frames, `(frames, *grid.shape)`, in one solve, with `within` as each frame's spatial penalty.

    `temporal_weight` weights smoothness in time, and `low_rank_weight` a low rank across frames. At least one of them
    must not be zero.

    Breathing changes the phase of the whole image, which should not count as roughness in time. So each frame's smooth
    phase is measured on a first, frame-by-frame solve, and left out of the penalties.
    """
    grid = operator.grid
    diagonal = mean_diagonal(operator)
    with torch.no_grad():
        rough = _ROUGH_SOLVER.solve(operator, kspace / intensity_scale).value
        phase = torch.zeros_like(rough.real)
        # The phase is measured against the mean image, which is formed again once the frames are aligned in phase.
        for _ in range(2):
            mean = (rough * torch.exp(-1j * phase)).mean(0)
            phase = blur(rough * mean.conj(), _PHASE_WIDTH / max(grid.voxel_size), grid.ndim).angle()
        start = intensity_scale * mean * torch.exp(1j * phase)
    penalties: list[Penalty] = []
    if temporal_weight:
        penalties.append(TemporalSmoothness(temporal_weight * diagonal, phase=phase))
    if low_rank_weight:
        penalties.append(LowRank(low_rank_weight * diagonal * intensity_scale * math.sqrt(grid.size), phase=phase))
    return within.minimise(data_term(operator, kspace), intensity_scale, start, sum(penalties[1:], penalties[0]))
