"""A job is a method tied to its input: the stages to run, what to say of their results, and what to write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import torch
from torch import Tensor

from mrdyn.io.derivatives import Column
from mrdyn.io.geometry import Geometry
from mrdyn.physics.devices import in_groups
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Result, Results, Scope
from mrdyn.workflow.stages import Stage

UNRELIABLE_MASK = "desc-unreliable_mask"


@dataclass(frozen=True, kw_only=True)
class Extent:
    """The size of a scan, and the pieces into which the work on it is cut.

    Attributes:
        geometry: of the images.
        frames: how many.
        repetition_time: between frames in s, if known.
        device: where the work is done.
        frames_per_block: the most frames that a stage takes at a time.
        simultaneous_slices: the sets of slices that were acquired together, and so are never parted. By default
            each slice is alone. A 3D volume counts as one slice.
        slices_per_group: the most slices that a stage takes at a time, unless a single set has more.
        concurrent_groups: the most groups that may be worked on at once, in threads.
    """

    geometry: Geometry
    frames: int
    repetition_time: float | None
    device: torch.device
    frames_per_block: int
    simultaneous_slices: Sequence[Sequence[int]] = ()
    slices_per_group: int = 1
    concurrent_groups: int = 1

    @property
    def blocks(self) -> list[range]:
        """The frames of each block."""
        return [range(part[0], part[-1] + 1) for part in in_groups(range(self.frames), self.frames_per_block)]

    @property
    def slice_sets(self) -> Sequence[Sequence[int]]:
        """`simultaneous_slices`, with its default filled in."""
        return self.simultaneous_slices or [[index] for index in range(self.geometry.slices)]


@dataclass(frozen=True)
class Output(Generic[Result]):
    """A NIfTI file.

    Attributes:
        result: the type of result that it is made from.
        values: takes them from one result: `grid.shape` from a slice's, `(frames, *grid.shape)` from a block's, and
            likewise with an axis of slices before `grid.shape` from the volume's.
        datatype: the BIDS folder, such as "func".
        name: the end of the file's name, such as "desc-mbir_bold".
        sidecar: its own entries in the sidecar.
    """

    result: type[Result]
    values: Callable[[Result], Tensor]
    datatype: str
    name: str
    sidecar: Mapping[str, Any]


def unreliable_output(result: type[Result], values: Callable[[Result], Tensor], **sidecar: Any) -> Output[Result]:
    """The mask of the voxels that cannot be trusted, from a stage that runs once for all frames."""
    description = "Voxels in which the static field is too steep for this echo time, so that no result can be trusted"
    return Output(result, values, "func", UNRELIABLE_MASK, {"Type": "ROI", "Description": description} | sidecar)


@dataclass(frozen=True)
class Table:
    """A TSV file in `func`: the end of its `name`, its `headings`, its `values` by row, and its `sidecar`."""

    name: str
    headings: Sequence[object]
    values: Tensor
    sidecar: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Job:
    """All that the executor, the writer and the report need of a method.

    Attributes:
        title: of the report.
        inputs: the method's own record of its scan and settings, which its stages take and its report reads.
        extent: the size of the scan, and how the work is cut.
        stages: in the order in which they run.
        remarks: what is known before any work is done.
        reviews: each says what the finished results reveal.
        outputs: the NIfTI files.
        confounds: each gives columns of the confounds table, which is written if there are any.
        tables: gives any other TSV files, from the results and the run's final remarks.
        acquisition: entries on the acquisition, for the sidecars of `_bold` files alone.
    """

    title: str
    inputs: Any
    extent: Extent
    stages: Sequence[Stage]
    remarks: Remarks
    reviews: Sequence[Callable[[Results], Remarks]] = ()
    outputs: Sequence[Output] = ()
    confounds: Sequence[Callable[[Results], Mapping[str, Column]]] = ()
    tables: Callable[[Results, Remarks], Sequence[Table]] = lambda results, remarks: ()
    acquisition: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [stage.result.__name__ for stage in self.stages]
        if len(set(names)) < len(names):
            raise TypeError(f"Each stage needs a result type with a name of its own, and these are {names}.")

    @property
    def scopes(self) -> dict[type, Scope]:
        """The scope of each type of result."""
        return {stage.result: stage.scope for stage in self.stages}

    def review(self, results: Results) -> Remarks:
        """What all `reviews` say."""
        return sum((review(results) for review in self.reviews), Remarks())
