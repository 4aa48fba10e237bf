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

_SIDES = ("LR", "PA", "IS")


@dataclass(frozen=True)
class Scale:
    """A colour map, its limits, and the quantity with its unit."""

    colormap: str
    low: float
    high: float
    label: str

    @staticmethod
    def magnitude(values: np.ndarray, label: str = "magnitude (a.u.)", colormap: str = "gray") -> "Scale":
        """From zero to just below the brightest voxels."""
        return Scale(colormap, 0.0, _high(values), label)

    @staticmethod
    def diverging(values: np.ndarray, label: str) -> "Scale":
        """Centred on zero."""
        return Scale("RdBu_r", -_high(values), _high(values), label)


@dataclass(frozen=True)
class Panel:
    """`values` are `(slices, frames, nx, ny)`, with one frame if they do not change; NaN is left blank."""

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
    """A section of the page. Right is drawn on the right, and anterior or superior at the top."""
    world, signs = orientations.io_orientation(geometry.affine)[:2].T.astype(int)
    across, up = np.argsort(world)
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
        "sides": [*_SIDES[world[across]], _SIDES[world[up]][1]] if geometry.oriented else None,
        "panels": [
            {
                "title": panel.title,
                "scale": panel.scale,
                "gradient": [
                    colors.to_hex(colour) for colour in colormaps[panel.scale.colormap](np.linspace(0, 1, 17))
                ],
                "pictures": [[picture(frame, panel.scale) for frame in part] for part in panel.values],
            }
            for panel in panels
        ],
    }


def _high(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(f"{np.percentile(sizes, 99.5):.2g}") if sizes.size else 1.0
