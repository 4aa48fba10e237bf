"""Series of EPI images of a head that moves and breathes, by the direct sum along the phase encoding. Units are SI."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from benchmarks.scanner.signal import R2STAR, Head

_FINE = 3  # points for each voxel along the phase encoding
_BREATH = 4.3  # s


class Frame(NamedTuple):
    """The head's `pose` (a translation and a rotation vector), and each slice's `frequency` and `breathing` in Hz."""

    pose: np.ndarray
    frequency: np.ndarray
    breathing: np.ndarray


@dataclass(frozen=True)
class EpiScanner:
    """A `head` on a grid of this `shape` and `voxel_size`, with the phase encoding along y.

    `echo_spacing` is the effective one, and negative for "j-". `noise` is that of an image's real part, where the
    brain has a magnetisation of about 1.
    """

    head: Head
    shape: tuple[int, int, int] = (64, 64, 40)
    voxel_size: tuple[float, float, float] = (0.0035, 0.0035, 0.003)
    echo_spacing: float = 5e-4
    repetition_time: float = 2.0
    noise: float = 0.005

    @property
    def affine(self) -> np.ndarray:
        """From voxels to RAS in mm."""
        affine = np.diag([*(1e3 * np.array(self.voxel_size)), 1.0])
        affine[:3, 3] = -affine[:3, :3] @ (np.array(self.shape) // 2)
        return affine

    @property
    def at_rest(self) -> Frame:
        """A frame in which nothing has changed."""
        return Frame(np.zeros(6), np.zeros(self.shape[2]), np.zeros(self.shape[2]))

    def course(self, frames: int, *, breathing: float, drift: float, motion: float, seed: int = 0) -> list[Frame]:
        """Interleaved slices under `breathing` and `drift` in Hz, of a head that wanders by up to `motion` m.

        It turns by up to as many degrees as it moves by mm.
        """
        random, slices = np.random.default_rng(seed), self.shape[2]
        walk = np.cumsum(random.normal(size=(frames, 6)) * (np.arange(frames) > 0)[:, None], 0)
        for part, largest in ((walk[:, :3], motion), (walk[:, 3:], np.radians(1e3 * motion))):
            part *= largest / max(1e-12, np.linalg.norm(part, axis=1).max())
        turns = np.argsort([*range(0, slices, 2), *range(1, slices, 2)]) / slices
        times = (np.arange(frames)[:, None] + turns) * self.repetition_time
        breaths = breathing * np.sin(2 * np.pi * times / _BREATH + np.sin(times / 11))
        return list(map(Frame, walk, drift * times / times.max(), breaths))

    def tissue(self, frame: Frame, fine: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The grid's points, `fine` for each voxel along y, and their undistorted magnitude, field and brain."""
        axes = [(np.arange(size) - size // 2) * step for size, step in zip(self.shape, self.voxel_size)]
        axes[1] = axes[1][0] + np.arange(fine * self.shape[1]) * self.voxel_size[1] / fine
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        at_rest = (points - frame.pose[:3]) @ Rotation.from_rotvec(frame.pose[3:]).as_matrix()
        magnitude, field, brain = self.head(at_rest)
        # The shim and the lungs stay with the scanner.
        lungs = frame.breathing * (1 + 4 * points[..., 1] - 8 * points[..., 2])
        return points, magnitude, field + _shim(points) - _shim(at_rest) + frame.frequency + lungs, brain

    def images(self, frame: Frame, echo_times: Sequence[float], random: np.random.Generator) -> np.ndarray:
        """One frame, `(nx, ny, nz, echoes)`, with mrdyn's sign."""
        points, magnitude, field, _ = self.tissue(frame, _FINE)
        x, y, z = np.moveaxis(points, -1, 0)
        coils = (1 + 25 * (x**2 + y**2) - 2 * y) * np.exp(1j * (6 * x + 60 * y**2 + 8 * z))
        times = np.array(echo_times)
        across_slice = np.sinc(np.gradient(field, axis=2)[..., None] * times)
        weights = (
            (coils * magnitude)[..., None] * across_slice * np.exp(-(R2STAR + 2j * np.pi * field[..., None]) * times)
        )
        lines = self.shape[1]
        k = torch.fft.fftfreq(lines, 1 / lines)
        places = np.arange(_FINE * lines)[:, None] / (_FINE * lines) + field * self.echo_spacing
        places = torch.from_numpy(places).float().movedim(1, -1)
        decay = torch.exp(-R2STAR * self.echo_spacing * k)[:, None]
        kspace = [
            decay * (torch.polar(torch.ones(1), -2 * np.pi * k[:, None] * own[:, None]) @ weight)
            for own, weight in zip(places, torch.from_numpy(weights).to(torch.complex64).movedim(1, 2))
        ]
        images = torch.fft.ifft(torch.stack(kspace), dim=2).movedim(2, 1).numpy() / _FINE
        return images + self.noise * (random.normal(size=images.shape) + 1j * random.normal(size=images.shape))

    def write_series(
        self, stem: str, course: Sequence[Frame], echo_times: Sequence[float], suffix: str = "bold", **sidecar: Any
    ) -> tuple[list[Path], list[Path]]:
        """Write magnitudes and phases as a Siemens scanner and dcm2niix would, and return their paths."""
        random = np.random.default_rng(1)
        series = np.stack([self.images(frame, echo_times, random).astype(np.complex64) for frame in course], 3)
        sidecar = {
            "RepetitionTime": self.repetition_time,
            "PhaseEncodingDirection": "j" if self.echo_spacing > 0 else "j-",
            "TotalReadoutTime": abs(self.echo_spacing) * (self.shape[1] - 1),
        } | sidecar
        magnitudes, phases = [], []
        for echo, time in enumerate(echo_times):
            name, values = stem + f"_echo-{echo + 1}" * (len(echo_times) > 1), series[..., echo]
            magnitudes.append(self.save(f"{name}_part-mag_{suffix}", 4000 * abs(values), EchoTime=time, **sidecar))
            phases.append(self.save(f"{name}_part-phase_{suffix}", _stored_phase(values), EchoTime=time, **sidecar))
        return magnitudes, phases

    def write_gre(self, stem: str, frame: Frame, **sidecar: Any) -> Path:
        """Write a dual-echo GRE as BIDS' phase difference with its two magnitudes, and return the first's path."""
        _, magnitude, field, _ = self.tissue(frame)
        random, times = np.random.default_rng(2), (0.00492, 0.00738)
        echoes = [magnitude * np.exp(-(R2STAR + 2j * np.pi * field) * time) for time in times]
        echoes = [own + self.noise * (random.normal(size=(*own.shape, 2)) @ [1, 1j]) for own in echoes]
        for number, (values, time) in enumerate(zip(echoes, times), 1):
            self.save(f"{stem}_magnitude{number}", 4000 * abs(values), EchoTime=time)
        difference = _stored_phase(echoes[1] * echoes[0].conj())
        return self.save(f"{stem}_phasediff", difference, EchoTime1=times[0], EchoTime2=times[1], **sidecar)

    def save(self, stem: str, values: np.ndarray, **sidecar: Any) -> Path:
        """Write integers and their sidecar."""
        path = Path(f"{stem}.nii.gz")
        path.parent.mkdir(parents=True, exist_ok=True)
        image = nibabel.Nifti1Image(values.round().astype(np.int16), self.affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = self.repetition_time
        nibabel.save(image, path)
        Path(f"{stem}.json").write_text(json.dumps({"Manufacturer": "Siemens"} | sidecar))
        return path


def _stored_phase(values: np.ndarray) -> np.ndarray:
    return (-np.angle(values) * 4096 / np.pi).clip(-4096, 4095)


def _shim(points: np.ndarray) -> np.ndarray:
    """In Hz: slopes of 150 Hz/m and curvatures of 4 kHz/m², as a head at 3 T needs."""
    x, y, z = np.moveaxis(points, -1, 0)
    return 150 * (z - y) + 2000 * (2 * z**2 - x**2 - y**2) + 4000 * y * z
