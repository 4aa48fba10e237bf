"""A series of images, for users with no raw data. It is read a few frames at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality, quality_of_images
from mrdyn.checks import InputError
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.images.echoes import EchoImages, open_echo_images
from mrdyn.io.images.field_maps import companions
from mrdyn.io.raw.skipping import kept_frames, skipping_note
from mrdyn.workflow.job import Extent
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Data, Request, paths

# The entries of an input's sidecar that the outputs' sidecars repeat.
_ACQUISITION_KEYS = (
    "SliceTiming",
    "SliceEncodingDirection",
    "PhaseEncodingDirection",
    "EffectiveEchoSpacing",
    "TotalReadoutTime",
)
_VOXELS_PER_BLOCK = 2**20  # over all its frames; the work on a block takes about 300 bytes for each
_MOST_FRAMES_PER_BLOCK = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSeries:
    """The images of `data.phase` and `data.magnitude`.

    Attributes:
        echoes: the files.
        frames: those of the files that the series keeps.
        quality: which frames are bad.
        extent: the size of the series.
        remarks: what reading it has shown.
        acquisition: the entries on the acquisition that its sidecar has.
    """

    echoes: EchoImages
    frames: range
    quality: FrameQuality
    extent: Extent
    remarks: Remarks
    acquisition: dict[str, Any]

    @property
    def echo_times(self) -> list[float]:
        """In s. Magnitudes alone may not state them."""
        return self.echoes.echo_times

    @property
    def has_phase(self) -> bool:
        """Whether the images are complex."""
        return bool(self.echoes.phases)

    @property
    def has_magnitude(self) -> bool:
        """Whether a magnitude was given. If not, it only tells the head from the noise."""
        return self.echoes.has_magnitude

    @property
    def first_with_phase(self) -> int:
        """The first frame whose phase shows its field."""
        return int(self.quality.has_phase.nonzero()[0])

    def read(self, frames: Sequence[int]) -> Tensor:
        """Some frames on the device, `(frames, echoes, nx, ny, nz)`, in our sign convention."""
        runs = [list(run) for _, run in itertools.groupby(enumerate(frames), lambda pair: pair[1] - pair[0])]
        parts = [self.echoes.read(self.frames[run[0][1] : run[-1][1] + 1]) for run in runs]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(self.extent.device)


def image_files(data: Data) -> tuple[list[Path], list[Path]]:
    """The phase and magnitude files; one file of a BIDS set brings the others."""
    phases, magnitudes = paths(data.phase), paths(data.magnitude)
    bids_phases, bids_magnitudes = companions(phases[0]) if len(phases) == 1 else ([], [])
    return bids_phases or phases, magnitudes or bids_magnitudes


def images_from_request(
    request: Request, *, by_slice: bool, sign: str | None, frames_per_block: int = _MOST_FRAMES_PER_BLOCK
) -> ImageSeries:
    """Open the images of a request, as 2D slices or as one volume. `sign` is that of their phase, if it is known."""
    data = request.data
    phases, magnitudes = image_files(data)
    echoes = open_echo_images(phases, magnitudes, data.echo_times, None if sign in (None, "auto") else int(str(sign)))
    if request.sign == "auto" and not data.has_static_map:
        raise InputError("Images alone cannot tell the sign of the field; set sign=1 or sign=-1.")
    header, frames = echoes.header, kept_frames(echoes.frames, data.skip_frames)
    at_once = max(1, _VOXELS_PER_BLOCK // header.values.size)
    extent = Extent(
        geometry=header.geometry(2 if by_slice or header.values.shape[2] == 1 else 3),
        frames=len(frames),
        repetition_time=data.repetition_time or header.repetition_time,
        device=request.device,
        frames_per_block=min(frames_per_block, at_once),
    )
    remarks = Remarks(facts={"Geometry": str(extent.geometry), "Series": f"{extent.frames} frame(s)"})
    if echoes.phases:
        remarks.sidecar = dict(sign_convention("conjugated" if echoes.sign < 0 else "taken as it is"))
    if echoes.echo_times:
        remarks.facts["Echo times"] = ", ".join(f"{time * 1e3:.4g} ms" for time in echoes.echo_times)
    if data.skip_frames:
        remarks.notes.append(skipping_note(data.skip_frames))
    if not echoes.has_magnitude:
        remarks.warnings.append("Without data.magnitude, weak signal counts as much as strong; give it if you have it.")
    acquisition = {key: header.sidecar.get(key.lower()) for key in _ACQUISITION_KEYS}
    return ImageSeries(
        echoes=echoes,
        frames=frames,
        quality=quality_of_images(lambda some: echoes.read(frames[some]), len(frames), at_once),
        extent=extent,
        remarks=remarks + Remarks.of_reader(echoes.remarks),
        acquisition=acquisition | {"B0Corrected": header.sidecar.get("b0corrected") is True},
    )
