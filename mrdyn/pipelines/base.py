"""What a method supplies so that it can be executed, in memory or into a folder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.io.derivatives import Derivatives
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import write_nifti
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.methods.misfit import findings
from mrdyn.pipelines.pieces import Piece, Pieces


class Step(NamedTuple):
    """One block of one slice, with what it builds on, all on the pipeline's device.

    Attributes:
        slice_index: which slice.
        frames: the block.
        calibration: of this slice.
        previous: this stage's piece of the block before, if there is one.
        earlier: gives this block's piece of an earlier stage, by its name.
        advance: may be told of frames as they finish, if a block takes long.
    """

    slice_index: int
    frames: range
    calibration: Piece
    previous: Piece | None
    earlier: Callable[[str], Piece]
    advance: Callable[[int], object]


class SliceStage(NamedTuple):
    """Work on each block of each slice."""

    name: str
    run: Callable[[Step], Piece]


class VolumeStage(NamedTuple):
    """Work on each block of frames that needs all slices. `run` reads the earlier stages from the pieces."""

    name: str
    run: Callable[[Pieces, range], Piece]


class Output(NamedTuple):
    """A NIfTI file of `view` of the pieces' `entry`.

    A `static` one comes from each slice's calibration, and that of a `volume_stage` is `(frames, slices, ...)`.
    """

    entry: str
    datatype: str
    name: str
    sidecar: dict[str, Any]
    static: bool = False
    view: Callable[[Tensor], Tensor] = torch.detach
    volume_stage: str | None = None


class Pipeline(ABC):
    """A method tied to its input. A subclass sets `geometry`, `frames` and `block`, the most frames at once.

    Each slice is calibrated, goes through `earlier_stages`, `process`, and then `later_stages`.
    """

    title: str
    geometry: Geometry
    frames: int
    block: int
    repetition_time: float | None = None

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.facts: dict[str, str] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.sidecar: dict[str, Any] = {}
        self.acquisition_keys: dict[str, Any] = {}  # for the sidecars of images alone
        self.outputs: list[Output] = []
        self.earlier_stages: list[SliceStage | VolumeStage] = []
        self.later_stages: list[VolumeStage] = []

    def remark(self, remarks: Sequence[str]) -> None:
        """Take what a reader said as notes and warnings."""
        self.notes += notes_among(remarks)
        self.warnings += doubts_among(remarks)

    def share_out(self, most: int) -> int:
        """Agree to work on so many slices at a time, in threads, up to `most`."""
        return 1

    def prepare(self, upcoming: Sequence[int]) -> None:  # noqa: B027
        """Hear which slices will be calibrated, of which the first comes now."""

    @abstractmethod
    def calibrate(self, index: int) -> Piece:
        """What all frames of slice `index` share."""

    @abstractmethod
    def process(self, step: Step) -> Piece:
        """The results of a block, frames first."""

    def review(self, pieces: Pieces) -> None:  # noqa: B027
        """Add what the results reveal to `facts`, `warnings` and `sidecar`."""

    def report_misfit(self, pieces: Pieces, causes: str) -> None:
        """Warn of slices whose blocks have a large `misfit`, as `methods.misfit` gives it, naming likely `causes`."""
        slices = pieces.complete()
        stacked = torch.stack([torch.stack([part for _, part in pieces.stream(i, "misfit")]).amax(0) for i in slices])
        self.sidecar["DataFitModel"] = True
        for finding, places in findings(stacked):
            listed = ", ".join(str(slices[place]) for place in places)
            self.warnings.append(
                f"The data do not fit the model in slice(s) {listed}: {finding}. Likely causes: {causes}."
            )
            self.sidecar |= {"DataFitModel": False, "Misfit": [*self.sidecar.get("Misfit", []), self.warnings[-1]]}

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        """Merge the pieces into the output files."""
        for output in self.outputs:
            path = derivatives.path(output.datatype, f"{output.name}.nii.gz")
            is_series = not output.static and (self.frames > 1 or output.datatype == "func")
            repetition_time = self.repetition_time if is_series else None
            write_nifti(
                path, self.geometry, self.frames if is_series else None, repetition_time, _parts(output, pieces)
            )
            common: dict[str, Any] = {"RepetitionTime": repetition_time, "OrientationKnown": self.geometry.oriented}
            common |= {"SkullStripped": False} | (self.acquisition_keys if output.name.endswith("_bold") else {})
            if output.datatype == "fmap" and not output.name.endswith("_mask"):
                common["B0FieldIdentifier"] = "mrdyn" + output.name.split("_")[0].removeprefix("desc-")
            derivatives.write_sidecar(path, common | output.sidecar | self.sidecar)


def _parts(output: Output, pieces: Pieces) -> Iterator[tuple[int, int, np.ndarray]]:
    if output.volume_stage is not None:
        complete = pieces.complete()
        for block, values in pieces.stream(None, output.entry, output.volume_stage):
            yield from ((index, block.start, output.view(values[:, index]).numpy()) for index in complete)
        return
    for index in range(pieces.slices):
        if not output.static:
            for block, values in pieces.stream(index, output.entry):
                yield index, block.start, output.view(values).numpy()
        elif pieces.has(index):
            yield index, 0, output.view(pieces.load(index)[output.entry][None]).numpy()
