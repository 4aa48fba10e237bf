"""What the methods that make images share: their settings, and the solver of a slice."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.quick_look import is_cartesian, relative_noise
from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.maps.trust import filled_in
from mrdyn.motion.reference import ReferenceImage
from mrdyn.sampling.trajectory import Trajectory, first_of
from mrdyn.solvers.penalties import Roughness
from mrdyn.solvers.regularization import Regularization
from mrdyn.solvers.solution import Solution
from mrdyn.workflow.misfit import misfit
from mrdyn.workflow.raw_series import (
    RawSeries,
    RawSlice,
    calibration_stages,
)
from mrdyn.workflow.request import MethodSettings
from mrdyn.workflow.stages import Stage, Step, for_each_slice

# Weights of the penalty, as shares of the diagonal of AᴴA.
_USUAL_WEIGHT = 0.05
_USUAL_TV_WEIGHT = 0.003
_LEAST_WEIGHT = 5e-4
_SECOND_DIFFERENCE = 0.3  # what an image of a head typically has, as a share of its intensity scale
_SHORT_READOUT = 0.015  # s
_MISFIT_TOLERANCE = 1e-2  # of the operator that checks the fit, far below the misfits that matter


@dataclass
class MbirSettings(MethodSettings):
    """The penalty and the stopping rule, as `Regularization` describes them."""

    name: str = "mbir"
    weight: float | None = None
    order: int = 2
    potential: str = "fair"
    delta: float = 0.5
    tolerance: float = 1e-4
    max_iterations: int = 200

    def check(self) -> None:
        require_positive(tolerance=self.tolerance, max_iterations=self.max_iterations)
        require_choice("method.potential", self.potential, ("fair", "quadratic", "tv"))
        if self.potential == "tv" and (self.order, self.delta) != (MbirSettings.order, MbirSettings.delta):
            raise InputError("method.order and method.delta have no effect on potential=tv; leave them out.")
        # The penalty's own constructor refuses a weight, an order or a delta out of range.
        delta = self.delta if self.potential == "fair" else 1
        Roughness(self.weight or 0.0, order=self.order, potential="fair", delta=delta)


@dataclass(frozen=True)
class Imaging:
    """A series with the penalty under which its images are made.

    Attributes:
        series: the raw data.
        regularization: the penalty and the stopping rule.
        weight_follows_noise: whether each slice's noise sets the penalty's weight.
        scale_follows_series: whether the intensity scale is the series' own, and not that of the reference scan.
    """

    series: RawSeries
    regularization: Regularization
    weight_follows_noise: bool
    scale_follows_series: bool


@dataclass(frozen=True)
class SlicePenalty:
    """What a slice's penalty takes from its data: its `intensity_scale`, and a `weight` if that follows the noise."""

    intensity_scale: Tensor
    weight: Tensor | None


@dataclass(frozen=True)
class Images:
    """A block of one slice.

    Attributes:
        values: complex, `(frames, echoes, *grid.shape)`, each at its echo time.
        misfit: of the first echo, as `workflow.misfit` defines it.
        iterations: `(frames,)`, the most that an echo took; None for a network's images.
        residual: `(frames,)`, the largest of an echo; None likewise.
    """

    values: Tensor
    misfit: Tensor
    iterations: Tensor | None = None
    residual: Tensor | None = None


@dataclass(frozen=True)
class SliceSolver:
    """Reconstructs one slice, `raw`, under its `regularization` and `intensity_scale`."""

    raw: RawSlice
    regularization: Regularization
    intensity_scale: Tensor

    @staticmethod
    def of(imaging: Imaging, step: Step) -> "SliceSolver":
        """The solver of a step, from the results of `preparation_stages`."""
        return SliceSolver.under(imaging, RawSlice.of(imaging.series, step), step.earlier(SlicePenalty))

    @staticmethod
    def under(imaging: Imaging, raw: RawSlice, penalty: SlicePenalty) -> "SliceSolver":
        """The solver of `raw` under what `choose_penalty` gave for it."""
        weight = imaging.regularization.weight if penalty.weight is None else float(penalty.weight)
        return SliceSolver(raw, dataclasses.replace(imaging.regularization, weight=weight), penalty.intensity_scale)

    def solve(
        self, readout: Trajectory, kspace: Tensor, field_maps: Tensor | None, initial: Tensor | None = None
    ) -> Solution:
        """The images of one echo's `kspace`, `(..., coils, samples)`, under `field_maps` in Hz or without any."""
        operator = self.raw.operator(readout, field_map=field_maps)
        return self.regularization.solve(operator, kspace, self.intensity_scale, initial)

    def first_echo(self, frames: Sequence[int], field_maps: Tensor | None) -> Tensor:
        """The first echo's images of some frames, `(frames, *grid.shape)`."""
        return self.solve(self.raw.readouts(frames)[0], self.raw.kspace(frames)[:, 0], field_maps).value


def imaging_for(series: RawSeries, settings: MbirSettings, *, scale_follows_series: bool = False) -> Imaging:
    """Check the settings against the series, and fill in their defaults."""
    settings.check()
    reference, first = series.reference, series.scan.trajectories[0]
    if reference.has_map:
        series.scan.require_timing()
        reference.scan.require_timing()
    is_tv = settings.potential == "tv"
    usual_weight = _USUAL_TV_WEIGHT if is_tv else _USUAL_WEIGHT
    regularization = Regularization(
        weight=usual_weight if settings.weight is None else settings.weight,
        tolerance=settings.tolerance,
        order=settings.order,
        potential=settings.potential,
        delta=settings.delta,
        max_iterations=settings.max_iterations,
    )
    # A long or curved readout needs the usual weight against the errors of its maps. Short Cartesian lines need
    # a penalty only against noise.
    is_short = not reference.has_map or bool(first.times.max() - first.times.min() < _SHORT_READOUT)
    follows_noise = settings.weight is None and not is_tv and is_short and is_cartesian(series.grid, first.k)
    return Imaging(series, regularization, follows_noise, scale_follows_series)


def preparation_stages(imaging: Imaging, *, fit_echoes: bool) -> list[Stage]:
    """Find the bad frames, calibrate each slice, and choose its penalty."""
    return [
        *calibration_stages(imaging.series, fit_echoes=fit_echoes),
        for_each_slice(SlicePenalty, lambda step: choose_penalty(imaging, RawSlice.of(imaging.series, step))),
    ]


def choose_penalty(imaging: Imaging, raw: RawSlice) -> SlicePenalty:
    """Fit the penalty to the first good frame of a slice."""
    intensity_scale = raw.calibration.intensity_scale
    if not (imaging.weight_follows_noise or imaging.scale_follows_series):
        return SlicePenalty(intensity_scale, None)
    kspace = raw.kspace(raw.first_good)[0, 0]
    weight = None
    if imaging.weight_follows_noise:
        k = first_of(raw.trajectories(raw.first_good)[0]).k
        noise = relative_noise(imaging.series.grid, k, kspace.detach(), intensity_scale)
        weight = (noise / _SECOND_DIFFERENCE).square().clamp(_LEAST_WEIGHT, _USUAL_WEIGHT)
    if imaging.scale_follows_series:
        # The series may have another flip angle than the reference, and Fair's δ must follow it.
        gain = kspace.abs().max() / raw.reference_echoes()[1][0].abs().max()
        intensity_scale = intensity_scale * torch.where(torch.isfinite(gain) & (gain > 0), gain, 1)
    return SlicePenalty(intensity_scale, weight)


def reference_image(solver: SliceSolver) -> ReferenceImage:
    """Reconstruct the reference's first echo as the series will be, so that the two differ only by the field."""
    calibration = solver.raw.calibration
    static_map, fitted = calibration.static_map, calibration.baseline
    trajectories, kspace = solver.raw.reference_echoes()
    readout = trajectories[0].shifted(solver.raw.series.reference.scan.echo_times[0])
    in_own_scale = dataclasses.replace(solver, intensity_scale=calibration.intensity_scale)
    image = in_own_scale.solve(readout, kspace[0], static_map, None if fitted is None else fitted.images[0]).value
    if fitted is None:
        return ReferenceImage(image, static_map, static_map)
    reference = solver.raw.series.reference
    if reference.field_map is None:
        return ReferenceImage(image, fitted.field_map, static_map)
    return ReferenceImage(
        image, filled_in(fitted.field_map, static_map, image, reference.scan.echo_times[0]), static_map
    )


def solved_images(raw: RawSlice, frames: range, field_maps: Tensor, echoes: Sequence[Solution]) -> Images:
    """The solutions of all `echoes` as one result, with the worst status among them."""
    return Images(
        values=torch.stack([echo.value for echo in echoes], 1),
        misfit=first_echo_misfit(raw, frames, field_maps, echoes[0].value),
        iterations=torch.stack([echo.iterations for echo in echoes]).amax(0),
        residual=torch.stack([echo.residual for echo in echoes]).amax(0),
    )


@torch.no_grad()
def first_echo_misfit(raw: RawSlice, frames: range, field_maps: Tensor, images: Tensor) -> Tensor:
    """How well `images` explain a block's first echo.

    Every frame has been compared with the others already. So the model is checked only on the block's first and last
    good frames, since that costs a third of a solve.
    """
    good = [frame - frames.start for frame in raw.quality.good_frames if frame in frames]
    if not good:
        return images.real.new_zeros(3, dtype=torch.float64)
    places = sorted({good[0], good[-1]})
    checked = [frames[place] for place in places]
    maps = field_maps[places] if field_maps.ndim > raw.series.grid.ndim else field_maps
    operator = raw.operator(raw.readouts(checked)[0], field_map=maps, tolerance=_MISFIT_TOLERANCE)
    return misfit(raw.kspace(checked)[:, 0], operator(images[places]), images[places])
