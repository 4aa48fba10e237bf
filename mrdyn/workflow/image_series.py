"""A series of magnitude and phase images, for users with no raw data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality, quality_of_images
from mrdyn.checks import InputError
from mrdyn.io.derivatives import sign_convention
from mrdyn.io.images.echoes import read_echo_images
from mrdyn.io.images.field_maps import companions
from mrdyn.io.raw.skipping import skipping_note, without_first_frames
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


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSeries:
    """The images of `data.phase` and `data.magnitude`, held in memory.

    Attributes:
        images: complex, `(frames, echoes, nx, ny, nz)`, in our sign convention.
        echo_times: in s.
        has_magnitude: whether a magnitude was given. If not, it only tells the head from the noise.
        phase_sign: -1 if the stored phase was negated to reach our convention, else 1.
        centre_frequency: of the scanner in Hz, if the sidecar states it.
        quality: which frames are bad.
        extent: the size of the series.
        remarks: what reading it has shown.
        acquisition: the entries on the acquisition that its sidecar has.
    """

    images: Tensor
    echo_times: list[float]
    has_magnitude: bool
    phase_sign: int
    centre_frequency: float | None
    quality: FrameQuality
    extent: Extent
    remarks: Remarks
    acquisition: dict[str, Any]

    def read(self, index: int, frames: range) -> Tensor:
        """Some frames of slice `index` on the device, `(frames, echoes, *grid.shape)`."""
        return self.extent.geometry.part(self.images[frames.start : frames.stop], index).to(self.extent.device)


def image_files(data: Data) -> tuple[list[Path], list[Path]]:
    """The phase and magnitude files; one file of a BIDS set brings the others."""
    phases, magnitudes = paths(data.phase), paths(data.magnitude)
    bids_phases, bids_magnitudes = companions(phases[0]) if len(phases) == 1 else ([], [])
    return bids_phases or phases, magnitudes or bids_magnitudes


def images_from_request(request: Request, *, by_slice: bool, sign: str | None, frames_per_block: int) -> ImageSeries:
    """Read the images of a request, as 2D slices or as one volume. `sign` is that of their phase, if it is known."""
    data = request.data
    phases, magnitudes = image_files(data)
    echoes = read_echo_images(phases, magnitudes, data.echo_times, None if sign in (None, "auto") else int(str(sign)))
    if request.sign == "auto" and data.field_map is None:
        raise InputError("Images alone cannot tell the sign of the field; set sign=1 or sign=-1.")
    header, images = echoes.header, without_first_frames(echoes.values, data.skip_frames)
    extent = Extent(
        geometry=header.geometry(2 if by_slice or header.values.shape[2] == 1 else 3),
        frames=len(images),
        repetition_time=data.repetition_time or header.repetition_time,
        device=request.device,
        frames_per_block=frames_per_block,
    )
    remarks = Remarks(sidecar=dict(sign_convention("conjugated" if echoes.sign < 0 else "taken as it is")))
    remarks.facts = {
        "Geometry": str(extent.geometry),
        "Series": f"{extent.frames} frame(s)",
        "Echo times": ", ".join(f"{time * 1e3:.4g} ms" for time in echoes.echo_times),
    }
    if data.skip_frames:
        remarks.notes.append(skipping_note(data.skip_frames))
    if not echoes.has_magnitude:
        remarks.warnings.append("Without data.magnitude, weak signal counts as much as strong; give it if you have it.")
    return ImageSeries(
        images=images,
        echo_times=echoes.echo_times,
        has_magnitude=echoes.has_magnitude,
        phase_sign=echoes.sign,
        centre_frequency=header.centre_frequency,
        quality=quality_of_images(images),
        extent=extent,
        remarks=remarks + Remarks.of_reader(echoes.remarks),
        acquisition={key: header.sidecar.get(key.lower()) for key in _ACQUISITION_KEYS} | {"B0Corrected": False},
    )
