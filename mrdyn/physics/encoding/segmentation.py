"""Time segmentation: exp(-t z) ≈ Σ_l b_l(t) exp(-τ_l z), with as few terms as a tolerance allows.

The error is analytic in z, so over a rectangle of rates it peaks on the boundary. Fitting the boundary
alone bounds the error at every voxel, outliers included, and only the four corners leave the device.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from mrdyn.checks import InputError

_MAX_CYCLES = 500


class Rectangle(NamedTuple):
    """Bounds on rates z = R2* + i 2 pi f, in 1/s."""

    decay_low: float
    decay_high: float
    angular_low: float
    angular_high: float

    @staticmethod
    def around(rates: Tensor) -> "Rectangle":
        """The bounds of `rates`."""
        bounds = torch.stack([rates.real.min(), rates.real.max(), rates.imag.min(), rates.imag.max()]).tolist()
        return Rectangle(*_rounded_out(*bounds[:2]), *_rounded_out(*bounds[2:]))

    @staticmethod
    def around_pairs(*sets: Tensor) -> list["Rectangle"]:
        """The bounds of conj(z_i) + z_j over voxels i and j of one frame, for each set of `(frames, voxels)`."""
        ends = [(*rates.real.aminmax(), (rates.imag.amax(1) - rates.imag.amin(1)).max()) for rates in sets]
        return [
            Rectangle(*_rounded_out(2 * low, 2 * high), *_rounded_out(-spread, spread))
            for low, high, spread in torch.stack([end for three in ends for end in three]).view(-1, 3).tolist()
        ]

    def widened(self, step: float, duration: float) -> "Rectangle":
        """Rounded outwards to multiples of `step` cycles of phase, and `step` e-folds of decay, over `duration` (s)."""
        if not (step and duration):
            return self
        steps = (step / duration,) * 2 + (math.tau * step / duration,) * 2
        roundings = (math.floor, math.ceil) * 2
        return Rectangle(*(rounded(bound / size) * size for bound, size, rounded in zip(self, steps, roundings)))

    def cycles(self, duration: float) -> float:
        """The diagonal times `duration` (s), in cycles."""
        return math.hypot(self.decay_high - self.decay_low, self.angular_high - self.angular_low) * duration / math.tau

    def estimate_terms(self, duration: float, tolerance: float) -> int:
        """Roughly how many terms a fit over `duration` (s) needs, without making it."""
        size = math.tau * self.cycles(duration)
        if size < tolerance:
            return 1
        digits = -math.log10(tolerance)
        return math.ceil(size / math.tau + 1 + 0.62 * digits * size**0.27)


class Segmentation(NamedTuple):
    """`nodes` τ, `(terms,)` in s, and `weights` b, `(terms, samples)`; both in double precision."""

    nodes: Tensor
    weights: Tensor


def exponential(times: Tensor, rates: Tensor) -> Tensor:
    """exp(-times * rates), broadcast. Real sines and cosines are vectorised; the complex `exp` is not."""
    back = -times
    magnitude, angle = torch.exp(back * rates.real), back * rates.imag
    return torch.complex(magnitude * angle.cos(), magnitude * angle.sin())


def segment(times: Tensor, rectangle: Rectangle, tolerance: float) -> Segmentation:
    """Fit exp(-t z) at `times` (float64, s) for all z in `rectangle`.

    No sample errs by more than `tolerance` times the signal's root mean square over the readout.
    The weights are real if the rectangle is symmetric about the real axis.
    """
    distinct, inverse = np.unique(times.cpu().numpy(), return_inverse=True)
    start, duration = distinct[0], distinct[-1] - distinct[0]
    cycles = (rectangle.angular_high - rectangle.angular_low) * duration / (2 * math.pi)
    if max(cycles, (rectangle.decay_high - rectangle.decay_low) * duration / 10) > _MAX_CYCLES:
        raise InputError(
            f"The maps span {cycles:.0f} cycles of phase over the {duration:g} s readout; give the field in "
            "Hz, R2* in 1/s and times in s, and mask out voxels where the maps are only noise."
        )
    # Offsets from the first time and the slowest decay keep every entry within the unit disc.
    offsets = torch.from_numpy(distinct - start)
    rates = torch.from_numpy(_boundary(rectangle, duration) - rectangle.decay_low)
    rows = torch.from_numpy(_candidate_rows(distinct, len(rates)))
    is_symmetric = rectangle.angular_low == -rectangle.angular_high
    scale = exponential(offsets[rows, None], rates).abs().square().mean(0).rsqrt()

    def signals(at: Tensor) -> Tensor:
        values = exponential(at[:, None], rates) * scale
        return torch.cat([values.real, values.imag], dim=1) if is_symmetric else values

    nodes = offsets[rows][_choose_rows(signals(offsets[rows]), max(tolerance, 1e-13))]
    basis, triangle = torch.linalg.qr(signals(nodes).T)
    projected = torch.cat([signals(part) @ basis.conj() for part in offsets.split(4096)])
    weights = torch.linalg.solve_triangular(triangle, projected.T, upper=True)
    weights = weights * torch.exp((nodes[:, None] - offsets) * rectangle.decay_low)
    return Segmentation((nodes + start).to(times.device), weights[:, inverse].to(times.device))


def _rounded_out(low: float, high: float) -> tuple[float, float]:
    """Widen bounds by at most 1/32 each, so that slowly changing maps share a fit."""
    if high == low:
        return low, high
    step = 2.0 ** math.floor(math.log2((high - low) / 32))
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _chebyshev(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _boundary(rectangle: Rectangle, duration: float) -> np.ndarray:
    decays, angulars = (
        _chebyshev(low, high, 16 + math.ceil((high - low) * duration / 2))
        for low, high in (rectangle[:2], rectangle[2:])
    )
    edges = [decays + 1j * angular for angular in rectangle[2:]]
    return np.unique(np.concatenate(edges + [decay + 1j * angulars for decay in rectangle[:2]]))


def _candidate_rows(times: np.ndarray, count: int) -> np.ndarray:
    """Indices into sorted `times` that cover their span and, if there are gaps, each readout."""
    by_time = np.searchsorted(times, _chebyshev(times[0], times[-1], count + 16))
    by_index = np.linspace(0, len(times) - 1, count + 16).astype(int)
    return np.unique(np.clip(np.concatenate([by_time - 1, by_time, by_index]), 0, len(times) - 1))


def _choose_rows(matrix: Tensor, tolerance: float) -> Tensor:
    """The fewest rows whose span holds every row to within `tolerance`, entry by entry."""
    left, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
    fewest = max(1, int((singular > tolerance * math.sqrt(matrix.numel())).sum()))
    for count in range(fewest, len(singular) + 1):
        pivots = linalg.qr(left[:, :count].T.resolve_conj().numpy(), mode="r", pivoting=True)[1]
        rows = torch.from_numpy(np.sort(pivots[:count]).astype(np.int64))
        basis = torch.linalg.qr(matrix[rows].mH).Q
        if (matrix - matrix @ basis @ basis.mH).abs().max() <= tolerance:
            break
    return rows
