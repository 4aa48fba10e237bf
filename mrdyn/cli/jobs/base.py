"""What the runner asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.bids import Derivatives
from mrdyn.io.nifti import write_nifti
from mrdyn.io.scan import Geometry
from mrdyn.report.page import Section


class Output(NamedTuple):
    """A NIfTI file made from the pieces' `entry`. A `static` one comes from each slice's calibration."""

    entry: str
    datatype: str
    name: str
    sidecar: dict[str, Any]
    static: bool = False


class Job(ABC):
    """A method tied to its input. A subclass sets `geometry`, `frames` and `block`, the most frames at once."""

    title: str
    geometry: Geometry
    frames: int
    block: int
    repetition_time: float | None = None

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        self.config, self.data, self.device = config, config.data, device
        self.facts: dict[str, str] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.sidecar: dict[str, Any] = {}
        self.outputs: list[Output] = []
        self.advance: Callable[[int], object] = lambda frames: None

    @abstractmethod
    def calibrate(self, index: int) -> Piece:
        """What all frames of slice `index` share."""

    @abstractmethod
    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        """The results of a block, frames first, given the block before it. Calls `advance` as frames finish."""

    @abstractmethod
    def summarise(self, pieces: Pieces) -> list[Section]:
        """The report's sections. What the run revealed is added to `warnings` and `sidecar`."""

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        """Merge the pieces into the output files."""
        slices = [index for index in range(pieces.slices) if pieces.path(index).exists()]
        for output in self.outputs:
            path = derivatives.path(output.datatype, f"{output.name}.nii.gz")
            is_series = not output.static and (self.frames > 1 or output.datatype == "func")
            if output.static:
                parts = ((index, 0, pieces.load(index)[output.entry][None].numpy()) for index in slices)
            else:
                parts = (
                    (i, block.start, values.numpy()) for i in slices for block, values in pieces.stream(i, output.entry)
                )
            repetition_time = self.repetition_time if is_series else None
            write_nifti(path, self.geometry, self.frames if is_series else None, repetition_time, parts)
            common = {"RepetitionTime": repetition_time, "OrientationKnown": self.geometry.oriented}
            derivatives.write_sidecar(path, output.sidecar | common | self.sidecar)
