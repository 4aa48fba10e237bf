"""Time segmentation: exp(-t z) ≈ Σ_l b_l(t) exp(-τ_l z), with as few terms as a tolerance allows.

The error is analytic in z, so over a rectangle of rates it peaks on the boundary. A fit on the boundary alone
therefore bounds the error at every voxel, outliers included. The fit runs on the host, and of the maps it needs only
the rectangle's four bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from mrdyn.checks import InputError

_MAX_CYCLES = 500  # maps that span more cycles of phase over the readout are refused
_E_FOLDS_PER_CYCLE = 10  # in that limit, this many e-folds of decay count as one cycle
# Beyond one term a cycle and one more, a fit needs about scale * digits * radians ** power terms.
_EXTRA_TERMS_SCALE = 0.62
_EXTRA_TERMS_POWER = 0.27
_SMALLEST_TOLERANCE = 1e-13  # the smallest relative error that a fit aims at
_TIMES_PER_BLOCK = 4096  # sample times whose weights are computed at once
_ROUNDING_STEPS = 32  # a range of rates is rounded outwards in steps of at most its width over this number
_FEWEST_EDGE_POINTS = 16  # rates that are fitted on each edge of the rectangle, however short it is
_SPARE_CANDIDATES = 16  # each set of candidate nodes has this many more times than there are fitted rates


class Rectangle(NamedTuple):
    """Bounds on rates z = R2* + i 2 pi f: on the decay R2* in 1/s, and on the angular frequency 2 pi f in rad/s."""

    decay_low: float
    decay_high: float
    angular_low: float
    angular_high: float

    @staticmethod
    def around(rates: Tensor) -> "Rectangle":
        """Return the bounds of `rates`, rounded slightly outwards."""
        bounds = torch.stack([rates.real.min(), rates.real.max(), rates.imag.min(), rates.imag.max()]).tolist()
        return Rectangle(*_rounded_out(*bounds[:2]), *_rounded_out(*bounds[2:]))

    @staticmethod
    def around_pairs(*sets: Tensor) -> list["Rectangle"]:
        """Return the bounds of conj(z_i) + z_j over voxels i and j of one frame, for each set of `(frames, voxels)`."""
        ends: list[Tensor] = []
        for rates in sets:
            ends += rates.real.aminmax()
            ends.append((rates.imag.amax(1) - rates.imag.amin(1)).max())  # the widest spread within a frame
        return [
            Rectangle(*_rounded_out(2 * low, 2 * high), *_rounded_out(-spread, spread))
            for low, high, spread in torch.stack(ends).view(-1, 3).tolist()
        ]

    def widened(self, step: float, duration: float) -> "Rectangle":
        """Round outwards to multiples of `step` cycles of phase, and `step` e-folds of decay, over `duration` (s)."""
        if not (step and duration):
            return self
        decay_step = step / duration
        angular_step = math.tau * step / duration
        return Rectangle(
            math.floor(self.decay_low / decay_step) * decay_step,
            math.ceil(self.decay_high / decay_step) * decay_step,
            math.floor(self.angular_low / angular_step) * angular_step,
            math.ceil(self.angular_high / angular_step) * angular_step,
        )

    def cycles(self, duration: float) -> float:
        """Return the length of the rectangle's diagonal times `duration` (s), in cycles."""
        return math.hypot(self.decay_high - self.decay_low, self.angular_high - self.angular_low) * duration / math.tau

    def estimate_terms(self, duration: float, tolerance: float) -> int:
        """Estimate how many terms a fit over `duration` (s) needs, without making the fit."""
        radians = math.tau * self.cycles(duration)
        if radians < tolerance:
            return 1
        digits = -math.log10(tolerance)
        return math.ceil(radians / math.tau + 1 + _EXTRA_TERMS_SCALE * digits * radians**_EXTRA_TERMS_POWER)


class Segmentation(NamedTuple):
    """A time segmentation, in double precision.

    Attributes:
        nodes: the time τ of each segment, `(terms,)` in s.
        weights: b, the share of each segment in each sample, `(terms, samples)`.
    """

    nodes: Tensor
    weights: Tensor


def exponential(times: Tensor, rates: Tensor) -> Tensor:
    """Return exp(-times * rates), broadcast.

    It is made of real sines and cosines, which torch vectorises, unlike the complex `exp`.
    """
    negated = -times
    magnitude, angle = torch.exp(negated * rates.real), negated * rates.imag
    return torch.complex(magnitude * angle.cos(), magnitude * angle.sin())


def segment(times: Tensor, rectangle: Rectangle, tolerance: float) -> Segmentation:
    """Fit exp(-t z) at `times` (float64, s) for all z in `rectangle`.

    No sample errs by more than `tolerance` times the signal's root mean square over the readout.
    The weights are real if the rectangle is symmetric about the real axis.
    """
    distinct, inverse = np.unique(times.cpu().numpy(), return_inverse=True)
    start = distinct[0]
    duration = distinct[-1] - distinct[0]
    cycles = (rectangle.angular_high - rectangle.angular_low) * duration / (2 * math.pi)
    e_folds = (rectangle.decay_high - rectangle.decay_low) * duration
    if max(cycles, e_folds / _E_FOLDS_PER_CYCLE) > _MAX_CYCLES:
        raise InputError(
            f"The maps span {cycles:.0f} cycles of phase and {e_folds:.0f} e-folds of decay over the {duration:g} s "
            "readout; give the field in Hz, R2* in 1/s and times in s, and mask out voxels where the maps are "
            "only noise."
        )
    # Times count from the first sample and rates from the slowest decay, so that no exp(-t z) exceeds 1 in magnitude.
    offsets = torch.from_numpy(distinct - start)
    rates = torch.from_numpy(_boundary(rectangle, duration) - rectangle.decay_low)
    rows = torch.from_numpy(_candidate_rows(distinct, len(rates)))
    is_symmetric = rectangle.angular_low == -rectangle.angular_high
    scale = exponential(offsets[rows, None], rates).abs().square().mean(0).rsqrt()

    def signals(at: Tensor) -> Tensor:
        values = exponential(at[:, None], rates) * scale
        return torch.cat([values.real, values.imag], dim=1) if is_symmetric else values

    # The nodes are chosen among the sample times; the weights are then a least-squares fit at every sample.
    nodes = offsets[rows][_choose_rows(signals(offsets[rows]), max(tolerance, _SMALLEST_TOLERANCE))]
    basis, triangle = torch.linalg.qr(signals(nodes).T)
    projected = _at_all_times(lambda at: signals(at) @ basis.conj(), offsets, float(rates.abs().max()))
    weights = torch.linalg.solve_triangular(triangle, projected.T, upper=True)
    weights = weights * torch.exp((nodes[:, None] - offsets) * rectangle.decay_low)
    return Segmentation((nodes + start).to(times.device), weights[:, inverse].to(times.device))


def _at_all_times(function: Callable[[Tensor], Tensor], times: Tensor, fastest_rate: float) -> Tensor:
    """Evaluate sums of exponentials at sorted `times` from 0 up. A Chebyshev series gives them to rounding, faster."""
    radians = fastest_rate * float(times[-1]) / 2
    count = math.ceil(radians + 11 * radians ** (1 / 3)) + 8
    if len(times) < 4 * count:
        return torch.cat([function(part) for part in times.split(_TIMES_PER_BLOCK)])
    orders = torch.arange(count, dtype=times.dtype, device=times.device)
    angles = math.pi * (orders + 0.5) / count
    values = function(times[-1] * (1 + angles.cos()) / 2)
    real = torch.view_as_real(values).flatten(1) if values.is_complex() else values
    coefficients = (2 - (orders == 0).to(orders))[:, None] / count * (torch.outer(orders, angles).cos() @ real)
    all_angles = (2 * times / times[-1] - 1).clamp(-1, 1).acos()
    result = torch.cat([torch.outer(part, orders).cos() @ coefficients for part in all_angles.split(_TIMES_PER_BLOCK)])
    return torch.view_as_complex(result.unflatten(1, (-1, 2))) if values.is_complex() else result


def _rounded_out(low: float, high: float) -> tuple[float, float]:
    """Move each bound outwards by a small share of the range, so that slowly changing maps share a fit."""
    if high == low:
        return low, high
    step = 2.0 ** math.floor(math.log2((high - low) / _ROUNDING_STEPS))
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _chebyshev(low: float, high: float, count: int) -> np.ndarray:
    """Return `count` Chebyshev points from `low` to `high`, both included."""
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _boundary(rectangle: Rectangle, duration: float) -> np.ndarray:
    """Return complex rates along the four edges of `rectangle`; the longer the readout, the more of them."""
    decays, angulars = (
        _chebyshev(low, high, _FEWEST_EDGE_POINTS + math.ceil((high - low) * duration / 2))
        for low, high in (rectangle[:2], rectangle[2:])
    )
    edges = [decays + 1j * angular for angular in rectangle[2:]]
    return np.unique(np.concatenate(edges + [decay + 1j * angulars for decay in rectangle[:2]]))


def _candidate_rows(times: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the sorted `times` among which the nodes are chosen, for a fit of `count` rates.

    One set covers the span of the times. Another is even in the index, and so covers each readout if there are gaps.
    """
    by_time = np.searchsorted(times, _chebyshev(times[0], times[-1], count + _SPARE_CANDIDATES))
    by_index = np.linspace(0, len(times) - 1, count + _SPARE_CANDIDATES).astype(int)
    return np.unique(np.clip(np.concatenate([by_time - 1, by_time, by_index]), 0, len(times) - 1))


def _choose_rows(matrix: Tensor, tolerance: float) -> Tensor:
    """Return the indices of the fewest rows whose span holds every row to within `tolerance`, entry by entry."""
    left, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
    fewest = max(1, int((singular > tolerance * math.sqrt(matrix.numel())).sum()))
    for count in range(fewest, len(singular) + 1):
        pivots = linalg.qr(left[:, :count].T.resolve_conj().numpy(), mode="r", pivoting=True)[1]
        rows = torch.from_numpy(np.sort(pivots[:count]).astype(np.int64))
        basis = torch.linalg.qr(matrix[rows].mH).Q
        if (matrix - matrix @ basis @ basis.mH).abs().max() <= tolerance:
            break
    return rows
