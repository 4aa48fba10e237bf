"""Load the checkpoints of an evaluation, and run it in its folder."""

import dataclasses
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from torch import nn

from mrdyn import __version__
from mrdyn.checks import InputError, one_line
from mrdyn.cli.evaluate_config import EvaluateConfig, OwnClasses
from mrdyn.cli.launch import log, own_module
from mrdyn.evaluation.run import PRODUCTS, entries_for, score_all
from mrdyn.networks.weights import SHIPPED_WEIGHTS, load_network, needed_classes, trained_on
from mrdyn.storage import digest, file_digest, write_text
from mrdyn.training.recordings import subjects_of
from mrdyn.workflow.folder import RunFolder
from mrdyn.workflow.request import paths, with_companions


def run(config: EvaluateConfig) -> None:
    """Score, or resume the evaluation that these settings and files started, and print its table."""
    networks = dict(_loaded(entry, config.network) for entry in config.checkpoints)
    if len(networks) < len(config.checkpoints):
        raise InputError("checkpoints names a file twice; give each once.")
    entries = entries_for(networks, config)
    for name in networks:
        marks = trained_on(Path(name))
        if seen := list(dict.fromkeys(entry.subject for entry in entries if entry.mark in marks)):
            log.warning(f"{name} was trained or validated on {', '.join(seen)}, so its scores there are too good.")

    scans = [path for subject in subjects_of(config.data) for scan in subject for path in scan.data.files()]
    inputs = with_companions([*map(Path, networks), *scans, *paths(config.head.paths), SHIPPED_WEIGHTS])
    settings = dataclasses.asdict(config)
    decisive = settings | dict.fromkeys(("output", "overwrite", "device"))
    fingerprint = digest([__version__, decisive, list(map(file_digest, inputs))])
    path = Path(config.output or f"outputs/evaluate-{fingerprint[:8]}")
    folder = RunFolder(path, fingerprint, ["config.yaml", *PRODUCTS], inputs)
    with folder.claimed(config.overwrite):
        if folder.finished:
            log.info("This run is already finished; add overwrite=true to repeat it.")
        else:
            write_text(path / "config.yaml", OmegaConf.to_yaml(settings))
            score_all(entries, networks, config, path, folder.work)
            folder.finish(PRODUCTS)
    _print_table(path / "metrics.tsv")


def _loaded(entry: Any, shared: OwnClasses) -> tuple[str, nn.Module]:
    """A checkpoint's name and network. It gets the `shared` classes only if it needs them."""
    entry = dict(entry) if isinstance(entry, dict) else {"path": entry}
    if "path" not in entry or set(entry) - {"path", *vars(shared)}:
        raise InputError(f"Write each of checkpoints as a path, or as {{path: ..., module: ...}}, not as {entry}.")
    name = str(entry.pop("path"))
    classes, needed = dataclasses.replace(shared, **entry), {*needed_classes(Path(name)), *entry}
    module = own_module(classes.module, classes.module_arguments) if "module" in needed else None
    denoiser = own_module(classes.denoiser, classes.denoiser_arguments) if "denoiser" in needed else None
    return name, load_network(name, module=module, denoiser=denoiser)


def _print_table(path: Path) -> None:
    rows = [line.split("\t") for line in path.read_text(encoding="utf-8").splitlines()]
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        print("  ".join(one_line(cell).ljust(width) for cell, width in zip(row, widths)).rstrip())
    print(f"Table: {path}")
