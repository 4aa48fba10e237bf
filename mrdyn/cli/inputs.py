"""The files that a run reads: the user's, or simulated ones."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

from mrdyn.checks import InputError, require_file
from mrdyn.cli.launch import log
from mrdyn.cli.recon_config import Data, ReconConfig
from mrdyn.io.field_maps import companions
from mrdyn.storage import digest, file_digest

_FILES = (
    "kspace", "prior", "trajectory", "sequence", "prior_sequence", "field_map",
    "magnitude", "phase", "events", "bold", "atlas", "coverage",
)  # fmt: skip
_RAW = ("kspace", "prior", "trajectory", "sequence", "prior_sequence")
_TAKEN = {
    "mbir": (*_RAW, "field_map"),
    "unrolled": (*_RAW, "field_map"),
    "fieldmap": ("kspace", "trajectory", "sequence", "magnitude", "phase"),
    "fieldmapnet": (*_RAW, "field_map", "magnitude", "phase"),
    "track": (*_RAW, "events"),
    "nmapping": (*_RAW, "field_map", "bold", "atlas", "coverage"),
}
SIMULATION = "sourcedata"


def paths(value: Any) -> list[Path]:
    """A setting that may be unset, one path or a list of them."""
    return [] if value is None else [Path(str(item)) for item in (value if isinstance(value, list) else [value])]


def source(config: ReconConfig) -> str | None:
    """The main input, or None if the run is on a simulation. Refuses files that the method would ignore."""
    given = [name for name in _FILES if getattr(config.data, name) is not None]
    for name in given:
        if name not in _TAKEN[config.method.name]:
            raise InputError(
                f"method={config.method.name} does not use data.{name}; leave it out or choose another method."
            )
    main = paths(config.data.kspace) + paths(config.data.phase) + paths(config.data.bold)
    if config.data.kspace and config.data.phase:
        raise InputError("Both data.kspace and data.phase are given; give raw data or images, not both.")
    if not main and set(given) - {"atlas"}:
        raise InputError(
            f"data.{given[0]} is given without the scan itself; add data.kspace (or data.phase, data.bold)."
        )
    return str(main[0]) if main else None


def files(config: ReconConfig) -> list[Path]:
    """Every file that the run reads."""
    named = [path for name in _FILES for path in paths(getattr(config.data, name)) if str(path) != "cartesian"]
    named += paths(getattr(config.method, "checkpoint", None))
    for path in named:
        require_file(path)
    return list(dict.fromkeys(named + [other for path in named for other in _read_with(path) if other.is_file()]))


def image_files(data: Data) -> tuple[list[Path], list[Path]]:
    """The phase and magnitude files; one file of a BIDS set brings the others."""
    phases, magnitudes = paths(data.phase), paths(data.magnitude)
    bids_phases, bids_magnitudes = companions(phases[0]) if len(phases) == 1 else ([], [])
    return bids_phases or phases, magnitudes or bids_magnitudes


def prior_options(data: Data) -> Data:
    """How to read the prior."""
    return dataclasses.replace(
        data, axes=data.prior_axes or data.axes, echo_times=data.prior_echo_times, sequence=data.prior_sequence
    )


def fingerprint(config: ReconConfig) -> str:
    """A hash of all that decides the result: the settings, and every byte of every input."""
    settings: dict[str, Any] = dataclasses.asdict(config) | dict.fromkeys(("output", "overwrite", "device"))
    settings["data"] |= dict.fromkeys(_FILES)
    given = [name for name in _FILES if getattr(config.data, name) is not None]
    return digest([settings, given, [file_digest(path) for path in files(config)]])


def _read_with(path: Path) -> list[Path]:
    """The files that readers look for beside `path`."""
    group = [path, *(member for part in companions(path) for member in part)]
    sidecars = [member.with_name(member.name.removesuffix(".gz")).with_suffix(".json") for member in group]
    twin = {".dat": ".seq", ".cfl": ".hdr", ".hdr": ".cfl"}.get(path.suffix.lower())
    return group + sidecars + ([path.with_suffix(twin)] if twin else [])


def simulate(config: ReconConfig, folder: Path) -> None:
    """Write the simulated input of a run under `folder`, unless it is there."""
    from mrdyn.simulation.bold import write_resting_state
    from mrdyn.simulation.files import write_subject

    target, partial, settings = (
        folder / SIMULATION,
        folder / ".mrdyn" / "work" / SIMULATION,
        config.simulation,
    )
    if target.is_dir():
        return
    log.info(f"No scan is given, so one is simulated into {target}")
    shutil.rmtree(partial, ignore_errors=True)
    if config.method.name == "nmapping":
        write_resting_state(partial, settings.seed)
    else:
        write_subject(partial, settings.protocol, settings.physiology, settings.seed)
    partial.rename(target)


def simulated_data(config: ReconConfig, folder: Path) -> Data:
    """The settings that a user would give for the simulated files."""
    source = folder / SIMULATION
    if config.method.name == "nmapping":
        atlas = config.data.atlas or str(source / "grey_matter_kmeans_278.nii.gz")
        return dataclasses.replace(config.data, bold=str(source / "bold.nii.gz"), atlas=atlas)
    prior = None if config.method.name == "fieldmap" else str(source / "prior.h5")
    has_task = config.method.name == "track" and len((source / "events.tsv").read_text().splitlines()) > 1
    events = str(source / "events.tsv") if has_task else None
    return dataclasses.replace(
        config.data, kspace=str(source / "scan.h5"), prior=prior, events=events, truth=str(source)
    )
