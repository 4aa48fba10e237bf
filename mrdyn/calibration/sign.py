"""Which sign of a given field map suits the data.

A gradient echo has the phase -2π f TE, so the fine structure of the map shows in the image's phase, and the phase of
the coils is too smooth to fake it. On a spiral the wrong sign also doubles the blur. On EPI it only moves edges, which
says little, so sharpness is no evidence there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.maps.smoothing import blur
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator import FieldCorrectedNufft, mean_diagonal
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.least_squares import reconstruct
from mrdyn.solvers.penalties import Roughness

# The trial reconstructions: Fair's δ, close to total variation, and how many virtual coils and iterations they take.
_DELTA = 0.03
_COILS = 5
_ITERATIONS = 15
_WEIGHT_FOR_PHASE = 0.02  # of the diagonal of AᴴA
_STEP_WIDTH = 3.0  # voxels; what a phase step shares with its neighbours this far away is taken for the coils'
# The least evidence that counts. `benchmarks.bad_days clean` shows the margins on measured and simulated heads.
_LEAST_CORRELATION = 0.1
_BY_CHANCE = 6.0  # over the root of the number of voxels
_LEAST_SHARPENING = 0.05


class Evidence(NamedTuple):
    """What the data say of a map's sign.

    Attributes:
        correlation: of the image's phase steps with those that the map predicts; positive speaks for the map.
        voxels: how many that is based on.
        sharpening: how much more blurred a spiral image is with the map reversed, as a share; 0 for other scans.
    """

    correlation: float
    voxels: float
    sharpening: float = 0.0

    @property
    def sign(self) -> int:
        """1 if the map is right, -1 if it is reversed, and 0 if the data cannot tell. The phase has the first word."""
        if abs(self.correlation) > max(_LEAST_CORRELATION, _BY_CHANCE / math.sqrt(max(1.0, self.voxels))):
            return 1 if self.correlation > 0 else -1
        if abs(self.sharpening) > _LEAST_SHARPENING and self.sharpening * self.correlation >= 0:
            return 1 if self.sharpening > 0 else -1
        return 0

    def __str__(self) -> str:
        sharper = f", and reversing it blurs the image by {self.sharpening:+.1%}" if self.sharpening else ""
        return f"the image's phase correlates by {self.correlation:+.2f} with the map as it is{sharper}"


def phase_evidence(images: Tensor, field_maps: Tensor, echo_time: float, ndim: int) -> Evidence:
    """Compare the phase of complex `images` at `echo_time` (s) with `field_maps` (Hz), both `(..., *grid.shape)`."""
    images = images / typical(images.abs()).clamp_min(1e-30)
    predicted = torch.exp(-2j * math.pi * echo_time * field_maps).expand(images.shape)
    seen, expected, weights = [], [], []
    for axis in (axis for axis in range(-ndim, 0) if images.shape[axis] > 1):
        steps, predicted_steps = (_steps(part, axis) for part in (images, predicted))
        weight = steps.abs().clamp_max(1).square()
        seen.append(_fine_part(steps.sgn(), weight, ndim))
        expected.append(_fine_part(predicted_steps, weight, ndim))
        weights.append(weight.flatten())
    first, second, weight = (torch.cat(parts) for parts in (seen, expected, weights))
    spread = ((weight * first.square()).sum() * (weight * second.square()).sum()).sqrt()
    # A map whose structure lies in a few voxels gives only that many votes.
    votes = weight * second.square()
    voxels = votes.sum().square() / votes.square().sum().clamp_min(1e-30)
    return Evidence(float((weight * first * second).sum() / spread.clamp_min(1e-30)), float(voxels))


def kspace_evidence(operator: FieldCorrectedNufft, kspace: Tensor, echo_time: float, is_spiral: bool) -> Evidence:
    """Reconstruct one frame of one slice with both signs, and weigh what the images say.

    Args:
        operator: with a field map and coil maps, and times from the echo.
        kspace: `(coils, samples)`, of an image whose typical magnitude is 1.
        echo_time: in s.
        is_spiral: whether a wrong map blurs the image, and does not only distort it.
    """
    operator, kspace = with_few_coils(operator, kspace)
    assert operator.field_map is not None
    both = [operator.with_maps(field_map=sign * operator.field_map) for sign in (1, -1)]
    images = [trial_images(part, kspace) for part in both]
    # A reconstruction leaves some trace of its own map in the phase. Over both signs, that cancels.
    evidence = phase_evidence(torch.stack(images), operator.field_map, echo_time, operator.grid.ndim)
    evidence = evidence._replace(voxels=evidence.voxels / 2)
    if evidence.sign or not is_spiral:
        return evidence
    as_given, when_reversed = (_blurriness(part, kspace) for part in both)
    return evidence._replace(sharpening=float((when_reversed / as_given).nan_to_num(1, 1, 1)) - 1)


def with_few_coils(operator: FieldCorrectedNufft, kspace: Tensor) -> tuple[FieldCorrectedNufft, Tensor]:
    """`operator` and its `kspace`, `(coils, samples)`, in the few virtual coils that a trial needs."""
    assert operator.coil_maps is not None
    mixing = principal_coils(kspace, min(_COILS, len(kspace))).to(kspace)
    coil_maps = (mixing @ operator.coil_maps.flatten(1)).unflatten(1, operator.grid.shape)
    return operator.with_maps(coil_maps=coil_maps), mixing @ kspace


def trial_images(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    """Rough images that are good enough for their phase."""
    light = Roughness(_WEIGHT_FOR_PHASE * mean_diagonal(operator))
    return reconstruct(operator, kspace, penalty=light, tolerance=3e-3, max_iterations=_ITERATIONS).value


def pooled(parts: list[Evidence]) -> Evidence:
    """The evidence of several slices together."""
    voxels = sum(part.voxels for part in parts)
    correlation = sum(part.correlation * part.voxels for part in parts) / max(voxels, 1e-30)
    return Evidence(correlation, voxels, sum(part.sharpening for part in parts) / len(parts))


def _steps(values: Tensor, axis: int) -> Tensor:
    """Each voxel times the conjugate of the one before it along `axis`."""
    count = values.shape[axis] - 1
    return values.narrow(axis, 1, count) * values.narrow(axis, 0, count).conj()


def _fine_part(steps: Tensor, weights: Tensor, ndim: int) -> Tensor:
    """The sine of each unit phasor's angle from the mean of those around it, as one row."""
    return (steps * blur(steps * weights, _STEP_WIDTH, ndim).sgn().conj()).imag.flatten()


def _blurriness(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    """The spread of the edges, which is the 1-norm of the gradient over its 2-norm, and the least cost under a
    penalty close to total variation. Either alone can mislead, and the root brings their swings to one size."""
    penalty = Roughness(mean_diagonal(operator), order=1, potential="fair", delta=_DELTA)
    image = reconstruct(operator, kspace, penalty=penalty, tolerance=1e-3, max_iterations=_ITERATIONS).value
    cost = squared_magnitude(operator(image) - kspace).sum() / 2 + penalty(image, operator.grid)
    edges = torch.hypot(image.abs().diff(dim=0)[:, 1:], image.abs().diff(dim=1)[1:])
    return cost**0.25 * edges.sum() / edges.norm()
