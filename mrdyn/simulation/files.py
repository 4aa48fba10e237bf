"""Write a simulated subject as the files that a scanner and its user would provide."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import write_nifti
from mrdyn.io.raw.mrd.writer import write_mrd
from mrdyn.simulation.settings import Simulation
from mrdyn.simulation.subject import Subject
from mrdyn.storage import write_text


def write_subject(folder: Path, simulation: Simulation) -> None:
    """Write the series `scan.h5`, the reference scan `prior.h5`, `events.tsv`, and the truth as `truth_*.nii.gz`."""
    subject = Subject(simulation)
    protocol = simulation.protocol
    scanner = subject.scanner
    geometry = Geometry(scanner.grid, protocol.slices, scanner.affine)
    truth: dict[str, list[tuple[int, int, np.ndarray]]] = {}

    def keep_truth(slice_index: int, frame: int, **maps: Tensor) -> None:
        for name, values in maps.items():
            truth.setdefault(name, []).append((slice_index, frame, values.reshape(-1, *scanner.grid.shape).numpy()))

    def priors() -> Iterator[tuple[int, int, Tensor]]:
        for slice_index in range(protocol.slices):
            kspace, tissue = subject.prior(slice_index)
            keep_truth(slice_index, 0, prior_fieldmap=tissue.field_map, brain=tissue.brain, active=tissue.active)
            yield slice_index, 0, kspace

    def series() -> Iterator[tuple[int, int, Tensor]]:
        for slice_index, frames, kspace, tissues in subject.series(hidden=None):
            keep_truth(slice_index, frames.start, fieldmap=tissues.field_map, r2star=tissues.r2star)
            yield from ((slice_index, frame, data) for frame, data in zip(frames, kspace))

    for name, trajectories, frames in (
        ("prior", scanner.prior_trajectories, priors()),
        ("scan", scanner.trajectories, series()),
    ):
        write_mrd(
            folder / f"{name}.h5",
            geometry,
            trajectories,
            frames,
            shots=protocol.shots,
            repetition_time=protocol.repetition_time,
            field_strength=protocol.field_strength,
            noise=subject.noise,
        )
    for name, blocks in truth.items():
        count = protocol.frames if name in ("fieldmap", "r2star") else None
        write_nifti(folder / f"truth_{name}.nii.gz", geometry, count, protocol.repetition_time, blocks)
    rows = "".join(f"{onset:g}\t{duration:g}\ttask\n" for onset, duration in subject.events)
    write_text(folder / "events.tsv", "onset\tduration\ttrial_type\n" + rows)
