"""Images side by side, with sliders over slices and frames."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, image
from nibabel import orientations

from mrdyn.io.geometry import Geometry

_SIDES = ("LR", "PA", "IS")  # the anatomical labels of the negative and the positive end of each world axis
_LIMIT_PERCENTILE = 99.5  # a colour scale ends at this percentile of the non-zero magnitudes
_COLOUR_BAR_STOPS = 17  # colours from which the page draws a colour bar


@dataclass(frozen=True)
class Scale:
    """A colour map, its limits, and the quantity with its unit."""

    colormap: str
    low: float
    high: float
    label: str

    @staticmethod
    def magnitude(values: np.ndarray, label: str = "magnitude (a.u.)", colormap: str = "gray") -> "Scale":
        """Return a scale from zero to just below the brightest voxels."""
        return Scale(colormap, 0.0, _upper_limit(values), label)

    @staticmethod
    def diverging(values: np.ndarray, label: str) -> "Scale":
        """Return a blue-to-red scale that is centred on zero."""
        return Scale("RdBu_r", -_upper_limit(values), _upper_limit(values), label)


@dataclass(frozen=True)
class Panel:
    """One image of a viewer.

    `values` are `(slices, frames, nx, ny)`, with one frame if they do not change. NaN is left blank.
    """

    title: str
    values: np.ndarray
    scale: Scale


def viewer(
    title: str,
    caption: str,
    panels: Sequence[Panel],
    geometry: Geometry,
    slices: Sequence[int],
    frames: Sequence[int] = (0,),
) -> dict[str, Any]:
    """Make a section that shows `panels` side by side. Right is on the right, and anterior or superior at the top."""
    # Each image axis runs along one world axis, forwards or backwards. The lower world axis is drawn horizontally.
    world_axes, signs = orientations.io_orientation(geometry.affine)[:2].T.astype(int)
    across, up = np.argsort(world_axes)
    lengths = np.linalg.norm(geometry.affine[:3, :2], axis=0) * geometry.shape[:2]

    def picture(values: np.ndarray, scale: Scale) -> str:
        upright = values[:: signs[0], :: signs[1]].transpose(up, across)[::-1]
        colormap = colormaps[scale.colormap].with_extremes(bad="black" if scale.colormap == "gray" else "#3a3f47")
        buffer = io.BytesIO()
        image.imsave(buffer, upright, vmin=scale.low, vmax=scale.high, cmap=colormap)
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

    return {
        "kind": "viewer",
        "title": title,
        "caption": caption,
        "slices": list(slices),
        "frames": list(frames) if any(panel.values.shape[1] > 1 for panel in panels) else [0],
        "aspect": lengths[across] / lengths[up],
        "sides": [*_SIDES[world_axes[across]], _SIDES[world_axes[up]][1]] if geometry.oriented else None,
        "panels": [
            {
                "title": panel.title,
                "scale": panel.scale,
                "gradient": _colour_bar(panel.scale),
                "pictures": [[picture(frame, panel.scale) for frame in part] for part in panel.values],
            }
            for panel in panels
        ],
    }


def _colour_bar(scale: Scale) -> list[str]:
    """Return evenly spaced colours of the scale, in hexadecimal."""
    return [colors.to_hex(colour) for colour in colormaps[scale.colormap](np.linspace(0, 1, _COLOUR_BAR_STOPS))]


def _upper_limit(values: np.ndarray) -> float:
    """Return the end of a colour scale, to two significant digits; 1 if no value is finite and non-zero."""
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(f"{np.percentile(magnitudes, _LIMIT_PERCENTILE):.2g}") if magnitudes.size else 1.0
