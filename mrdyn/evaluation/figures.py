"""Pictures after Figures 3 and 4 of the FieldMapNet paper, for one case."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from mrdyn.evaluation.outcomes import TRUTH, Outcome
from mrdyn.storage import atomic

_MAP_GAIN = 3  # by which differences of maps are magnified, as in the paper
_IMAGE_GAIN = 5  # the same for images
_PANEL = 2.3  # inches
_LONGEST_TITLE = 24  # characters; a checkpoint's path keeps its end


def draw_field_maps(
    path: Path, title: str, outcomes: Mapping[str, Outcome], shown: Sequence[str], brain: Tensor
) -> None:
    """Figure 3: the true map beside each of the methods `shown`, their difference, and the field in two voxels."""
    maps = {name: own.field_maps.cpu() for name, own in outcomes.items() if own.field_maps is not None}
    brain, truth = brain.cpu(), maps[TRUTH]
    index, frame = _most_changed(truth - maps["static"], brain)
    inside = brain[index, frame]
    limit = float(truth[index, frame][inside].abs().quantile(0.98))

    figure = Figure((max(3, 1 + len(shown)) * _PANEL + 1, 3.3 * _PANEL), layout="constrained")
    figure.suptitle(_text(f"{title}: slice {index}, frame {frame}"))
    above, below = _two_rows(figure, 0.6)
    grid = above.subplots(2, 1 + len(shown), squeeze=False)
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    for column, name in enumerate([TRUTH, *shown]):
        own = maps[name][index, frame].where(inside, torch.nan)
        image = _show(grid[0, column], own, _title(name), style)
        if name != TRUTH:
            _show(grid[1, column], _MAP_GAIN * (own - truth[index, frame]), f"minus truth, × {_MAP_GAIN}", style)
    grid[1, 0].set_axis_off()
    above.colorbar(image, ax=grid, label="field (Hz)", shrink=0.8)

    for axes, (label, x, y) in zip(below.subplots(1, 2), _two_voxels(truth[index], inside)):
        grid[0, 0].annotate(label, (x, y), ha="center", va="center", weight="bold")
        for name in shown:
            axes.plot(maps[name][index, :, x, y].numpy(), marker="o", markersize=3, label=_title(name))
        axes.plot(truth[index, :, x, y].numpy(), "k--", label=TRUTH)
        axes.set(title=f"Voxel {label}", xlabel="frame", ylabel="field (Hz)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    below.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small")
    _save(figure, path)


def draw_images(path: Path, title: str, outcomes: Mapping[str, Outcome], brain: Tensor) -> None:
    """Figure 4: each method's image and its error, that error in each slice, and over the whole brain."""
    brain, truth = brain.cpu(), outcomes[TRUTH].magnitudes.cpu().double()
    errors = {name: own.magnitudes.cpu() - truth for name, own in outcomes.items() if name != TRUTH}
    index, frame = _most_changed(errors["static"], brain)
    white = float(truth[index, frame][brain[index, frame]].quantile(0.99))

    figure = Figure((len(outcomes) * _PANEL, 3.6 * _PANEL), layout="constrained")
    figure.suptitle(_text(f"{title}: slice {index}, frame {frame}"))
    above, below = _two_rows(figure, 0.7)
    grid = above.subplots(2, len(outcomes), squeeze=False)
    style = {"cmap": "gray", "vmin": 0.0, "vmax": white}
    for column, name in enumerate([TRUTH, *errors]):
        _show(grid[0, column], outcomes[name].magnitudes[index, frame].cpu(), _title(name), style)
        if name != TRUTH:
            _show(grid[1, column], _IMAGE_GAIN * errors[name][index, frame].abs(), f"error × {_IMAGE_GAIN}", style)
    grid[1, 0].set_axis_off()

    by_slice, overall = below.subplots(1, 2, width_ratios=[3, 2])
    power = (truth * brain).square().sum((1, 2, 3))
    for name, error in errors.items():
        squares = (error * brain).square().sum((1, 2, 3))
        (line,) = by_slice.plot(100 * (squares / power).sqrt().numpy(), marker="o", markersize=3)
        bars = overall.barh(_title(name), 100 * float((squares.sum() / power.sum()).sqrt()), color=line.get_color())
        overall.bar_label(bars, fmt="%.3g", padding=2)
    by_slice.set(xlabel="slice", ylabel="RMSE in the brain (%)", ylim=(0, None))
    by_slice.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    overall.set(xlabel="RMSE in the brain, all slices (%)", xmargin=0.12)
    overall.invert_yaxis()
    _save(figure, path)


def _two_rows(figure: Figure, ratio: float) -> tuple[SubFigure, SubFigure]:
    """The upper and the lower part of `figure`, whose height is `ratio` times the upper's."""
    rows = figure.add_gridspec(2, 1, height_ratios=[1, ratio])
    return figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])


def _most_changed(differences: Tensor, brain: Tensor) -> tuple[int, int]:
    """The slice and the frame in whose brain the `differences` add up to most."""
    index, frame = np.unravel_index(
        int((differences.abs() * brain + 1e-30 * brain).sum((2, 3)).argmax()), brain.shape[:2]
    )
    return int(index), int(frame)


def _two_voxels(field_maps: Tensor, inside: Tensor) -> list[tuple]:
    """A voxel whose field changes much over the frames, and a typical one."""
    voxels = inside.nonzero()[(field_maps.amax(0) - field_maps.amin(0))[inside].argsort()]
    return [(label, *voxels[int(share * (len(voxels) - 1))].tolist()) for label, share in (("A", 0.97), ("B", 0.5))]


def _show(axes: Axes, values: Tensor, title: str, style: Mapping) -> AxesImage:
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(values.T.numpy(), origin="lower", **style)


def _title(name: str) -> str:
    return _text(name if len(name) <= _LONGEST_TITLE else "…" + name[1 - _LONGEST_TITLE :])


def _text(words: str) -> str:
    """Keep matplotlib from reading a user's words as a formula."""
    return words.replace("$", r"\$")


def _save(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, dpi=100)
