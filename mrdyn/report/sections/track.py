"""The figures of the tracking paper, beside the conventional log fit."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.methods.task_regressor import task_regressor
from mrdyn.methods.track.method import FirstFrameMaps, LogFit, TrackedFrames
from mrdyn.physics.intensity import typical
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale

_ACTIVE = 0.5  # correlation above which the paper averages


class _Series(NamedTuple):
    """A map for each frame: the type of result that holds it, and how to take it from one."""

    kind: type[Any]
    get: Callable[[Any], Tensor]

    def blocks(self, display: Display, index: int) -> Iterator[tuple[range, Tensor]]:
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
    """The changes and the baseline and, given events, the activation."""
    events = display.job.inputs.events
    activation = _activation_sections(display, events) if events else []
    flagged = display.results.whole(TrackedFrames, lambda block: block.maps.flagged)
    converged = display.results.whole(TrackedFrames, lambda block: block.maps.converged)
    words = {
        "finding": f"R2* and field are tracked to convergence in {int((converged & ~flagged).sum())} of "
        f"{flagged.numel()} images.",
        "caveat": "The magnetisation is taken as constant, so inflow and head motion show as changes of R2*.",
    }
    return [*activation, _change_section(display) | words, _residual_section(display), _baseline_section(display)]


def _activation_sections(display: Display, events: list[tuple[float, float]]) -> list[Section]:
    """The correlation map, and the changes of R2* and field over time in the active voxels."""
    repetition_time = float(display.job.extent.repetition_time or 1)
    # Activation lowers R2*.
    regressor = -task_regressor(events, display.results.frames, repetition_time)
    brain, scale = _brain(display), Scale("RdBu_r", -1, 1, "correlation")
    tracked = within(_correlation(display, _R2STAR.tracked, regressor), brain)
    logged = within(_correlation(display, _R2STAR.log_fit_change, regressor), brain)
    caption = "Correlation of the fall in R2* with the task's expected response. The log fit is smoothed to match."
    sections = [display.viewer("Activation", caption, ("Tracked", tracked, scale), ("Log fit", logged, scale))]

    active = tracked[:, 0] > _ACTIVE
    caption = (
        f"Mean over the {int(active.sum())} voxels of the slices shown whose tracked correlation is above {_ACTIVE}."
    )
    if not active.any():
        active, caption = (
            brain[:, 0],
            f"No voxel correlates above {_ACTIVE}, so this is the mean over the object.",
        )
    times, courses = np.arange(display.results.frames) * repetition_time, []
    for quantity in (_R2STAR, _FIELD):
        label = f"{quantity.symbol} ({quantity.unit})"
        lines = {
            "log fit": _mean_course(display, quantity.log_fit_change, active),
            "tracked": _mean_course(display, quantity.tracked, active),
        }
        truth = display.truth(quantity.truth)
        lines |= {} if truth is None else {"truth": truth.transpose(0, 1)[:, active].mean(1)}
        spans = [event for event in events if event[0] < times[-1]]
        courses.append(
            plots.Curves(times, {key: line - line[0] for key, line in lines.items()}, "time (s)", label, spans=spans)
        )
    return [*sections, plots.curves("Time courses", f"{caption} The task is shaded.", *courses)]


def _change_section(display: Display) -> Section:
    """The changes since the first frame."""
    brain, panels = _brain(display), []
    for quantity in (_R2STAR, _FIELD):
        symbol, unit = quantity.symbol, quantity.unit
        tracked = within(
            display.series(*quantity.tracked) - display.static(FirstFrameMaps, quantity.first_frame), brain
        )
        scale = diverging_scale(tracked, f"{symbol} ({unit})")
        panels += [
            (f"{symbol}, tracked", tracked, scale),
            (f"{symbol}, log fit", within(display.series(*quantity.log_fit_change), brain), scale),
        ]
    return display.viewer("Changes", "Since the first frame.", *panels)


def _residual_section(display: Display) -> Section:
    """The data residual by frame, with flagged frames marked."""
    residual = display.results.whole(TrackedFrames, lambda block: block.maps.residual)[:, 1:]
    flagged = display.results.whole(TrackedFrames, lambda block: block.maps.flagged)[:, 1:]
    frames = np.arange(1, display.results.frames)
    lines = {"worst slice": 100 * residual.amax(0)} | (
        {"median slice": 100 * residual.median(0).values} if len(residual) > 1 else {}
    )
    plot = plots.Curves(frames, lines, "frame", "residual (%)", mark=frames[flagged.any(0).numpy()].tolist())
    return plots.curves(
        "Data residual",
        "What the change of maps leaves unexplained, relative to the first frame. Flagged frames are red.",
        plot,
    )


def _baseline_section(display: Display) -> Section:
    """The maps from which tracking starts."""
    brain, magnitude = _brain(display), display.static(FirstFrameMaps, lambda maps: maps.magnetization).abs()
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
    magnitude = display.static(FirstFrameMaps, lambda maps: maps.magnetization).abs()
    return magnitude > 0.4 * typical(magnitude)


def _correlation(display: Display, series: _Series, regressor: Tensor) -> Tensor:
    """Accumulated block by block."""
    centred = regressor - regressor.mean()

    def one_slice(index: int) -> Tensor:
        sums = torch.zeros((3, *display.geometry.grid.shape), dtype=torch.float64)
        for block, values in series.blocks(display, index):
            values = values.double()
            sums += torch.stack(
                [
                    values.sum(0),
                    values.square().sum(0),
                    torch.tensordot(centred[block.start : block.stop], values, 1),
                ]
            )
        return (sums[2] / (sums[1] - sums[0].square() / len(centred)).sqrt() / centred.norm())[None]

    return display.stack(one_slice)


def _mean_course(display: Display, series: _Series, active: Tensor) -> Tensor:
    sums = [
        torch.cat([v[:, where].sum(1) for _, v in series.blocks(display, i)])
        for i, where in zip(display.slices, active)
    ]
    return torch.stack(sums).sum(0) / active.sum()
