"""Check whether a reconstruction explains its data. This catches faults that the file readers cannot detect."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Result, Results

# A measured spiral with a good image and an uncalibrated trajectory leaves 25 %; Cartesian scans leave under 8 %.
_MOST_UNEXPLAINED = 0.3  # the share of the data's norm that may stay unexplained without a warning
_MOST_BRIGHT_EDGE = 0.2  # the share of two opposite sides of the field of view that may be bright without a warning
_STRETCHES = 8  # the readout is cut into this many parts, of which the quietest gives the noise
_BRIGHT_SHARE = 0.15  # a bright voxel exceeds this share of the typical magnitude
_BRIGHT_OVER_NOISE = 3  # a bright voxel also exceeds this multiple of the noise
_LEAST_SIGNAL = 0.2  # a share of the strongest slice's signal; weaker slices lie outside the object and are not judged
_EDGE_CAUSES = (
    "too small a field of view; ghosts or folding; a trajectory, its unit or its timing that is not what was played; "
    "or a field map of the wrong sign or unit"
)


@torch.no_grad()
def misfit(measured: Tensor, modelled: Tensor, images: Tensor | None = None) -> Tensor:
    """Measure how badly the `modelled` k-space fits the `measured` one; both are `(frames, coils, samples)`.

    Returns:
        Three numbers, each the largest over the frames. The first is the share of the data's norm that neither the
        model nor noise explains. The second is the share of two opposite sides of the field of view that is bright
        in `images`, `(frames, *grid.shape)`, or 0 without them. The third is the data's norm above the noise.
    """
    scale = measured.abs().max().clamp_min(1e-30)
    power = squared_magnitude(measured / scale).double()
    residual_power = squared_magnitude((measured - modelled) / scale).double()
    # The noise comes from the quietest stretch of the data or of the residual, since a noise scan may have another
    # bandwidth. For complex Gaussian noise, the median power is ln 2 times the variance.
    samples = residual_power.shape[2]
    length = max(1, samples // _STRETCHES)
    stretches = torch.cat([part.unfold(2, length, length) for part in (power, residual_power)], 2)
    noise_variance = stretches.median(3).values.amin(2) / math.log(2)
    # The margin allows for the scatter of that estimate, which is larger for short stretches.
    noise_energy = noise_variance.sum(1) * samples * (1.2 + 5 / math.sqrt(length))
    signal_energy = (power.sum((1, 2)) - noise_energy).clamp_min(0)
    unexplained_energy = (residual_power.sum((1, 2)) - noise_energy).clamp_min(0)
    unexplained = (unexplained_energy / power.sum((1, 2)).clamp_min(1e-30)).sqrt()

    bright_edge = torch.zeros_like(signal_energy)
    if images is not None:
        magnitude = images.abs().flatten(1)
        intensity_scale = typical(magnitude, 1)
        relative_noise = (noise_energy / signal_energy.clamp_min(1e-30)).sqrt()[:, None]
        floor = torch.maximum(_BRIGHT_SHARE * intensity_scale, _BRIGHT_OVER_NOISE * intensity_scale * relative_noise)
        bright = (magnitude > floor).reshape(images.shape)
        # A neck reaches one side only. Ghosts and aliasing wrap round, and so reach the opposite side too.
        sides = [[bright.select(axis, end).flatten(1).double().mean(1) for end in (0, -1)] for axis in (1, 2)]
        bright_edge = torch.maximum(torch.minimum(*sides[0]), torch.minimum(*sides[1]))
    return torch.stack([unexplained.max(), bright_edge.max(), signal_energy.max().sqrt() * scale])


def review_misfit(results: Results, kind: type[Result], get: Callable[[Result], Tensor], causes: str) -> Remarks:
    """Warn of the slices that the model does not explain.

    Args:
        results: the results of a run.
        kind: the type of result that holds each block's `misfit`.
        get: a function that takes the misfit from such a result.
        causes: the likely causes of a bad fit, the likeliest first, worded for the warning.
    """
    slices = results.good_slices()
    worst = [torch.stack([get(result) for _, result in results.stream(kind, index)]).amax(0) for index in slices]
    unexplained, bright_edge, signal = torch.stack(worst).T
    warnings = []
    for values, limit, template, likely in (
        (unexplained, _MOST_UNEXPLAINED, "up to {:.0%} of the signal is left unexplained, beyond the noise", causes),
        (
            bright_edge,
            _MOST_BRIGHT_EDGE,
            "strong signal lies on up to {:.0%} of two opposite sides of the field of view",
            _EDGE_CAUSES,
        ),
    ):
        is_amiss = (values > limit) & (signal > _LEAST_SIGNAL * signal.max())
        if is_amiss.any():
            listed = ", ".join(str(slices[place]) for place in is_amiss.nonzero().flatten().tolist())
            finding = template.format(float(values[is_amiss].max()))
            warnings.append(f"The data do not fit the model in slice(s) {listed}: {finding}. Likely causes: {likely}.")
    return Remarks(warnings=warnings, sidecar={"DataFitModel": not warnings, "Misfit": warnings or None})
