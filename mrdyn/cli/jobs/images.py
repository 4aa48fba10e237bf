"""Jobs on magnitude and phase images, for users with no raw data."""

import torch

from mrdyn.checks import InputError
from mrdyn.cli.inputs import image_files
from mrdyn.cli.jobs.base import Job
from mrdyn.cli.pieces import Piece
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.images import read_echo_images


class ImageJob(Job):
    """A job on `data.phase` and `data.magnitude`, which are held in memory."""

    block = 32

    def __init__(self, config: ReconConfig, device: torch.device, *, by_slice: bool) -> None:
        super().__init__(config, device)
        phases, magnitudes = image_files(self.data)
        if not magnitudes:
            self.warnings.append("Without data.magnitude, noise in the background counts as much as signal.")
        self.images, self.echo_times, header = read_echo_images(phases, magnitudes, self.data.echo_times, self.notes)
        if config.sign == "auto" and self.data.field_map is None:
            raise InputError("Images alone cannot tell the sign of the field; set sign=1 or sign=-1.")
        self.geometry, self.frames = (
            header.geometry(2 if by_slice or header.values.shape[2] == 1 else 3),
            len(self.images),
        )
        self.repetition_time = self.data.repetition_time or header.repetition_time
        times = ", ".join(f"{time * 1e3:.4g} ms" for time in self.echo_times)
        self.facts = {
            "Geometry": str(self.geometry),
            "Series": f"{self.frames} frame(s)",
            "Echo times": times,
        }

    def calibrate(self, index: int) -> Piece:
        return {"magnitude": self.part(index, range(1))[0, 0].abs()}

    def part(self, index: int, frames: range) -> torch.Tensor:
        """`(frames, echoes, *grid.shape)` on the device."""
        return self.geometry.part(self.images[frames.start : frames.stop], index).to(self.device)
