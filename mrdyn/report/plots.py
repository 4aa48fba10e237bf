"""Plots for the page. They use matplotlib's objects only, so no global state or display is touched."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

_MARKERS_BELOW = 30  # a line with fewer points than this has a marker at each


class Curves(NamedTuple):
    """One line plot.

    Attributes:
        x: the horizontal positions, which all lines share.
        lines: the values of each line, by its name in the legend. A line named "truth" is black and dashed.
        x_label: the label of the horizontal axis.
        y_label: the label of the vertical axis.
        logarithmic: whether the vertical axis is logarithmic, provided that any value is positive.
        spans: intervals of x to shade, each as (start, length).
        mark: values of x at which to draw a vertical line.
    """

    x: ArrayLike
    lines: Mapping[str, ArrayLike]
    x_label: str
    y_label: str
    logarithmic: bool = False
    spans: Sequence[tuple[float, float]] = ()
    mark: Sequence[float] = ()


def curves(title: str, caption: str, *plots: Curves) -> dict[str, Any]:
    """Make a section of line plots. Each is a picture of its own, so that they stack on a narrow screen."""
    figures = []
    for plot in plots:
        figure = Figure((5.4, 3.2), layout="constrained")
        axes = figure.subplots()
        x = np.asarray(plot.x)
        for name, values in plot.lines.items():
            style: dict[str, Any] = {"color": "black", "linestyle": "--"} if name == "truth" else {}
            axes.plot(
                x,
                np.asarray(values),
                marker="o" if len(x) < _MARKERS_BELOW else "",
                markersize=3,
                linewidth=1.2,
                label=name,
                **style,
            )
        for start, length in plot.spans:
            axes.axvspan(start, start + length, color="0.9", linewidth=0, zorder=0)
        for position in plot.mark:
            axes.axvline(position, color="crimson", linewidth=0.8)
        has_positive_values = any((np.asarray(values) > 0).any() for values in plot.lines.values())
        axes.set(
            xlabel=plot.x_label,
            ylabel=plot.y_label,
            yscale="log" if plot.logarithmic and has_positive_values else "linear",
        )
        if x.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if len(plot.lines) > 1:
            figure.legend(loc="outside upper center", ncols=min(3, len(plot.lines)), frameon=False, fontsize="small")
        figures.append(figure)
    return section_of(title, caption, figures)


def matrices(title: str, caption: str, named: Mapping[str, tuple[np.ndarray, str, str]]) -> dict[str, Any]:
    """Make a section of correlation matrices. `named` maps each title to (matrix, row label, column label)."""
    figures = []
    for name, (values, rows, columns) in named.items():
        figure = Figure((5.4, 4.5), layout="constrained")
        axes = figure.subplots()
        figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation")
        axes.set(title=name, ylabel=rows, xlabel=columns)
        figures.append(figure)
    return section_of(title, caption, figures)


def trajectory(title: str, caption: str, k: np.ndarray) -> dict[str, Any]:
    """Make a section that shows a 3D trajectory `k`, `(samples, 3)` in cycles/m."""
    figure = Figure((5.4, 4.5))
    axes: Any = figure.add_subplot(projection="3d")
    axes.plot(*k.T, linewidth=0.4)
    axes.set(xlabel="$k_x$ (1/m)", ylabel="$k_y$ (1/m)", zlabel="$k_z$ (1/m)", box_aspect=(1, 1, 1))
    return section_of(title, caption, [figure])


def section_of(title: str, caption: str, figures: Sequence[Figure]) -> dict[str, Any]:
    """Make a section in which the figures are embedded as PNG images."""
    pictures = []
    for figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130)
        pictures.append("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode())
    return {"kind": "plots", "title": title, "caption": caption, "pictures": pictures}
