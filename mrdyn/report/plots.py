"""Plots for the page. They use matplotlib's objects only, so no global state or display is touched."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike


class Curves(NamedTuple):
    """Named `lines` over `x`, with the axes' labels, `spans` to shade as (start, length), and x values to `mark`."""

    x: ArrayLike
    lines: Mapping[str, ArrayLike]
    x_label: str
    y_label: str
    logarithmic: bool = False
    spans: Sequence[tuple[float, float]] = ()
    mark: Sequence[float] = ()


def curves(title: str, caption: str, *plots: Curves) -> dict[str, Any]:
    """A section of line plots, each a picture of its own so that they stack on a narrow screen."""
    figures = []
    for plot in plots:
        figure = Figure((5.4, 3.2), layout="constrained")
        axes, x = figure.subplots(), np.asarray(plot.x)
        for name, values in plot.lines.items():
            style: dict[str, Any] = {"color": "black", "linestyle": "--"} if name == "truth" else {}
            axes.plot(
                x,
                np.asarray(values),
                marker="o" if len(x) < 30 else "",
                markersize=3,
                linewidth=1.2,
                label=name,
                **style,
            )
        for start, length in plot.spans:
            axes.axvspan(start, start + length, color="0.9", linewidth=0, zorder=0)
        for position in plot.mark:
            axes.axvline(position, color="crimson", linewidth=0.8)
        is_positive = any((np.asarray(values) > 0).any() for values in plot.lines.values())
        axes.set(
            xlabel=plot.x_label,
            ylabel=plot.y_label,
            yscale="log" if plot.logarithmic and is_positive else "linear",
        )
        if x.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if len(plot.lines) > 1:
            figure.legend(loc="outside upper center", ncols=min(3, len(plot.lines)), frameon=False, fontsize="small")
        figures.append(figure)
    return _section(title, caption, figures)


def matrices(title: str, caption: str, named: Mapping[str, tuple[np.ndarray, str, str]]) -> dict[str, Any]:
    """A section of correlation matrices, each given with the names of its rows and columns."""
    figures = []
    for name, (values, rows, columns) in named.items():
        figure = Figure((5.4, 4.5), layout="constrained")
        axes = figure.subplots()
        figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation")
        axes.set(title=name, ylabel=rows, xlabel=columns)
        figures.append(figure)
    return _section(title, caption, figures)


def trajectory(title: str, caption: str, k: np.ndarray) -> dict[str, Any]:
    """A section with a 3D trajectory, `(samples, 3)` in cycles/m."""
    figure = Figure((5.4, 4.5))
    axes: Any = figure.add_subplot(projection="3d")
    axes.plot(*k.T, linewidth=0.4)
    axes.set(xlabel="$k_x$ (1/m)", ylabel="$k_y$ (1/m)", zlabel="$k_z$ (1/m)", box_aspect=(1, 1, 1))
    return _section(title, caption, [figure])


def _section(title: str, caption: str, figures: Sequence[Figure]) -> dict[str, Any]:
    pictures = []
    for figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130)
        pictures.append("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode())
    return {"kind": "plots", "title": title, "caption": caption, "pictures": pictures}
