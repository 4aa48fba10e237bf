"""Write a simulated subject as the files that a scanner and its user would provide."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.calibration.support import extend_map
from mrdyn.io.mrd_writer import write_mrd
from mrdyn.io.nifti import write_nifti
from mrdyn.io.scan import Geometry
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.physiology import draw_course, task_blocks
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Physiology, Protocol
from mrdyn.storage import write_text

_NOISE_SAMPLES = 4096


def write_subject(folder: Path, protocol: Protocol, physiology: Physiology, seed: int) -> None:
    """Write `scan.h5`, `prior.h5` and `events.tsv`, with the truth beside them as `truth_*.nii.gz`."""
    scanner = Scanner(Head(seed, protocol.field_strength), protocol, seed)
    geometry = Geometry(scanner.grid, protocol.slices, scanner.affine)
    course = draw_course(physiology, protocol.frames, protocol.repetition_time, seed)
    truth: dict[str, list[tuple[int, int, np.ndarray]]] = {}

    def keep(part: int, frame: int, **maps: Tensor) -> None:
        for name, values in maps.items():
            truth.setdefault(name, []).append((part, frame, values.reshape(-1, *scanner.grid.shape).numpy()))

    def priors() -> Iterator[tuple[int, int, Tensor]]:
        for part in range(protocol.slices):
            kspace, tissue = scanner.prior(part)
            keep(part, 0, prior_fieldmap=field_in_tissue(tissue), brain=tissue.brain, active=tissue.active)
            yield part, 0, kspace

    def series() -> Iterator[tuple[int, int, Tensor]]:
        with tqdm(desc="Simulating", total=protocol.slices * protocol.frames, unit="frame", disable=None) as progress:
            for part in range(protocol.slices):
                for frames in torch.arange(protocol.frames).split(8):
                    kspace, tissues = scanner.series(part, course, frames.tolist())
                    fields = torch.stack([field_in_tissue(Tissue(*maps)) for maps in zip(*tissues)])
                    keep(part, int(frames[0]), fieldmap=fields, r2star=tissues.r2star)
                    yield from ((part, int(frame), data) for frame, data in zip(frames, kspace))
                    progress.update(len(frames))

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
            noise=scanner.noise(_NOISE_SAMPLES, 2) if protocol.snr else None,
        )
    for name, pieces in truth.items():
        count = protocol.frames if name in ("fieldmap", "r2star") else None
        write_nifti(folder / f"truth_{name}.nii.gz", geometry, count, protocol.repetition_time, pieces)
    blocks = task_blocks(physiology, protocol.frames * protocol.repetition_time)
    write_text(
        folder / "events.tsv",
        "onset\tduration\ttrial_type\n" + "".join(f"{a:g}\t{b:g}\ttask\n" for a, b in blocks),
    )


def field_in_tissue(tissue: Tissue) -> Tensor:
    """The true field where there is signal, continued smoothly through air and bone, where it acts on nothing."""
    has_signal = tissue.magnetization != 0
    return extend_map(tissue.field_map, has_signal) if has_signal.any() else torch.zeros_like(tissue.field_map)
