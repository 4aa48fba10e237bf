"""Find the CAIPI pattern of a multiband scan from its data: the right one lets the coil maps explain them best.

Line l of band b has the phase 2π · shift · b · l, times a phase that is common to all bands. The common one is linear
in l if some band, or the middle of the set, is left unshifted. If the scanner has not corrected for where the set lies
along the blips' axis, it is any function that repeats with the blips.
"""

import math
import statistics
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.ghosts import ghost_of_products
from mrdyn.calibration.multiband.columns import ColumnSense, LineReadout, SetMaps

_LONGEST_PERIOD = 8  # lines after which the blips repeat
SHIFTS = sorted({Fraction(step, period) for period in range(1, _LONGEST_PERIOD + 1) for step in range(period)})
_SEARCHED_COLUMNS = 8
_FINALISTS = 3
_BY_CHANCE = 40.0  # three standard errors, if half of the samples' degrees of freedom are left in the residual
_CLEARLY_BETTER = 0.85  # a ratio of costs; shifts differ by less if the data hold only one band, or another head
_FREE_PHASE_GAIN = 0.8  # a common phase that is not linear must leave at most this share of the best linear one's cost
_FREE_PHASE_STEPS = 30
_SAME_COST = 1.001


class CommonPhase(NamedTuple):
    """Each line's `phasors` that all bands share, the `ghost` that remains, `(2,)`, and the `cost` that they leave."""

    phasors: Tensor
    ghost: Tensor
    cost: float


class Ranking(NamedTuple):
    """The `best` and `second` of some shifts, whether the best `is_clear`, and those that fit `poorly` beside it."""

    best: Fraction
    second: Fraction
    is_clear: bool
    poorly: list[Fraction]


def band_phases(shift: Fraction, bands: int, readout: LineReadout) -> Tensor:
    """The phasor of each band and line, `(bands, lines)`."""
    numbers = readout.numbers
    cycles = float(shift) * torch.arange(bands, device=numbers.device, dtype=torch.float64)[:, None] * numbers
    return torch.exp(2j * math.pi * cycles)


def rank_shifts(shifts: list[Fraction], readout: LineReadout, maps: SetMaps, bands: int, hybrid: Tensor) -> Ranking:
    """Try all `shifts` on a few columns of one frame, `(coils, lines, columns)`, and the best of them on all."""
    power = hybrid.abs().square().sum((0, 1))
    strong = (power >= 0.1 * power.max()).nonzero().flatten()
    few = strong[torch.linspace(0, len(strong) - 1, _SEARCHED_COLUMNS, device=strong.device).long().unique()]

    def cost(shift: Fraction, columns: Tensor) -> float:
        model = ColumnSense(readout, maps.of_columns(columns), band_phases(shift, bands, readout))
        classes = _LineClasses(model, readout, hybrid[..., columns], 2 * shift.denominator)
        return min(float(classes.linear_costs.min()), classes.free_phasors()[1] / _FREE_PHASE_GAIN)

    rough = {shift: cost(shift, few) for shift in shifts}
    fine = {shift: cost(shift, strong) for shift in sorted(rough, key=rough.__getitem__)[:_FINALISTS]}
    best, second = sorted(fine, key=fine.__getitem__)[:2]
    # Noise alone makes two near models differ by about the cost over the number of samples.
    is_significant = (fine[second] - fine[best]) * hybrid[..., strong].numel() > _BY_CHANCE * fine[best]
    matters = rough[best] < _CLEARLY_BETTER * statistics.median(rough.values())
    poor = [shift for shift in shifts if _CLEARLY_BETTER * rough[shift] > rough[best]]
    return Ranking(best, second, is_significant and matters, poor)


def common_phase(model: ColumnSense, readout: LineReadout, hybrid: Tensor, shift: Fraction | None) -> CommonPhase:
    """Fit what the bands share to one frame, `(coils, lines, columns)`. Without a `shift`, that is only the ghost."""
    classes = _LineClasses(model, readout, hybrid, 1 if shift is None else 2 * shift.denominator)
    least = float(classes.linear_costs.min())
    phasors, cost = classes.free_phasors()
    if cost < _FREE_PHASE_GAIN * least:
        return CommonPhase(classes.by_line(phasors), classes.ghost(phasors), cost)
    # Half a turn between neighbouring lines can as well be the ghost's, and the smaller ghost is the likelier.
    fits = [
        CommonPhase(classes.by_line(phasors), classes.ghost(phasors), least)
        for phasors, cost in zip(classes.linear_phasors, classes.linear_costs.tolist())
        if cost <= _SAME_COST * least or cost == least
    ]
    return max(fits, key=lambda fit: math.cos(float(fit.ghost[1])))


class _LineClasses:
    """The lines of one frame, in classes by their polarity and their place within a `period`.

    What the model leaves is then a small quadratic form in the classes' phasors, so trying a common phase is cheap.
    """

    def __init__(self, model: ColumnSense, readout: LineReadout, hybrid: Tensor, period: int) -> None:
        self.readout = readout
        labels, self.of_line = (2 * (readout.numbers % period) + (readout.lines.polarity < 0)).unique(
            return_inverse=True
        )
        self.is_reversed = labels % 2 == 1
        self.centre = int(self.of_line[readout.numbers == 0])
        members = self.of_line == torch.arange(len(labels), device=labels.device)[:, None]
        self.forms = model.unexplained(hybrid * members[:, None, :, None])
        slopes = torch.arange(period, device=labels.device, dtype=torch.float64) / period
        self.linear_phasors = torch.exp(2j * math.pi * slopes[:, None] * (labels // 2))
        # Each column gets the ghost that suits it, since that may not be known yet.
        own, cross = self._terms(self.linear_phasors)
        self.linear_costs = (own - 2 * cross.abs()).sum(1)

    def free_phasors(self) -> tuple[Tensor, float]:
        """The phasors of the classes that leave the least, by coordinate descent, and that cost."""
        form = self.forms.sum(0)
        scale = form.diagonal().real.clamp_min(1e-300).rsqrt()
        undoing = torch.linalg.eigh(form * scale * scale[:, None]).eigenvectors[:, 0].sgn()
        others = form - form.diagonal().diag_embed()
        for step in range(_FREE_PHASE_STEPS * len(form) if len(form) > 1 else 0):
            undoing[step % len(form)] = -(others[step % len(form)] @ undoing + 1e-300).sgn()
        return undoing.conj() * undoing[self.centre], float((undoing.conj() @ form @ undoing).real)

    def by_line(self, phasors: Tensor) -> Tensor:
        """The `phasors` of the classes, for each line."""
        return phasors[self.of_line]

    def ghost(self, phasors: Tensor) -> Tensor:
        """The ghost, `(2,)`, that remains under these `phasors` of the classes."""
        products = -self._terms(phasors[None])[1].conj()
        if not products.any():
            return products.real.new_zeros(2)
        return ghost_of_products(self.readout.grid, self.readout.readout.k, self.readout.lines, products)[0]

    def _terms(self, phasors: Tensor) -> tuple[Tensor, Tensor]:
        """The cost within the two polarities, and the term between them, each `(trials, columns)`."""
        forward, backward = phasors * ~self.is_reversed, phasors * self.is_reversed

        def between(left: Tensor, right: Tensor) -> Tensor:
            return torch.einsum("ti,xij,tj->tx", left, self.forms, right.conj())

        return (between(forward, forward) + between(backward, backward)).real, between(forward, backward)
