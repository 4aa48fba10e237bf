"""Pipelines on magnitude and phase images, for users with no raw data."""

from pathlib import Path

from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.images.echoes import read_echo_images
from mrdyn.io.images.field_maps import companions
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.pieces import Piece
from mrdyn.pipelines.request import Data, Request, paths

_ACQUISITION = (
    "SliceTiming",
    "SliceEncodingDirection",
    "PhaseEncodingDirection",
    "EffectiveEchoSpacing",
    "TotalReadoutTime",
)


def image_files(data: Data) -> tuple[list[Path], list[Path]]:
    """The phase and magnitude files; one file of a BIDS set brings the others."""
    phases, magnitudes = paths(data.phase), paths(data.magnitude)
    bids_phases, bids_magnitudes = companions(phases[0]) if len(phases) == 1 else ([], [])
    return bids_phases or phases, magnitudes or bids_magnitudes


class ImagePipeline(Pipeline):
    """A pipeline on `data.phase` and `data.magnitude`, which are held in memory. `sign` is that of the phase."""

    block = 32

    def __init__(self, request: Request, *, by_slice: bool, sign: str | None) -> None:
        super().__init__(request.device)
        data = request.data
        phases, magnitudes = image_files(data)
        self.has_magnitude = bool(magnitudes)
        if not magnitudes:
            self.warnings.append("Without data.magnitude, noise in the background counts as much as signal.")
        echoes = read_echo_images(
            phases, magnitudes, data.echo_times, None if sign in (None, "auto") else int(str(sign))
        )
        self.images, self.echo_times, header, self.phase_sign = (
            echoes.values,
            echoes.echo_times,
            echoes.header,
            echoes.sign,
        )
        self.remark(echoes.remarks)
        self.acquisition_keys = {key: header.sidecar.get(key.lower()) for key in _ACQUISITION} | {"B0Corrected": False}
        self.sidecar |= sign_convention("conjugated" if echoes.sign < 0 else "taken as it is")
        if request.sign == "auto" and data.field_map is None:
            raise InputError("Images alone cannot tell the sign of the field; set sign=1 or sign=-1.")
        self.geometry = header.geometry(2 if by_slice or header.values.shape[2] == 1 else 3)
        self.frames, self.repetition_time = len(self.images), data.repetition_time or header.repetition_time
        times = ", ".join(f"{time * 1e3:.4g} ms" for time in self.echo_times)
        self.facts = {"Geometry": str(self.geometry), "Series": f"{self.frames} frame(s)", "Echo times": times}

    def calibrate(self, index: int) -> Piece:
        return {"magnitude": self.part(index, range(1))[0, 0].abs()}

    def part(self, index: int, frames: range) -> Tensor:
        """`(frames, echoes, *grid.shape)` on the device."""
        return self.geometry.part(self.images[frames.start : frames.stop], index).to(self.device)
