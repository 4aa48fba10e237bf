"""The report's figures for `method=track`. They follow the tracking paper, with the conventional log fit beside."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import GOOD
from mrdyn.methods.realignment import centred_response, sums_over_time
from mrdyn.methods.track.motion_stages import confounds
from mrdyn.methods.track.results import FirstFrameMaps, Realigned, TrackedFrames
from mrdyn.physics.intensity import typical
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.motion import motion_curves
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale

_ACTIVE_CORRELATION = 0.5  # as in the paper, time courses are averaged over the voxels that correlate above this
_BRAIN_THRESHOLD = 0.4  # a share of the typical magnetisation; darker voxels are left blank
_NEARLY_STILL = 0.2  # mm of framewise displacement; the truth's voxels then hold the same tissue throughout

_Series = Callable[[Realigned], Tensor]


class _Quantity(NamedTuple):
    """R2* or the field: its labels, the name of its true maps, and where its estimates are."""

    symbol: str
    unit: str
    truth: str
    tracked: _Series
    log_fit: _Series


_R2STAR = _Quantity("ΔR2*", "1/s", "r2star", lambda block: block.r2star, lambda block: block.log_fit)
_FIELD = _Quantity("Δf", "Hz", "fieldmap", lambda block: block.field_change, lambda block: block.log_fit_field)


def sections(display: Display) -> list[Section]:
    """Return the sections on the activation (if there are events), the changes, motion, residual and baseline."""
    tracking = display.job.inputs
    flagged = display.results.whole(TrackedFrames, lambda block: block.maps.flagged)
    converged = display.results.whole(TrackedFrames, lambda block: block.maps.converged)
    summary = {
        "finding": f"R2* and field are tracked to convergence in {int((converged & ~flagged).sum())} of "
        f"{flagged.numel()} images."
    }
    confusions = {"inflow": display.remarks.sidecar["InflowSeparated"], "head motion": tracking.settings.follows_motion}
    if left := [name for name, is_modelled in confusions.items() if not is_modelled]:
        summary["caveat"] = f"Any {' or '.join(left)} shows as a change of R2*."
    motion, is_still = [], True
    if tracking.settings.follows_motion:
        columns = confounds(tracking, display.results)
        motion = [motion_curves(display, columns, "the first good frame")]
        is_still = bool(columns["framewise_displacement"].values.max() < _NEARLY_STILL)
    activation = _activation_sections(display, tracking.events, is_still) if tracking.events else []
    changes = _change_section(display) | summary
    return [*activation, changes, *motion, _residual_section(display), _baseline_section(display)]


def _activation_sections(display: Display, events: list[tuple[float, float]], is_still: bool) -> list[Section]:
    """Show the correlation with the task, and the changes of R2* and field over time in the active voxels."""
    repetition_time = float(display.job.extent.repetition_time or 1)
    # Activation lowers R2*.
    regressor = -centred_response(events, repetition_time, display.quality)
    brain = _brain(display)
    scale = Scale("RdBu_r", -1, 1, "correlation")
    tracked = within(_correlation(display, _R2STAR.tracked, regressor), brain)
    log_fit = within(_correlation(display, _R2STAR.log_fit, regressor), brain)
    realigned = "realigned " * display.job.inputs.settings.follows_motion
    caption = (
        f"Correlation of the fall in the {realigned}R2* with the task's expected response. The log fit is that of "
        f"the {realigned}images, smoothed to match."
    )
    sections = [display.viewer("Activation", caption, ("Tracked", tracked, scale), ("Log fit", log_fit, scale))]

    active = tracked[:, 0] > _ACTIVE_CORRELATION
    if active.any():
        caption = (
            f"Mean over the {int(active.sum())} voxels of the slices shown whose tracked correlation is above "
            f"{_ACTIVE_CORRELATION}."
        )
    else:
        active = brain[:, 0]
        caption = f"No voxel correlates above {_ACTIVE_CORRELATION}, so this is the mean over the object."
    times = np.arange(display.results.frames) * repetition_time
    courses = []
    for quantity in (_R2STAR, _FIELD):
        label = f"{quantity.symbol} ({quantity.unit})"
        lines = {
            "log fit": _mean_course(display, quantity.log_fit, active),
            "tracked": _mean_course(display, quantity.tracked, active),
        }
        truth = display.truth(quantity.truth) if is_still else None
        if truth is not None:
            lines["truth"] = truth.transpose(0, 1)[:, active].mean(1)
        spans = [event for event in events if event[0] < times[-1]]
        changes = {name: line - line[display.quality.good_frames[0]] for name, line in lines.items()}
        courses.append(plots.Curves(times, changes, "time (s)", label, spans=spans))
    return [*sections, plots.curves("Time courses", f"{caption} The task is shaded.", *courses)]


def _change_section(display: Display) -> Section:
    """Show the changes of R2* and field since the first frame, from tracking and from the log fit."""
    brain = _brain(display)
    panels = []
    for quantity in (_R2STAR, _FIELD):
        tracked = display.series(Realigned, quantity.tracked)
        tracked = within(tracked - tracked[:, :1], brain)
        scale = diverging_scale(tracked, f"{quantity.symbol} ({quantity.unit})")
        panels += [
            (f"{quantity.symbol}, tracked", tracked, scale),
            (f"{quantity.symbol}, log fit", within(display.series(Realigned, quantity.log_fit), brain), scale),
        ]
    return display.viewer("Changes", "Since the first good frame.", *panels)


def _residual_section(display: Display) -> Section:
    """Plot the data residual of each frame after the first, and mark the flagged frames."""
    residual = display.results.whole(TrackedFrames, lambda block: block.maps.residual)[:, 1:]
    flagged = display.results.whole(TrackedFrames, lambda block: block.maps.flagged)[:, 1:]
    frames = np.arange(1, display.results.frames)
    lines = {"worst slice": 100 * residual.amax(0)}
    if len(residual) > 1:
        lines["median slice"] = 100 * residual.median(0).values
    plot = plots.Curves(frames, lines, "frame", "residual (%)", mark=frames[flagged.any(0).numpy()].tolist())
    return plots.curves(
        "Data residual",
        "What the change of maps leaves unexplained, relative to the first frame. Flagged frames are red.",
        plot,
    )


def _baseline_section(display: Display) -> Section:
    """Show the maps from which tracking starts."""
    brain = _brain(display)
    magnitude = display.static(FirstFrameMaps, lambda maps: maps.magnetization).abs()
    r2star = within(display.static(FirstFrameMaps, lambda maps: maps.r2star), brain)
    field = within(display.static(FirstFrameMaps, lambda maps: maps.field_map), brain)
    return display.viewer(
        "Baseline",
        "Fitted to the multi-echo k-space.",
        ("Magnetisation", magnitude, magnitude_scale(magnitude)),
        ("R2*", r2star, magnitude_scale(r2star, "R2* (1/s)", "viridis")),
        ("Field map", field, diverging_scale(field, "field (Hz)")),
    )


def _brain(display: Display) -> Tensor:
    """Return a mask of the voxels with a strong baseline magnetisation, as a stack with one frame."""
    magnitude = display.static(FirstFrameMaps, lambda maps: maps.magnetization).abs()
    return magnitude > _BRAIN_THRESHOLD * typical(magnitude)


def _correlation(display: Display, series: _Series, regressor: Tensor) -> Tensor:
    """Return each voxel's correlation with `regressor`, `(frames,)`, over the good frames, as a stack with one frame.

    The sums are accumulated block by block, so that the whole series is never in memory.
    """
    is_good, sums = display.quality.causes.cpu() == GOOD, torch.zeros((), dtype=torch.float64)
    for frames, block in display.results.stream(Realigned):
        good = is_good[frames.start : frames.stop]
        values = series(block).cpu()[good][:, display.slices]
        sums = sums + sums_over_time(values, regressor[frames.start : frames.stop][good])
    total, squares, products = sums
    return (products / (squares - total.square() / is_good.sum()).sqrt() / regressor.norm())[:, None]


def _mean_course(display: Display, series: _Series, active: Tensor) -> Tensor:
    """Return the mean time course, `(frames,)`, over the mask `active`, which is `(slices shown, *grid.shape)`."""
    return display.results.series(Realigned, lambda block: series(block).cpu()[:, display.slices][:, active].mean(1))
