"""A low-rank form of exp(-τ_m · ρ_r), for vectors τ of the samples and ρ of the voxels.

Time segmentation is the case τ = t and ρ = z. Further phase terms add their coefficients to τ and their basis functions
to ρ. The factors come from the singular vectors of a few rows and columns of that matrix. They are then checked at
every voxel, and the worst voxels join the columns until all meet the tolerance.
"""

from typing import NamedTuple

import torch
from scipy import linalg
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.precision import squared_magnitude

_FIRST_SIZE = 256  # rows and columns of the first fit
_GROWTH = 1.5  # of their number from one fit to the next
_LARGEST_SIZE = 3000  # a model that needs more has a rank at which the direct sum is faster
_PROBES = 128  # samples at which every voxel is checked
_FIT_SHARE = 0.6  # of the tolerance that the fitted columns may use; the voxels between them err a little more
_BLOCK = 2048  # samples or voxels that are computed at once


class LowRank(NamedTuple):
    """exp(-τ_m · ρ_r) ≈ Σ_l temporal[l, m] spatial[l, r]."""

    temporal: Tensor
    spatial: Tensor

    def shortened(self, tolerance: float) -> "LowRank":
        """The first terms: enough for the average voxel to meet `tolerance`, where the worst one needs all."""
        powers = _power(self.temporal.T) * _power(self.spatial.T)
        errors = powers.flip(0).cumsum(0).flip(0) / powers.sum()
        rank = max(1, int((errors > (_FIT_SHARE * tolerance) ** 2).sum()))
        return LowRank(self.temporal[:rank], self.spatial[:rank])


def low_rank(samples: Tensor, voxels: Tensor, tolerance: float, precision: torch.dtype) -> LowRank:
    """Fit the factors, such that no voxel's signal has a relative error above `tolerance`.

    Args:
        samples: τ, `(samples, features)`, float64.
        voxels: ρ, `(voxels, features)`, complex128.
        tolerance: of the root mean square over the samples.
        precision: the real type in which the fit is made.
    """
    generator = torch.Generator("cpu").manual_seed(0)

    def spread(count: int, total: int) -> Tensor:
        """A random index from each of `count` equal stretches; even steps could fall in step with the shots."""
        places = torch.arange(count, device="cpu") + torch.rand(count, generator=generator, device="cpu").double()
        return (places * (total / count)).long().clamp_max(total - 1).to(samples.device)

    hard_voxels = _extremes(torch.view_as_real(voxels).flatten(1))
    size = _FIRST_SIZE
    while size <= _LARGEST_SIZE:
        rows = torch.cat([_extremes(samples), spread(size, len(samples))]).unique()
        columns = torch.cat([hard_voxels, spread(size, len(voxels))]).unique()
        fit = _Fit(samples[rows], voxels[columns], _FIT_SHARE * tolerance, precision)
        probes = samples[spread(_PROBES, len(samples))]
        at_probes = fit.temporal(probes)
        spatial, errors = [], []
        for block in voxels.split(_BLOCK):
            spatial.append(fit.spatial(block))
            exact = _signals(probes, block, precision)
            errors.append(_power(at_probes.T @ spatial[-1] - exact) / _power(exact, floor=True))
        error = torch.cat(errors).sqrt()
        if error.max() <= tolerance:
            temporal = [fit.temporal(block) for block in samples.split(_BLOCK)]
            return LowRank(torch.cat(temporal, 1), torch.cat(spatial, 1))
        hard_voxels = torch.cat([hard_voxels, error.topk(min(size // 2, len(error))).indices])
        size = round(_GROWTH * size)
    raise InputError(
        "The phase terms and the field vary too much for a low-rank form; give phase_coefficients times phase_basis in "
        "cycles, put the linear terms into the trajectory, and mask out voxels where the maps are only noise."
    )


class _Fit:
    """The truncated singular value decomposition of some rows and columns, extended to any sample and voxel."""

    def __init__(self, samples: Tensor, voxels: Tensor, tolerance: float, precision: torch.dtype) -> None:
        self.voxels = voxels
        self.precision = precision
        matrix = _signals(samples, voxels, precision)
        scale = _power(matrix, floor=True).rsqrt()
        left, singular, right = torch.linalg.svd(matrix * scale, full_matrices=False)
        # Row l holds the squared error of each column if only the first l singular vectors are kept.
        errors = squared_magnitude(singular[:, None] * right).flip(0).cumsum(0).flip(0)
        rank = max(1, int((errors.amax(1) > tolerance**2).sum()))
        self.from_voxels = right[:rank].conj() * scale / singular[:rank, None]

        # A voxel's factors follow from its signal at a few samples, the nodes. Spare ones keep the error near the best.
        count = min(len(singular), 2 * rank + 2)
        pivots = linalg.qr(left[:, :count].T.resolve_conj().cpu().numpy(), mode="r", pivoting=True)[1][:count].tolist()
        self.nodes = samples[pivots]
        self.from_nodes = torch.linalg.inv(left[pivots, :count])[:rank]

    def temporal(self, samples: Tensor) -> Tensor:
        return self.from_voxels @ _signals(samples, self.voxels, self.precision).T

    def spatial(self, voxels: Tensor) -> Tensor:
        return self.from_nodes @ _signals(self.nodes, voxels, self.precision)


def _signals(samples: Tensor, voxels: Tensor, precision: torch.dtype) -> Tensor:
    """exp(-τ · ρ), `(samples, voxels)`, from real sines and cosines, which torch vectorises."""
    decay, angle = ((-samples @ part.T).to(precision) for part in (voxels.real, voxels.imag))
    magnitude = decay.exp()
    return torch.complex(magnitude * angle.cos(), magnitude * angle.sin())


def _power(signals: Tensor, *, floor: bool = False) -> Tensor:
    """Of each column. A divisor needs the `floor`, since a voxel may have decayed to nothing."""
    return squared_magnitude(signals).sum(0).clamp_min(1e-20 * floor)


def _extremes(features: Tensor) -> Tensor:
    """The rows that hold the least or the largest value of some column."""
    return torch.cat([features.argmin(0), features.argmax(0)])
