"""Whether a reconstruction explains its data. It is a net for faults that no reader can see."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Result, Results

# A measured spiral with a good image and an uncalibrated trajectory leaves 25 %; Cartesian scans leave under 8 %.
_MOST_UNEXPLAINED, _MOST_STRAY = 0.3, 0.2
_STRETCHES = 8
_BRIGHT = 0.15  # of the typical magnitude
_LEAST_SIGNAL = 0.2  # of the strongest slice's; what is weaker lies outside the object


@torch.no_grad()
def misfit(measured: Tensor, modelled: Tensor, images: Tensor | None = None) -> Tensor:
    """Three numbers for the worst of some frames, `(frames, coils, samples)`, and their `(frames, *grid.shape)`.

    They are the share of the data that neither the model nor noise explains; the share of two opposite
    sides of the field of view that is bright; and the size of the data above its noise.
    """
    scale = measured.abs().max().clamp_min(1e-30)
    power, left = (squared_magnitude(part / scale).double() for part in (measured, measured - modelled))
    # The quietest stretch of the data or of the residual is noise; a noise scan may have another bandwidth.
    length = max(1, left.shape[2] // _STRETCHES)
    noise = torch.cat([part.unfold(2, length, length) for part in (power, left)], 2).median(3).values.amin(
        2
    ) / math.log(2)
    chance = noise.sum(1) * left.shape[2] * (1.2 + 5 / math.sqrt(length))
    signal = (power.sum((1, 2)) - chance).clamp_min(0)
    unexplained = ((left.sum((1, 2)) - chance).clamp_min(0) / power.sum((1, 2)).clamp_min(1e-30)).sqrt()
    stray = torch.zeros_like(signal)
    if images is not None:
        magnitude = images.abs().flatten(1)
        level = typical(magnitude, 1)
        floor = torch.maximum(_BRIGHT * level, 3 * level * (chance / signal.clamp_min(1e-30)).sqrt()[:, None])
        bright = (magnitude > floor).reshape(images.shape)
        # A neck reaches one side. What wraps round, as ghosts and folding do, reaches the opposite one too.
        sides = [[bright.select(axis, end).flatten(1).double().mean(1) for end in (0, -1)] for axis in (1, 2)]
        stray = torch.maximum(*(torch.minimum(*pair) for pair in sides))
    return torch.stack([unexplained.max(), stray.max(), signal.max().sqrt() * scale])


def review_misfit(results: Results, kind: type[Result], get: Callable[[Result], Tensor], causes: str) -> Remarks:
    """Warn of the slices that the model does not explain.

    Args:
        results: of a run.
        kind: the result that holds each block's `misfit`.
        get: takes the misfit from it.
        causes: the likely ones, in words.
    """
    slices = results.good_slices()
    worst = [torch.stack([get(result) for _, result in results.stream(kind, index)]).amax(0) for index in slices]
    unexplained, stray, signal = torch.stack(worst).T
    warnings = []
    for values, limit, words in (
        (unexplained, _MOST_UNEXPLAINED, "up to {:.0%} of the signal is left unexplained, beyond the noise"),
        (stray, _MOST_STRAY, "strong signal lies on up to {:.0%} of two opposite sides of the field of view"),
    ):
        is_amiss = (values > limit) & (signal > _LEAST_SIGNAL * signal.max())
        if is_amiss.any():
            listed = ", ".join(str(slices[place]) for place in is_amiss.nonzero().flatten().tolist())
            finding = words.format(float(values[is_amiss].max()))
            warnings.append(f"The data do not fit the model in slice(s) {listed}: {finding}. Likely causes: {causes}.")
    return Remarks(warnings=warnings, sidecar={"DataFitModel": not warnings, "Misfit": warnings or None})
