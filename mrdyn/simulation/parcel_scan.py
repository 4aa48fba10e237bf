"""Acquire a BOLD series with the yarn ball, from a head that breathes and moves, and write it as a scanner would."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.checks import InputError, require_choice, require_positive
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

_TOLERANCE = 5e-5  # relative error of the simulated signal
_R2STAR = 19.0  # 1/s everywhere
_BOLD_ECHO_TIME = 0.03  # s
_LARGEST_CHANGE = 0.15  # of a voxel's signal; only noise beyond the head changes by more
_NOISE_SAMPLES = 4096  # per coil, in the noise measurement

# The Cartesian reference scan (`prior`).
_PRIOR_ECHO_TIMES = (0.003, 0.005, 0.012)  # s
_PRIOR_DWELL_TIME = 4e-6  # s between samples
_PRIOR_SNR = 100.0  # mean magnitude in the object over the noise of a sample


@dataclass(frozen=True)
class VolumeHead:
    """A 3D head in which each voxel is a point of tissue that carries its field with it when the head moves.

    Attributes:
        grid: the grid of the volume.
        field_map: `grid.shape` in Hz, or None.
        r2star: in 1/s, the same everywhere.
        coil_maps: a function from points `(..., 3)`, in mm from the grid's centre, to sensitivities `(coils, ...)`.
        breathing: a function from such points to the field `(...)` of a breath with an amplitude of 1 Hz.
    """

    grid: Grid
    field_map: Tensor | None = None
    r2star: float = 0.0
    coil_maps: Callable[[Tensor], Tensor] = CoilArray(1).maps
    breathing: Callable[[Tensor], Tensor] = fields.breathing_pattern

    def acquire(
        self,
        series: Tensor,
        trajectory: Trajectory,
        course: Course,
        hidden: bool = True,
        r2star_changes: Tensor | None = None,
    ) -> Tensor:
        """Return k-space, `(frames, coils, samples)`, of the magnetisations `series`, `(frames, *grid.shape)`.

        The poses of `course` rotate about the grid's centre. `hidden` hides the progress bar. `r2star_changes`, in 1/s,
        have the shape of `series`.
        """
        resting = 1e3 * self.grid.coordinates(dtype=torch.float32)  # mm
        mask = (series != 0).any(0)
        frames = []
        last_pose = None
        for index in tqdm(range(len(series)), "Simulating", unit="frame", disable=hidden):
            pose = course.poses[index]
            if last_pose is None or not torch.equal(pose, last_pose):
                # In the head's own frame, the trajectory turns the other way, and the coil maps and the breathing
                # pattern, which stay with the scanner, move.
                last_pose = pose
                rotation = rotation_of(pose[3:])
                points = resting @ rotation.T + pose[:3]
                turned = Trajectory(trajectory.k @ rotation.double(), trajectory.times)
                maps = self.coil_maps(points)
                pattern = self.breathing(points)
                operator = FieldCorrectedNufft(self.grid, turned, coil_maps=maps, mask=mask, tolerance=_TOLERANCE)
            field = course.breathing[index] * pattern + (0 if self.field_map is None else self.field_map)
            operator = operator.with_maps(
                field_map=field, r2star=None if r2star_changes is None else r2star_changes[index]
            )
            # Translation, drift and decay are the same for all voxels, so they multiply the samples.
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
    echo_times: Sequence[float] | None = None,
    fluctuation: str = "magnetization",
) -> None:
    """Simulate the raw files of an nMapping experiment.

    They are the series `scan.h5`, and a Cartesian three-echo reference scan, `prior.h5`.

    Args:
        folder: where the files are written.
        bold: a NIfTI series, whose volumes become the frames. By default a simulated one, which is written to
            `folder` too, with an atlas.
        coils: the number of receive channels.
        echo_time: when the yarn ball starts, in s.
        relative_noise: the noise of the series, as a share of the magnitude of its readout's first sample.
        physiology: as in `simulate_scan`; by default breathing of 1 Hz, drift of 2 Hz and no motion.
        head: as in `simulate_scan`. Its field and its breathing are used, centred on the volume.
        seed: picks the field, the course of the physiology and the noise.
        progress: whether to show a progress bar.
        echo_times: when each of several yarn balls starts, in s, in place of `echo_time`. Each lasts 23.5 ms.
        fluctuation: what changes from frame to frame: the "magnetization", or the "r2star" that gives `bold` at an
            echo time of 30 ms. An early echo then has less contrast.
    """
    require_positive(coils=coils)
    require_choice("fluctuation", fluctuation, ("magnetization", "r2star"))
    readouts = [yarn_ball(echo_time=time) for time in echo_times or [echo_time]]
    if any(later.times[0] <= earlier.times[-1] for earlier, later in itertools.pairwise(readouts)):
        raise InputError("The yarn balls overlap; give echo_times that rise by 24 ms or more.")
    changes = changed(Physiology(), physiology)
    files = changed(HeadFiles(), head)
    folder = Path(folder)
    if files.coil_maps is not None or not relative_noise >= 0:
        raise InputError("Leave out head's coil_maps, which are those of one slice, and give a noise from 0 up.")
    if bold is None:
        write_resting_state(folder, seed)
    image = read_nifti(Path(bold or folder / "bold.nii.gz"))
    geometry = image.geometry(3)
    series = torch.from_numpy(image.values).movedim(3, 0).nan_to_num(0, 0, 0)
    grid = geometry.grid
    coil_array = CoilArray(coils)
    repetition_time = image.repetition_time or 1.0
    source = MeasuredHead(files, max(grid.fov), seed) if files.magnitude or files.field_map else Head(seed)
    points = 1e3 * grid.coordinates(dtype=torch.float32)
    field_map = torch.stack([source.slice_at(part, 3.0, torch.zeros(6)).field_map for part in points.unbind(2)], -1)
    breathing = fields.breathing_pattern if files.breathing is None else MeasuredBreathing(Path(files.breathing), seed)
    subject = VolumeHead(grid, field_map, _R2STAR, coil_array.maps, breathing)
    generator = torch.Generator().manual_seed(seed)
    phase = torch.exp(1j * (fields.shim_basis(points) @ (0.3 * torch.randn(9, generator=generator))))

    def noise(*shape: int) -> Tensor:
        return coil_array.noise_mixing() @ torch.randn(shape, dtype=torch.complex64, generator=generator)

    course = draw_course(changes, len(series), repetition_time, seed)
    mean, r2star_changes = series.mean(0), None
    if fluctuation == "r2star":
        relative = torch.where(mean > 0, series / mean - 1, 0).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        series, r2star_changes = mean.expand(series.shape), -relative.log1p() / _BOLD_ECHO_TIME
    kspace = torch.stack(
        [subject.acquire(series * phase, own, course, not progress, r2star_changes) for own in readouts], 1
    )
    deviation = relative_noise * kspace[:, 0, :, 0].abs().square().mean().sqrt()
    frames = ((0, index, part + deviation * noise(*part.shape)) for index, part in enumerate(kspace))
    shared: dict[str, Any] = {"repetition_time": repetition_time, "field_strength": 3.0}
    noise_samples = deviation * noise(coils, _NOISE_SAMPLES) if relative_noise else None
    write_mrd(folder / "scan.h5", geometry, readouts, frames, shots=1, noise=noise_samples, **shared)

    echoes = [_cartesian(grid, time) for time in _PRIOR_ECHO_TIMES]
    prior = torch.cat([subject.acquire((mean * phase)[None], echo, at_rest()) for echo in echoes])
    prior += mean[mean > mean.mean()].mean() / _PRIOR_SNR * noise(*prior.shape)
    write_mrd(folder / "prior.h5", geometry, echoes, [(0, 0, prior)], shots=math.prod(grid.shape[1:]), **shared)


def _cartesian(grid: Grid, echo_time: float) -> Trajectory:
    """Return a fully sampled Cartesian trajectory with lines along the first axis, each after its own excitation."""
    steps = [torch.arange(size, dtype=torch.float64) - size // 2 for size in grid.shape]
    cells = torch.cartesian_prod(*steps[::-1]).flip(1)
    return Trajectory(cells / cells.new_tensor(grid.fov), echo_time + _PRIOR_DWELL_TIME * cells[:, 0])
