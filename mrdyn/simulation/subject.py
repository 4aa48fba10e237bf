"""A simulated subject's scans and their truth, slice by slice."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.checks import require_choice
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.bands import SliceClues, with_bands
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.scan import Scan, raw_data, with_raw_data
from mrdyn.maps.support import extend_map
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.measured import MeasuredBreathing, MeasuredCoils, MeasuredHead
from mrdyn.simulation.physiology import draw_course, task_blocks
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Simulation, demonstration
from mrdyn.simulation.slice_encoding import EncodedSeries, band_gap, encoded

_NOISE_SAMPLES = 4096  # per coil, in the noise measurement
_FRAMES_AT_ONCE = 8  # frames of a slice that are simulated in one block
_Settings = TypeVar("_Settings")


@dataclass(frozen=True, kw_only=True)
class Truth:
    """What a simulated scan was made from, at the centres of its voxels.

    Attributes:
        field_maps: `(slices, frames, *grid.shape)` in Hz, continued smoothly where there is no signal.
        r2star: `(slices, frames, *grid.shape)` in 1/s.
        magnetization: `(slices, frames, *grid.shape)`, complex, at t = 0, without the coils.
        brain: `(slices, frames, *grid.shape)`, the share of each voxel that is brain.
        active: `(slices, frames, *grid.shape)`, the share that responds to the task.
        prior_field_map: `(slices, *grid.shape)` in Hz, during the reference scan (`prior`).
        poses: `(frames, 6)`, the head's translation in m and rotation vector in radians since the reference scan, in
            RAS coordinates and about their origin.
        events: onset and duration of each block of the task, in s.
    """

    field_maps: Tensor
    r2star: Tensor
    magnetization: Tensor
    brain: Tensor
    active: Tensor
    prior_field_map: Tensor
    poses: Tensor
    events: list[tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class SimulatedScan:
    """What `simulate_scan` returns.

    Attributes:
        scan: the series.
        prior: the reference scan: one multi-echo frame of the same slices, acquired just before the series.
        truth: the `Truth` that both were made from.
    """

    scan: Scan
    prior: Scan
    truth: Truth


class Subject:
    """A head in a scanner, with the course of its physiology."""

    def __init__(self, simulation: Simulation) -> None:
        self.protocol = simulation.protocol
        seed = simulation.seed
        physiology = simulation.physiology
        files = simulation.head
        fov = self.protocol.fov
        is_measured = files.magnitude is not None or files.field_map is not None
        self.scanner = Scanner(
            MeasuredHead(files, fov, seed) if is_measured else Head(seed, self.protocol.field_strength),
            self.protocol,
            seed,
            None if files.coil_maps is None else MeasuredCoils(Path(files.coil_maps), fov),
            None if files.breathing is None else MeasuredBreathing(Path(files.breathing), seed),
        )
        self.breathing = physiology.breathing
        self.course = draw_course(physiology, self.protocol.frames, self.protocol.repetition_time, seed)
        self.events = task_blocks(physiology, self.protocol.frames * self.protocol.repetition_time)
        self.noise = self.scanner.noise(_NOISE_SAMPLES, 2) if self.protocol.snr else None

    def prior(self, index: int) -> tuple[Tensor, Tissue]:
        """Return the reference scan of slice `index`, `(echoes, coils, samples)`, and its true maps."""
        kspace, tissue = self.scanner.prior(index)
        return kspace, tissue._replace(field_map=field_in_tissue(tissue))

    def series(self, hidden: bool | None) -> Iterator[tuple[int, range, Tensor, Tissue]]:
        """Yield the series slice by slice, a few frames at a time.

        Each item holds the slice's index, the frames, their k-space `(frames, echoes, coils, samples)` and their true
        maps. `hidden` hides the progress bar; None hides it unless the output is a terminal.
        """
        slices = self.protocol.slices
        frames = range(self.protocol.frames)
        with tqdm(desc="Simulating", total=slices * len(frames), unit="frame", disable=hidden) as bar:
            for index in range(slices):
                for start in frames[::_FRAMES_AT_ONCE]:
                    block = frames[start : start + _FRAMES_AT_ONCE]
                    kspace, tissues = self.scanner.series(index, self.course, block)
                    fields = torch.stack([field_in_tissue(Tissue(*maps)) for maps in zip(*tissues)])
                    yield index, block, kspace, tissues._replace(field_map=fields)
                    bar.update(len(block))

    def encoded(self, kspace: Tensor) -> EncodedSeries:
        """Return the series as it is recorded, from the k-space that each slice alone would give."""
        geometry = Geometry(self.scanner.grid, self.protocol.slices, self.scanner.affine)
        return encoded(EncodedSeries(geometry, self.scanner.trajectories, kspace), self.protocol, self.breathing)

    def in_memory(self, progress: bool) -> SimulatedScan:
        """Simulate the reference scan and the whole series, and return them with the truth."""
        scanner = self.scanner
        protocol = self.protocol

        def whole(parts: list[Tensor]) -> Tensor:
            return torch.cat(parts).unflatten(0, (protocol.slices, protocol.frames))

        priors = [self.prior(index) for index in range(protocol.slices)]
        _, _, kspaces, tissues = zip(*self.series(hidden=not progress))
        tissue = Tissue(*(whole(list(parts)) for parts in zip(*tissues)))
        shared: dict[str, Any] = {"repetition_time": protocol.repetition_time, "noise": self.noise}
        geometry, trajectories, kspace = self.encoded(whole(list(kspaces)))
        scan = Scan(geometry.grid, trajectories, kspace, affine=geometry.affine, **shared)
        if protocol.bands > 1:
            heights = 1e3 * protocol.slice_spacing * np.arange(geometry.slices)
            clues = SliceClues(heights, stated_factor=protocol.bands, band_gap=1e3 * band_gap(protocol))
            scan = with_raw_data(scan, with_bands(raw_data(scan), clues, ReadOptions()))
        prior_kspace, prior_affine = torch.stack([k[None] for k, _ in priors]), scanner.prior_geometry.affine
        truth = Truth(
            field_maps=tissue.field_map,
            r2star=tissue.r2star,
            magnetization=tissue.magnetization,
            brain=tissue.brain,
            active=tissue.active,
            prior_field_map=torch.stack([part.field_map for _, part in priors]),
            poses=self.course.poses * torch.tensor([1e-3] * 3 + [1.0] * 3),
            events=self.events,
        )
        prior = Scan(scanner.prior_grid, scanner.prior_trajectories, prior_kspace, affine=prior_affine, **shared)
        return SimulatedScan(scan=scan, prior=prior, truth=truth)


def simulate_scan(
    *,
    seed: int = Simulation.seed,
    protocol: Mapping[str, Any] | None = None,
    physiology: Mapping[str, Any] | None = None,
    head: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> SimulatedScan:
    """Simulate a series of a head, with its reference scan (`prior`) and the truth.

    The simulation runs on the CPU and writes no file.

    By default it is two slices and eight frames of the FieldMapNet paper's sequence with eight coils,
    under deep breathing and 2 mm and 2° of motion.

    Args:
        seed: picks the subject and the noise. Seeds from 100000 up were never trained on.
        protocol: changes to that scan, named as under `simulation.protocol.`, such as `{"frames": 20}`.
        physiology: changes named as under `simulation.physiology.`, such as `{"translation": 0, "rotation": 0}`.
        head: measured files, named as under `simulation.head.`, such as `{"magnitude": ..., "field_map": ...}`.
        progress: whether to show a progress bar.
    """
    default = demonstration()
    simulation = Simulation(
        seed,
        changed(default.protocol, protocol),
        changed(default.physiology, physiology),
        changed(default.head, head),
    )
    return Subject(simulation).in_memory(progress)


def changed(settings: _Settings, changes: Mapping[str, Any] | None) -> _Settings:
    """Return a copy of the dataclass `settings` with a user's `changes`, refusing names that it does not have."""
    for name in changes or {}:
        require_choice(f"The name in {type(settings).__name__.lower()}", name, list(vars(settings)))
    return dataclasses.replace(settings, **(changes or {}))  # type: ignore[type-var]


def field_in_tissue(tissue: Tissue) -> Tensor:
    """Return the true field map where there is signal, continued smoothly through air and bone, which give none."""
    has_signal = tissue.magnetization != 0
    return extend_map(tissue.field_map, has_signal) if has_signal.any() else torch.zeros_like(tissue.field_map)
