"""Acquire a BOLD series with the yarn ball, from a head that breathes and moves, and write it as a scanner would."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.checks import InputError, require_positive
from mrdyn.io.images.nifti import read_nifti
from mrdyn.io.raw.mrd.writer import write_mrd
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.sampling.yarn import yarn_ball
from mrdyn.simulation import fields
from mrdyn.simulation.bold import write_resting_state
from mrdyn.simulation.coils import CoilArray
from mrdyn.simulation.head import Head, rotation_of
from mrdyn.simulation.measured import MeasuredBreathing, MeasuredHead
from mrdyn.simulation.physiology import Course, at_rest, draw_course
from mrdyn.simulation.settings import HeadFiles, Physiology, Simulation
from mrdyn.simulation.subject import changed

_TOLERANCE = 5e-5
_R2STAR = 19.0  # 1/s
_PRIOR_ECHO_TIMES, _PRIOR_DWELL_TIME, _PRIOR_SNR = (0.003, 0.005, 0.012), 4e-6, 100.0  # s, s
_NOISE_SAMPLES = 4096


@dataclass(frozen=True)
class VolumeHead:
    """Each voxel is a point of tissue, which carries its field with it when the head moves.

    Attributes:
        grid: of the volume.
        field_map: `grid.shape` in Hz, or None.
        r2star: in 1/s, everywhere.
        coil_maps: of points `(..., 3)` in mm from the grid's centre, `(coils, ...)`.
        breathing: likewise, the field of a breath of 1 Hz.
    """

    grid: Grid
    field_map: Tensor | None = None
    r2star: float = 0.0
    coil_maps: Callable[[Tensor], Tensor] = CoilArray(1).maps
    breathing: Callable[[Tensor], Tensor] = fields.breathing_pattern

    def acquire(self, series: Tensor, trajectory: Trajectory, course: Course, hidden: bool = True) -> Tensor:
        """Magnetisations `(frames, *grid.shape)` to `(frames, coils, samples)`. Poses are about the grid's centre."""
        resting, mask = 1e3 * self.grid.coordinates(dtype=torch.float32), (series != 0).any(0)
        frames, last = [], None
        for index in tqdm(range(len(series)), "Simulating", unit="frame", disable=hidden):
            pose = course.poses[index]
            if last is None or not torch.equal(pose, last):
                # The head's own frame sees the trajectory turned the other way, and the scanner's maps moved.
                last, turn = pose, rotation_of(pose[3:])
                points, turned = resting @ turn.T + pose[:3], Trajectory(trajectory.k @ turn.double(), trajectory.times)
                maps, pattern = self.coil_maps(points), self.breathing(points)
                operator = FieldCorrectedNufft(self.grid, turned, coil_maps=maps, mask=mask, tolerance=_TOLERANCE)
            field = course.breathing[index] * pattern + (0 if self.field_map is None else self.field_map)
            operator = operator.with_maps(field_map=field)
            cycles = trajectory.k @ pose[:3].double() / 1e3 + course.drift[index] * trajectory.times
            uniform = torch.exp(-2j * math.pi * cycles - self.r2star * trajectory.times)
            frames.append(operator(series[index]) * uniform.to(torch.complex64))
        return torch.stack(frames)


def write_parcel_scan(
    folder: str | Path,
    bold: str | Path | None = None,
    *,
    coils: int = 32,
    echo_time: float = 0.02,
    relative_noise: float = 1e-4,
    physiology: Mapping[str, Any] | None = None,
    head: Mapping[str, Any] | None = None,
    seed: int = Simulation.seed,
    progress: bool = False,
) -> None:
    """Simulate the raw files of an nMapping experiment: `scan.h5`, and a Cartesian three-echo `prior.h5`.

    Args:
        folder: where they go.
        bold: a NIfTI series, whose volumes become the frames. By default a simulated one, which is written to
            `folder` too, with an atlas.
        coils: receive channels.
        echo_time: when the yarn ball starts, in s.
        relative_noise: of the series, as a share of its first sample.
        physiology: as in `simulate_scan`; by default breathing of 1 Hz, drift of 2 Hz and no motion.
        head: as in `simulate_scan`. Its field and its breathing are used, centred on the volume.
        seed: picks the field, the course and the noise.
        progress: whether to show a bar.
    """
    require_positive(coils=coils)
    changes, files, folder = changed(Physiology(), physiology), changed(HeadFiles(), head), Path(folder)
    if files.coil_maps is not None or not relative_noise >= 0:
        raise InputError("Leave out head's coil_maps, which are those of one slice, and give a noise from 0 up.")
    if bold is None:
        write_resting_state(folder, seed)
    image = read_nifti(Path(bold or folder / "bold.nii.gz"))
    geometry, series = image.geometry(3), torch.from_numpy(image.values).movedim(3, 0).nan_to_num(0, 0, 0)
    grid, array, interval = geometry.grid, CoilArray(coils), image.repetition_time or 1.0
    source = MeasuredHead(files, max(grid.fov), seed) if files.magnitude or files.field_map else Head(seed)
    points = 1e3 * grid.coordinates(dtype=torch.float32)
    field_map = torch.stack([source.slice_at(part, 3.0, torch.zeros(6)).field_map for part in points.unbind(2)], -1)
    breathing = fields.breathing_pattern if files.breathing is None else MeasuredBreathing(Path(files.breathing), seed)
    subject, generator = (
        VolumeHead(grid, field_map, _R2STAR, array.maps, breathing),
        torch.Generator().manual_seed(seed),
    )
    phase = torch.exp(1j * (fields.shim_basis(points) @ (0.3 * torch.randn(9, generator=generator))))

    def noise(*shape: int) -> Tensor:
        return array.noise_mixing() @ torch.randn(shape, dtype=torch.complex64, generator=generator)

    readout, course = yarn_ball(echo_time=echo_time), draw_course(changes, len(series), interval, seed)
    kspace = subject.acquire(series * phase, readout, course, hidden=not progress)
    deviation = relative_noise * kspace[:, :, 0].abs().square().mean().sqrt()
    frames = ((0, index, (part + deviation * noise(*part.shape))[None]) for index, part in enumerate(kspace))
    shared: dict[str, Any] = {"repetition_time": interval, "field_strength": 3.0}
    samples = deviation * noise(coils, _NOISE_SAMPLES) if relative_noise else None
    write_mrd(folder / "scan.h5", geometry, [readout], frames, shots=1, noise=samples, **shared)

    mean, echoes = series.mean(0), [_cartesian(grid, time) for time in _PRIOR_ECHO_TIMES]
    prior = torch.cat([subject.acquire((mean * phase)[None], echo, at_rest()) for echo in echoes])
    prior += mean[mean > mean.mean()].mean() / _PRIOR_SNR * noise(*prior.shape)
    write_mrd(folder / "prior.h5", geometry, echoes, [(0, 0, prior)], shots=math.prod(grid.shape[1:]), **shared)


def _cartesian(grid: Grid, echo_time: float) -> Trajectory:
    """Every line along the first axis, each after its own excitation."""
    steps = [torch.arange(size, dtype=torch.float64) - size // 2 for size in grid.shape]
    cells = torch.cartesian_prod(*steps[::-1]).flip(1)
    return Trajectory(cells / cells.new_tensor(grid.fov), echo_time + _PRIOR_DWELL_TIME * cells[:, 0])
