"""The report's figures for `method=track`. They follow the tracking paper, with the conventional log fit beside."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import GOOD
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.methods.track.method import FirstFrameMaps, LogFit, TrackedFrames
from mrdyn.physics.intensity import typical
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale
from mrdyn.sampling.grid import per_frame

_ACTIVE_CORRELATION = 0.5  # as in the paper, time courses are averaged over the voxels that correlate above this
_BRAIN_THRESHOLD = 0.4  # a share of the typical magnetisation; darker voxels are left blank


class _Series(NamedTuple):
    """Where to find a map for each frame: the type of result that holds it, and a function that takes it out."""

    kind: type[Any]
    get: Callable[[Any], Tensor]

    def blocks(self, display: Display, index: int) -> Iterator[tuple[range, Tensor]]:
        """Yield the frames of each block of slice `index`, with their maps."""
        return ((block, self.get(result)) for block, result in display.results.stream(self.kind, index))


class _Quantity(NamedTuple):
    """R2* or the field: its labels, the name of its true maps, and where its estimates are."""

    symbol: str
    unit: str
    truth: str
    first_frame: Callable[[FirstFrameMaps], Tensor]
    tracked: _Series
    log_fit_change: _Series


_R2STAR = _Quantity(
    "ΔR2*",
    "1/s",
    "r2star",
    lambda maps: maps.r2star,
    _Series(TrackedFrames, lambda block: block.maps.r2star),
    _Series(LogFit, lambda block: block.r2star_change),
)
_FIELD = _Quantity(
    "Δf",
    "Hz",
    "fieldmap",
    lambda maps: maps.field_map,
    _Series(TrackedFrames, lambda block: block.maps.field_map),
    _Series(LogFit, lambda block: block.field_change),
)


def sections(display: Display) -> list[Section]:
    """Return the sections on the activation (if there are events), the changes, the residual and the baseline."""
    events = display.job.inputs.events
    activation = _activation_sections(display, events) if events else []
    flagged = display.results.whole(TrackedFrames, lambda block: block.maps.flagged)
    converged = display.results.whole(TrackedFrames, lambda block: block.maps.converged)
    summary = {
        "finding": f"R2* and field are tracked to convergence in {int((converged & ~flagged).sum())} of "
        f"{flagged.numel()} images.",
        "caveat": "The magnetisation is taken as constant, so inflow and head motion show as changes of R2*.",
    }
    return [*activation, _change_section(display) | summary, _residual_section(display), _baseline_section(display)]


def _activation_sections(display: Display, events: list[tuple[float, float]]) -> list[Section]:
    """Show the correlation with the task, and the changes of R2* and field over time in the active voxels."""
    repetition_time = float(display.job.extent.repetition_time or 1)
    # Activation lowers R2*.
    regressor = -task_regressor(events, display.results.frames, repetition_time)
    brain = _brain(display)
    scale = Scale("RdBu_r", -1, 1, "correlation")
    tracked = within(_correlation(display, _R2STAR.tracked, regressor), brain)
    log_fit = within(_correlation(display, _R2STAR.log_fit_change, regressor), brain)
    caption = "Correlation of the fall in R2* with the task's expected response. The log fit is smoothed to match."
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
            "log fit": _mean_course(display, quantity.log_fit_change, active),
            "tracked": _mean_course(display, quantity.tracked, active),
        }
        truth = display.truth(quantity.truth)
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
        symbol = quantity.symbol
        tracked = within(
            display.series(*quantity.tracked) - display.static(FirstFrameMaps, quantity.first_frame), brain
        )
        scale = diverging_scale(tracked, f"{symbol} ({quantity.unit})")
        panels += [
            (f"{symbol}, tracked", tracked, scale),
            (f"{symbol}, log fit", within(display.series(*quantity.log_fit_change), brain), scale),
        ]
    return display.viewer("Changes", "Since the first frame.", *panels)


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
    r2star = within(display.static(FirstFrameMaps, _R2STAR.first_frame), brain)
    field = within(display.static(FirstFrameMaps, _FIELD.first_frame), brain)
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
    is_good = display.quality.causes.cpu() == GOOD
    centred = (regressor - regressor[is_good].mean()) * is_good

    def one_slice(index: int) -> Tensor:
        sums = torch.zeros((3, *display.geometry.grid.shape), dtype=torch.float64)
        for block, values in series.blocks(display, index):
            values = per_frame(is_good[block.start : block.stop], values.ndim - 1) * values.double()
            sums += torch.stack(
                [
                    values.sum(0),
                    values.square().sum(0),
                    torch.tensordot(centred[block.start : block.stop], values, 1),
                ]
            )
        total, total_of_squares, total_of_products = sums
        return (total_of_products / (total_of_squares - total.square() / is_good.sum()).sqrt() / centred.norm())[None]

    return display.stack(one_slice)


def _mean_course(display: Display, series: _Series, active: Tensor) -> Tensor:
    """Return the mean time course, `(frames,)`, over the mask `active`, which is `(slices, *grid.shape)`."""
    sums = []
    for index, where in zip(display.slices, active):
        sums.append(torch.cat([maps[:, where].sum(1) for _, maps in series.blocks(display, index)]))
    return torch.stack(sums).sum(0) / active.sum()
