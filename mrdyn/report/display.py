"""Choose what a report shows, so that its size does not grow with the scan."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.images.nifti import read_nifti
from mrdyn.maps.support import support_mask
from mrdyn.pipelines.pieces import LAST_STAGE, Pieces
from mrdyn.report import plots
from mrdyn.report.page import Section, table
from mrdyn.report.viewer import Panel, Scale, viewer

_MOST_SLICES, _MOST_FRAMES = 9, 8


def spread(items: Sequence[int], most: int, *, inner: bool = False) -> list[int]:
    """At most `most` of `items`, evenly spaced; `inner` avoids the ends, which in a stack are often empty."""
    if len(items) <= most:
        return list(items)
    places = np.linspace(0, len(items) - 1, most + 2 * inner).round().astype(int)
    return [items[place] for place in (places[1:-1] if inner else places)]


class Display:
    """A few slices and frames of a run. Stacks are `(slices, frames, *grid.shape)` on the CPU."""

    def __init__(self, pipeline: Any, pieces: Pieces, truth: str | None) -> None:
        self.pipeline, self.pieces, self.geometry, self._truth = pipeline, pieces, pipeline.geometry, truth
        self.slices = spread(pieces.complete(), _MOST_SLICES, inner=True)
        self.frames = spread(range(pieces.frames), _MOST_FRAMES)

    def stack(self, function: Callable[[int], Tensor]) -> Tensor:
        """`function(slice)` for each slice shown."""
        return torch.stack([function(index).cpu() for index in self.slices])

    def series(self, name: str, stage: str = LAST_STAGE) -> Tensor:
        """An entry of the blocks."""
        return self.stack(lambda index: self.pieces.series(index, name, self.frames, stage))

    def reconstructed(self, field_maps: Tensor | None) -> Tensor:
        """The magnitudes of the first echo under other field maps, or none, for comparison."""

        def one_slice(index: int) -> Tensor:
            maps = None if field_maps is None else field_maps[self.slices.index(index)]
            return self.pipeline.for_comparison(index, self.frames, self.pieces.load(index), maps).abs()

        return self.stack(one_slice)

    def static(self, name: str) -> Tensor:
        """An entry of the calibrations, as one frame."""
        return self.stack(lambda index: self.pieces.load(index)[name][None])

    def truth(self, name: str) -> Tensor | None:
        """All frames of `truth_<name>.nii.gz` in the folder `data.truth`, if that is given."""
        if self._truth is None:
            return None
        path = Path(self._truth, f"truth_{name}.nii.gz")
        volumes = torch.from_numpy(read_nifti(path).values).movedim(3, 0)
        if volumes.shape[1:] != self.geometry.shape or len(volumes) not in (1, self.pieces.frames):
            raise InputError(
                f"{path} does not match the scan's shape; leave data.truth unset or give the right folder."
            )
        return self.stack(lambda index: self.geometry.part(volumes, index))

    def viewer(
        self,
        title: str,
        caption: str,
        *panels: tuple[str, Tensor, Scale],
        frames: Sequence[int] | None = None,
    ) -> Section:
        """Stacks side by side; a volume is cut along its third axis."""
        slices, shown = self.slices, []
        for name, values, scale in panels:
            if self.geometry.grid.ndim == 3:
                slices = spread(range(values.shape[-1]), 2 * _MOST_SLICES, inner=True)
                values = values[0, ..., slices].movedim(-1, 0)
            shown.append(Panel(name, values.float().numpy(), scale))
        return viewer(title, caption, shown, self.geometry, slices, self.frames if frames is None else frames)

    def convergence(self) -> Section:
        """The solver's status in every slice."""
        caption = "The residual is the norm of the cost's gradient, relative to that at zero."
        slices, tolerance = self.pieces.complete(), self.pipeline.regularization.tolerance
        iterations, residuals = self.pieces.whole("iterations"), self.pieces.whole("residual")
        if residuals.numel() == 1:
            row = [int(iterations), float(residuals), tolerance]
            return table("Convergence", caption, ["Iterations", "Residual", "Tolerance"], [row])
        axis, x, label = (
            (0, np.arange(self.pieces.frames), "frame") if len(slices) == 1 else (1, np.array(slices), "slice")
        )
        lines = {"worst": residuals.amax(axis), "tolerance": torch.full((len(x),), tolerance)}
        return plots.curves(
            "Convergence",
            caption,
            plots.Curves(x, lines, label, "residual", logarithmic=True),
            plots.Curves(x, {"most": iterations.amax(axis)}, label, "iterations"),
        )


def object_in(magnitudes: Tensor) -> Tensor:
    """Where the first frame of a stack has signal, as one frame."""
    return torch.stack([support_mask(part[0], threshold=0.25, margin=0)[None] for part in magnitudes])


def within(values: Tensor, where: Tensor) -> Tensor:
    """`values`, blank outside `where`."""
    return torch.where(where, values, torch.nan)


def magnitude_scale(values: Tensor, *arguments: Any) -> Scale:
    """See `Scale.magnitude`."""
    return Scale.magnitude(values.numpy(), *arguments)


def diverging_scale(values: Tensor, label: str) -> Scale:
    """See `Scale.diverging`."""
    return Scale.diverging(values.numpy(), label)


def root_mean_square(values: Tensor, where: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    """Over the voxels `where`, along `axes` or all of them."""
    return within(values.square(), where).nanmean(None if axes is None else tuple(axes)).sqrt()
