"""The files that a run reads: the user's, or simulated ones."""

import dataclasses
import logging
import shutil
from pathlib import Path
from typing import Any

from mrdyn import __version__
from mrdyn.checks import InputError
from mrdyn.io.images.field_maps import magnitude_beside
from mrdyn.simulation.bold import write_resting_state
from mrdyn.simulation.files import write_subject
from mrdyn.simulation.settings import Simulation
from mrdyn.storage import digest, file_digest
from mrdyn.workflow.request import Data, Method, Request, paths, with_companions

SIMULATION = "sourcedata"
Stamps = dict[Path, tuple[int, int] | None]


def source(method: Method, data: Data) -> str | None:
    """The main input, or None if the run is on a simulation. Refuses files that the method would ignore."""
    given = data.given()
    for name in given:
        if name not in method.files:
            raise InputError(
                f"method={method.settings.name} does not use data.{name}; leave it out or choose another method."
            )
    main = paths(data.kspace) + paths(data.phase) + paths(data.bold) + paths(data.magnitude)
    if data.kspace and (data.phase or data.magnitude):
        raise InputError("Both data.kspace and images are given; give raw data or images, not both.")
    if not (data.phase or data.magnitude) and (data.phase_encoding_direction or data.total_readout_time):
        raise InputError("data.phase_encoding_direction and data.total_readout_time are for images; leave them out.")
    if not main and set(given) - {"atlas"}:
        raise InputError(
            f"data.{given[0]} is given without the scan itself; add data.kspace (or data.magnitude, data.bold)."
        )
    return str(main[0]) if main else None


def files(request: Request) -> list[Path]:
    """Every file that the run reads."""
    magnitudes = [beside for path in paths(request.data.field_map) for beside in magnitude_beside(path)]
    return with_companions(request.data.files() + magnitudes + paths(getattr(request.method, "checkpoint", None)))


def stamps(inputs: list[Path]) -> Stamps:
    """The size and time of last change of each file; None for one that is gone."""
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None for path in inputs}


def head_files(method: Method, simulation: Simulation, scan: str | None) -> list[Path]:
    """Every file that the simulator reads. Refuses them if it would not."""
    if simulation.head.paths and (scan or "bold" in method.files):
        raise InputError("simulation.head applies to a simulated k-space series only; leave it out, or the scan.")
    return with_companions(paths(simulation.head.paths))


def fingerprint(request: Request, *others: Any) -> str:
    """A hash of all that decides the result: the version, the settings, and every byte of every input."""
    settings = [
        vars(request.method),
        request.data.options(),
        vars(request.calibration),
        request.sign,
        request.memory_gib,
        *others,
    ]
    return digest([__version__, settings, request.data.given(), [file_digest(path) for path in files(request)]])


def simulate(method: Method, simulation: Simulation, folder: Path) -> None:
    """Write the simulated input of a run under `folder`, unless it is there."""
    target, partial = folder / SIMULATION, folder / ".mrdyn" / "work" / SIMULATION
    if target.is_dir():
        return
    logging.getLogger("mrdyn").info(f"No scan is given, so one is simulated into {target}")
    shutil.rmtree(partial, ignore_errors=True)
    if "bold" in method.files:
        write_resting_state(partial, simulation.seed)
    else:
        write_subject(partial, simulation)
    partial.rename(target)


def simulated_data(method: Method, data: Data, folder: Path) -> Data:
    """The settings that a user would give for the simulated files."""
    source = folder / SIMULATION
    if "bold" in method.files:
        atlas = data.atlas or str(source / "grey_matter_kmeans_278.nii.gz")
        return dataclasses.replace(data, bold=str(source / "bold.nii.gz"), atlas=atlas)
    prior = str(source / "prior.h5") if "prior" in method.files else None
    has_task = "events" in method.files and len((source / "events.tsv").read_text().splitlines()) > 1
    events = str(source / "events.tsv") if has_task else None
    return dataclasses.replace(data, kspace=str(source / "scan.h5"), prior=prior, events=events, truth=str(source))
