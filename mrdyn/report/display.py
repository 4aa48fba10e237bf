"""Choose what a report shows, so that its size does not grow with the scan."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.checks import InputError
from mrdyn.io.images.nifti import read_nifti
from mrdyn.maps.support import support_mask
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.report.page import Section
from mrdyn.report.viewer import Panel, Scale, viewer
from mrdyn.workflow.job import Job
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Result, Results
from mrdyn.workflow.stages import Step

_MOST_SLICES = 9  # slices shown of a 2D scan; a 3D volume is shown in twice as many
_MOST_FRAMES = 8  # frames shown in a viewer


def spread(items: Sequence[int], most: int, *, inner: bool = False) -> list[int]:
    """Pick at most `most` evenly spaced `items`. `inner` avoids the ends, since end slices are often empty."""
    if len(items) <= most:
        return list(items)
    count = most + 2 if inner else most
    places = np.linspace(0, len(items) - 1, count).round().astype(int)
    if inner:
        places = places[1:-1]
    return [items[place] for place in places]


class Display:
    """The few slices and good frames of a run that its report shows.

    A stack is a tensor of the slices shown, `(slices, frames, *grid.shape)`, on the CPU.
    """

    def __init__(self, job: Job, results: Results, remarks: Remarks, truth: str | None, skipped_frames: int) -> None:
        self.job = job
        self.results = results
        self.remarks = remarks
        self.geometry = job.extent.geometry
        self.slices = spread(results.good_slices(), _MOST_SLICES, inner=True)
        self.quality = (
            results.load(FrameQuality) if FrameQuality in results.scopes else FrameQuality.all_good(results.frames)
        )
        self.frames = spread(self.quality.good_frames, _MOST_FRAMES)
        self._skipped_frames = skipped_frames
        self._truth = truth
        self._cache = OperatorCache()

    def stack(self, function: Callable[[int], Tensor]) -> Tensor:
        """Call `function` with the index of each slice shown, and stack the results."""
        return torch.stack([function(index).cpu() for index in self.slices])

    def series(self, kind: type[Result], get: Callable[[Result], Tensor]) -> Tensor:
        """Return a stack of the frames shown. `get` takes the values from each block of results of type `kind`."""
        if not self.results.scopes[kind].by_slice:
            return self.results.series(kind, lambda block: get(block)[:, self.slices], None, self.frames).transpose(
                0, 1
            )
        return self.stack(lambda index: self.results.series(kind, get, index, self.frames))

    def of_slice(self, kind: type[Result], get: Callable[[Result], Tensor], index: int) -> Callable[[Result], Tensor]:
        """`get`, for slice `index` alone even if the results of type `kind` are those of the volume."""
        return get if self.results.scopes[kind].by_slice else lambda result: get(result).select(-3, index)

    def static(self, kind: type[Result], get: Callable[[Result], Tensor]) -> Tensor:
        """Return a stack with one frame. `get` takes the values from each slice's single result of type `kind`."""
        return self.stack(lambda index: self.of_slice(kind, get, index)(self.results.load(kind, index))[None])

    def step(self, index: int) -> Step:
        """Return a `Step` over all frames of slice `index`, for a section that computes its own comparison."""
        return Step(self.results, self.job.extent.device, index, range(self.results.frames), self._cache)

    def truth(self, name: str) -> Tensor | None:
        """Return a stack of all frames of `truth_<name>.nii.gz` in the folder `data.truth`, or None if it is unset."""
        if self._truth is None:
            return None
        path = Path(self._truth, f"truth_{name}.nii.gz")
        volumes = torch.from_numpy(read_nifti(path).values).movedim(3, 0)
        if len(volumes) > 1:
            volumes = volumes[self._skipped_frames :]
        if volumes.shape[1:] != self.geometry.shape or len(volumes) not in (1, self.results.frames):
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
        """Return a section that shows stacks side by side. Each panel is a title, a stack and its colour scale.

        A 3D volume is cut into slices along its third axis. `frames` numbers the stacks' frames, if they are not the
        ones that this display chose.
        """
        slices = self.slices
        shown = []
        for name, values, scale in panels:
            if self.geometry.grid.ndim == 3:
                slices = spread(range(values.shape[-1]), 2 * _MOST_SLICES, inner=True)
                values = values[0, ..., slices].movedim(-1, 0)
            shown.append(Panel(name, values.float().numpy(), scale))
        return viewer(title, caption, shown, self.geometry, slices, self.frames if frames is None else frames)


def object_in(magnitudes: Tensor) -> Tensor:
    """Return a mask of where the first frame of a stack has signal, as a stack with one frame."""
    return torch.stack([support_mask(part[0], threshold=0.25, margin=0)[None] for part in magnitudes])


def within(values: Tensor, where: Tensor) -> Tensor:
    """Return `values` with NaN, which viewers leave blank, outside the mask `where`."""
    return torch.where(where, values, torch.nan)


def magnitude_scale(values: Tensor, *arguments: Any) -> Scale:
    """Return a colour scale from zero upwards. `arguments` are the label and colour map of `Scale.magnitude`."""
    return Scale.magnitude(values.numpy(), *arguments)


def diverging_scale(values: Tensor, label: str) -> Scale:
    """Return a blue-to-red colour scale for `values` that is centred on zero."""
    return Scale.diverging(values.numpy(), label)


def root_mean_square(values: Tensor, where: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    """Return the root mean square of `values` within the mask `where`, along `axes` or else along all axes."""
    return within(values.square(), where).nanmean(None if axes is None else tuple(axes)).sqrt()
