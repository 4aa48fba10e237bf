"""The figures of the tracking paper, beside the conventional log fit."""

import numpy as np
import torch
from torch import Tensor

from mrdyn.methods.task_regressor import task_regressor
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale
from mrdyn.solvers.scaling import typical

_ACTIVE = 0.5  # correlation above which the paper averages


def sections(display: Display) -> list[Section]:
    """The changes and the baseline and, given events, the activation."""
    events = display.pipeline.events
    activation = _activation_sections(display, events) if events else []
    flagged, converged = (display.pieces.whole(name) for name in ("flagged", "converged"))
    words = {
        "finding": f"R2* and field are tracked to convergence in {int((converged & ~flagged).sum())} of "
        f"{flagged.numel()} images.",
        "caveat": "The magnetisation is taken as constant, so inflow and head motion show as changes of R2*.",
    }
    return [*activation, _change_section(display) | words, _residual_section(display), _baseline_section(display)]


def _activation_sections(display: Display, events: list[tuple[float, float]]) -> list[Section]:
    """The correlation map, and the changes of R2* and field over time in the active voxels."""
    repetition_time = float(display.pipeline.repetition_time or 1)
    # Activation lowers R2*.
    regressor = -task_regressor(events, display.pieces.frames, repetition_time)
    brain, scale = _brain(display), Scale("RdBu_r", -1, 1, "correlation")
    tracked, logged = (within(_correlation(display, name, regressor), brain) for name in ("r2star", "log_r2star"))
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
    times, courses = np.arange(display.pieces.frames) * repetition_time, []
    for name, truth_name, label in (("r2star", "r2star", "ΔR2* (1/s)"), ("field_map", "fieldmap", "Δf (Hz)")):
        lines = {
            "log fit": _mean_course(display, f"log_{name}", active),
            "tracked": _mean_course(display, name, active),
        }
        truth = display.truth(truth_name)
        lines |= {} if truth is None else {"truth": truth.transpose(0, 1)[:, active].mean(1)}
        spans = [event for event in events if event[0] < times[-1]]
        courses.append(
            plots.Curves(times, {key: line - line[0] for key, line in lines.items()}, "time (s)", label, spans=spans)
        )
    return [*sections, plots.curves("Time courses", f"{caption} The task is shaded.", *courses)]


def _change_section(display: Display) -> Section:
    """The changes since the first frame."""
    brain, panels = _brain(display), []
    for name, symbol, unit in (("r2star", "ΔR2*", "1/s"), ("field_map", "Δf", "Hz")):
        tracked = within(display.series(name) - display.static(name), brain)
        scale = diverging_scale(tracked, f"{symbol} ({unit})")
        panels += [
            (f"{symbol}, tracked", tracked, scale),
            (f"{symbol}, log fit", within(display.series(f"log_{name}"), brain), scale),
        ]
    return display.viewer("Changes", "Since the first frame.", *panels)


def _residual_section(display: Display) -> Section:
    """The data residual by frame, with flagged frames marked."""
    pieces = display.pieces
    residual, flagged = (
        torch.stack([pieces.series(i, name)[1:] for i in pieces.complete()]) for name in ("residual", "flagged")
    )
    frames = np.arange(1, pieces.frames)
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
    brain, magnitude = _brain(display), display.static("magnetization").abs()
    r2star, field = within(display.static("r2star"), brain), within(display.static("field_map"), brain)
    return display.viewer(
        "Baseline",
        "Fitted to the multi-echo k-space.",
        ("Magnetisation", magnitude, magnitude_scale(magnitude)),
        ("R2*", r2star, magnitude_scale(r2star, "R2* (1/s)", "viridis")),
        ("Field map", field, diverging_scale(field, "field (Hz)")),
    )


def _brain(display: Display) -> Tensor:
    magnitude = display.static("magnetization").abs()
    return magnitude > 0.4 * typical(magnitude)


def _correlation(display: Display, name: str, regressor: Tensor) -> Tensor:
    """Accumulated block by block."""
    centred = regressor - regressor.mean()

    def one_slice(index: int) -> Tensor:
        sums = torch.zeros((3, *display.geometry.grid.shape), dtype=torch.float64)
        for block, values in display.pieces.stream(index, name):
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


def _mean_course(display: Display, name: str, active: Tensor) -> Tensor:
    sums = [
        torch.cat([v[:, where].sum(1) for _, v in display.pieces.stream(i, name)])
        for i, where in zip(display.slices, active)
    ]
    return torch.stack(sums).sum(0) / active.sum()
