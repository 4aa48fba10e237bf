"""Write a simulated subject as the files that a scanner and its user would provide."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import write_nifti
from mrdyn.io.raw.mrd.writer import write_mrd
from mrdyn.simulation.settings import Simulation
from mrdyn.simulation.slice_encoding import band_gap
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

    write = partial(
        write_mrd, repetition_time=protocol.repetition_time, field_strength=protocol.field_strength, noise=subject.noise
    )
    prior_shots = protocol.gre_matrix or protocol.shots
    write(folder / "prior.h5", scanner.prior_geometry, scanner.prior_trajectories, priors(), shots=prior_shots)
    if protocol.bands == 1 and not protocol.volume:
        write(folder / "scan.h5", geometry, scanner.trajectories, series(), shots=protocol.shots)
    else:
        # Slices that are encoded together must all be at hand.
        scan = subject.encoded(torch.stack([data for _, _, data in series()]).unflatten(0, (protocol.slices, -1)))
        frames = ((index, frame, data) for index, own in enumerate(scan.kspace) for frame, data in enumerate(own))
        shots = protocol.shots * (protocol.slices if protocol.volume else 1)
        bands = (protocol.bands, band_gap(protocol))
        write(folder / "scan.h5", scan.geometry, scan.trajectories, frames, shots=shots, bands=bands)
    for name, blocks in truth.items():
        count = protocol.frames if name in ("fieldmap", "r2star") else None
        write_nifti(folder / f"truth_{name}.nii.gz", geometry, count, protocol.repetition_time, blocks)
    rows = "".join(f"{onset:g}\t{duration:g}\ttask\n" for onset, duration in subject.events)
    write_text(folder / "events.tsv", "onset\tduration\ttrial_type\n" + rows)
