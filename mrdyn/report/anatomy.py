"""Whole volumes in sagittal and axial cuts, so that their geometry can be judged at a glance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from nibabel import orientations

from mrdyn.io.geometry import Geometry
from mrdyn.report.page import Section
from mrdyn.report.plots import section_of
from mrdyn.report.viewer import Scale

# The axis of RAS that each cut is across, and its place from one side of the object to the other.
_CUTS = ((0, 0.5), (0, 0.3), (2, 0.2), (2, 0.45), (2, 0.7))
_SIDES = {0: ("P", "A", "sagittal"), 2: ("L", "R", "axial")}
_OUTLINE_COLOUR = "#ff5a36"


class Row(NamedTuple):
    """One volume: its `title`, its `values`, `(nx, ny, nz)` with NaN left blank, and their `scale`."""

    title: str
    values: np.ndarray
    scale: Scale


def cuts(
    title: str, caption: str, geometry: Geometry, rows: Sequence[Row], inside: np.ndarray, outline: np.ndarray | None
) -> Section:
    """A section with the same cuts through each row. They pass through the mask `inside`.

    The contour at which `outline`, `(nx, ny, nz)`, is 1 is drawn over every row.
    """
    turn = orientations.io_orientation(geometry.affine)
    steps = np.linalg.norm(geometry.affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]  # mm along x, y and z
    inside = orientations.apply_orientation(inside, turn)
    places = []
    for axis, share in _CUTS:
        occupied = np.flatnonzero(inside.any(tuple({0, 1, 2} - {axis}))) if inside.any() else [0]
        if min(np.delete(inside.shape, axis)) > 1:
            places.append((axis, occupied[round(share * (len(occupied) - 1))]))
    places = list(dict.fromkeys(places)) or [(1, 0)]

    def cut(volume: np.ndarray, axis: int, index: int) -> np.ndarray:
        return orientations.apply_orientation(volume, turn).take(index, axis).T

    figure = Figure((11.5, 2.4 * len(rows)), layout="constrained")
    for row, all_axes in zip(rows, figure.subplots(len(rows), len(places), squeeze=False)):
        for (axis, index), axes in zip(places, all_axes):
            across, up = np.delete(steps, axis)
            low, high, colours = row.scale.low, row.scale.high, row.scale.colormap
            axes.set(xticks=[], yticks=[], facecolor="black" if colours == "gray" else "#3a3f47")
            shown = axes.imshow(cut(row.values, axis, index), colours, vmin=low, vmax=high, origin="lower")
            if outline is not None and (edge := cut(outline, axis, index)).min() < 1 < edge.max():
                axes.contour(edge, [1], colors=_OUTLINE_COLOUR, linewidths=0.7)
            axes.set_aspect(up / across)
            if geometry.oriented and axis in _SIDES:
                left, right, name = _SIDES[axis]
                axes.set_xlabel(f"{left}      {name}      {right}", fontsize="small")
        all_axes[0].set_ylabel(row.title)
        figure.colorbar(shown, ax=all_axes, label=row.scale.label, shrink=0.8, pad=0.01)
    return section_of(title, caption, [figure]) | {"kind": "wide"}
