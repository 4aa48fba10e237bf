"""Regularised field maps from echo images (Funai et al., IEEE TMI 2008), and R2* from the same echoes."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_seconds
from mrdyn.maps.echo_phase import fallback_note, for_echoes, is_late, refined
from mrdyn.maps.smoothing import blur, fill, noise_of, smooth_fit, smoothness_for
from mrdyn.maps.unwrapping import unwrap, wrap
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.implicit import without_derivative

_FIELD_CURVATURE = 4.0  # Hz: the root mean square of second differences between voxels in measured maps
_R2STAR_STEP = 4.0  # 1/s: the typical difference of R2* between neighbouring voxels
_MAX_R2STAR = 200.0  # 1/s: estimates are clamped to this
_MAJORISATIONS = 4  # times that the data term is replaced by a parabola and the penalised fit is solved
_PHASE_BLUR = 0.7  # voxels: sigma of the Gaussian that calms the noise in the phases for the starting map


class FieldFit(NamedTuple):
    """A `field_map` in Hz, and the `fallback` share of the signal whose phase at t = 0 was too rough to use."""

    field_map: Tensor
    fallback: Tensor


@public
def estimate_field_map(
    images: Tensor,
    echo_times: Sequence[float] | Tensor,
    *,
    smoothness: float | None = None,
    initial: Tensor | None = None,
) -> Tensor:
    """Minimise Σ_{m<n} w_mn (1 - cos(φ_n - φ_m + 2 pi f (t_n - t_m))) + smoothness ‖C f‖² / 2.

    The weights w grow with the magnitudes, and C takes second differences, so the map is smooth where
    there is no signal. The search starts from the closest two echoes, unwrapped in space. The result is
    not differentiable.

    With the default smoothness, echoes that are late and close together also give the phase at the echo time,
    taking that at t = 0 to be smooth. Where it is not, the map is the minimiser above, and the log says so.

    Args:
        images: complex, `(echoes, *grid.shape)`.
        echo_times: in s; two or more, in any order and at any spacing.
        smoothness: relative to the data term in the object. By default it follows the noise in the images.
        initial: a map in Hz to start from, within half a wrap of the answer.

    Returns:
        The field map in Hz, `grid.shape`.
    """
    fit = fit_field(images, echo_times, smoothness, initial=initial)
    for note in fallback_note(float(fit.fallback)):
        logging.getLogger("mrdyn").warning(note)
    return without_derivative("estimate_field_map", fit.field_map, images)


@torch.no_grad()
def fit_field(
    images: Tensor,
    echo_times: Sequence[float] | Tensor,
    smoothness: float | None,
    *,
    initial: Tensor | None = None,
    near: Tensor | None = None,
    precise: Tensor | None = None,
    coarse: Tensor | None = None,
) -> FieldFit:
    """Fit a field map as `estimate_field_map` does, and also return the share of the signal that stayed unrefined.

    The first four arguments are those of `estimate_field_map`. The function may run under `each`.

    Args:
        near: the previous frame's map in Hz, within half a wrap of this one. `initial` takes precedence.
        precise: an earlier map in Hz from the phase at the echo time, which settles the wraps; NaN if there is none.
        coarse: a boolean. If it is true, the phase at the echo time is not used.
    """
    times = checked_echo_times(images, echo_times)
    if smoothness is not None and not smoothness >= 0:
        raise InputError(f"smoothness is {smoothness}; give a number from 0 up.")
    likelihood = _Likelihood(_normalised(images), times)
    if initial is not None:
        field = initial.to(likelihood.curvature)
    elif near is not None:
        field = likelihood.guess_near(near)
    else:
        field = likelihood.first_guess()
    noise = noise_of(*likelihood.majoriser(field))
    weight = smoothness_for(noise, _FIELD_CURVATURE) if smoothness is None else smoothness
    for _ in range(_MAJORISATIONS):
        field = smooth_fit(*likelihood.majoriser(field), weight, order=2, initial=field, iterations=30)
    if smoothness is not None or not is_late(times):
        return FieldFit(field, field.new_zeros(()))
    noise = noise if coarse is None else torch.where(coarse, torch.nan, noise)
    return FieldFit(*refined(images, times, field, likelihood.majoriser(field)[0], noise, precise))


def fit_decay(images: Tensor, echo_times: Sequence[float], field_map: Tensor) -> tuple[Tensor, Tensor]:
    """Return R2* in 1/s and the complex magnetisation at t = 0, from `images`, `(echoes, *grid.shape)`.

    R2* is a weighted, regularised fit to the logarithm of the magnitudes. `echo_times` are in s and `field_map` in Hz.
    """
    times = for_echoes(checked_echo_times(images, echo_times), images)
    power = squared_magnitude(_normalised(images)) + 1e-12
    centred = times - (power * times).sum(0) / power.sum(0)
    weights = (power * centred.square()).sum(0)
    slopes = -(power * centred * power.log() / 2).sum(0) / weights
    weights = _without_background(weights / typical(weights), power.sum(0))
    smoothness = smoothness_for(noise_of(slopes, weights), _R2STAR_STEP)
    r2star = smooth_fit(slopes, weights, smoothness, order=1, initial=fill(slopes, weights)).clamp(0, _MAX_R2STAR)
    evolution = torch.exp(-times * (r2star + 2j * math.pi * field_map))
    return r2star, (evolution.conj() * images).sum(0) / squared_magnitude(evolution).sum(0)


def checked_echo_times(images: Tensor, echo_times: Sequence[float] | Tensor) -> list[float]:
    """Check that `images` and `echo_times` suit a fit, and return the times as floats."""
    times = [float(time) for time in echo_times]
    if not images.is_complex() or images.ndim not in (3, 4) or len(images) != len(times):
        raise InputError(
            f"Got {len(times)} echo times and {images.dtype} images of shape {tuple(images.shape)}; "
            "give complex images as (echoes, *grid.shape), with one time each."
        )
    if not all(map(math.isfinite, times)) or len(set(times)) < 2:
        raise InputError(
            f"The echo times are {times}: one echo cannot separate the field and R2* from the image's own "
            "phase and magnitude; give at least two different ones."
        )
    require_seconds("The echo times", max(times))
    require_finite("The echo images", images)
    return times


def _normalised(images: Tensor) -> Tensor:
    """Scale the images to a typical magnitude of 1."""
    return images / typical(images.abs()).clamp_min(torch.finfo(images.dtype).tiny)


def _without_background(weights: Tensor, power: Tensor) -> Tensor:
    """Fade out voxels below a tenth of the object's magnitude, whose phase is noise or leakage."""
    prominence = (power / typical(power.sqrt()).square().clamp_min(1e-30) / 0.01).square()
    return weights * prominence / (1 + prominence)


class _Likelihood:
    """The data term over all pairs of echoes, scaled so that its curvature in Hz is about 1 in the object.

    The pairs are sorted by their spacing, closest first. `slopes` holds each pair's phase difference per Hz.
    """

    def __init__(self, images: Tensor, times: list[float]) -> None:
        ordered = sorted(range(len(times)), key=times.__getitem__)
        pairs = [(m, n) for m, n in itertools.combinations(ordered, 2) if times[n] > times[m]]
        pairs.sort(key=lambda pair: times[pair[1]] - times[pair[0]])
        self.products = torch.stack([images[m] * images[n].conj() for m, n in pairs])
        self.phases = self.products.angle()
        self.slopes = for_echoes([2 * math.pi * (times[n] - times[m]) for m, n in pairs], images)
        power = squared_magnitude(images).sum(0)
        weights = _without_background(squared_magnitude(self.products) / (power + 1e-20), power)
        self.weights = weights / typical((weights * self.slopes.square()).sum(0)).clamp_min(1e-30)
        self.curvature = (self.weights * self.slopes.square()).sum(0)

    def majoriser(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """Return the minimiser and curvature of Huber's parabola above the data term, which touches it at `field`."""
        misfit = wrap(self.slopes * field - self.phases)
        curvature = (self.weights * self.slopes.square() * torch.sinc(misfit / math.pi)).sum(0).clamp_min(0)
        gradient = (self.weights * self.slopes * misfit.sin()).sum(0)
        return field - gradient / (curvature + 1e-12), curvature

    def first_guess(self) -> Tensor:
        """Return a starting map in Hz.

        The closest pair of echoes is unwrapped in space. Each wider pair, which is more precise but wraps sooner, then
        corrects the map in turn.
        """
        trust = self._trust()
        field = unwrap(blur(self.products[0], _PHASE_BLUR, trust.ndim).angle(), trust) / self.slopes[0]
        # Unwrapping cannot tell the overall number of turns, but unevenly spaced echoes can.
        candidates = [self._refined(fill(field + turns * 2 * math.pi / self.slopes[0], trust)) for turns in (0, -1, 1)]
        own, below, above = ((self.weights * (1 - torch.cos(self.slopes * f - self.phases))).sum() for f in candidates)
        is_clear = (torch.minimum(below, above) < 0.7 * own - 1e-4 * self.weights.sum()) & (len(self.products) > 1)
        other = torch.where(below <= above, candidates[1], candidates[2])
        return fill(torch.where(is_clear, other, candidates[0]), trust)

    def guess_near(self, field: Tensor) -> Tensor:
        """Return the map nearest to `field` that the phases allow. The global shift, being the surest, comes first."""
        misfit = self.phases[0] - self.slopes[0] * field
        shift = (self.weights[0] * torch.exp(1j * misfit)).sum().angle() / self.slopes[0]
        return fill(self._refined(field + shift), self._trust())

    def _trust(self) -> Tensor:
        """Return a weight that is 1 in the object and falls to 0 where there is no signal."""
        return (10 * self.curvature).clamp_max(1)

    def _refined(self, field: Tensor) -> Tensor:
        """Correct `field` by the phase that it leaves unexplained in each pair of echoes, closest pair first."""
        for product, slope in zip(self.products, self.slopes):
            field = field + blur(product * torch.exp(-1j * slope * field), _PHASE_BLUR, field.ndim).angle() / slope
        return field
