"""Apply a method to files, or to a simulation, and write its outputs and report."""

import dataclasses
import logging
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import torch

from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.io.derivatives import Derivatives
from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.execution import execute
from mrdyn.pipelines.pieces import Pieces
from mrdyn.pipelines.request import Request, all_methods
from mrdyn.report.writing import write_report
from mrdyn.runs import inputs
from mrdyn.runs.folder import RunFolder
from mrdyn.runs.pieces import StoredPieces
from mrdyn.runs.ranks import joined
from mrdyn.simulation.settings import Simulation
from mrdyn.storage import file_digest, write_text

log = logging.getLogger("mrdyn")


class Destination(NamedTuple):
    """The `output` folder, whether to `overwrite` a run there, and the BIDS labels of `subject` and `task`."""

    output: str | None
    overwrite: bool
    subject: str | None
    task: str | None


def run(request: Request, simulation: Simulation, destination: Destination, settings: str) -> Path | None:
    """Reconstruct, or resume the run that these settings and inputs started.

    `settings` is their text, for the record. The process that writes the report returns its path.
    """
    method = all_methods()[request.method.name]
    require_positive(memory_gib=request.memory_gib)
    require_choice("sign", request.sign or "1", ("1", "-1", "auto"))
    request.calibration.check()
    source = inputs.source(method, request.data)
    measured = inputs.head_files(method, simulation, source)
    simulated = [dataclasses.asdict(simulation), *map(file_digest, measured)]
    fingerprint = inputs.fingerprint(request, *simulated, destination.subject, destination.task)
    path = Path(destination.output or f"outputs/{request.method.name}-{fingerprint[:8]}")
    derivatives = Derivatives(path, source or "sub-simulated_task-simulated", destination.subject, destination.task)
    products = ["report.html", "config.yaml", *derivatives.products, *([] if source else [inputs.SIMULATION])]
    folder, report = RunFolder(path, fingerprint, products, inputs.files(request) + measured), path / "report.html"
    derivatives.announce = folder.record
    request.method.check()
    method.check(request)
    # A user's files are opened before the folder is touched, so that a mistake costs no earlier result.
    pipeline = method.open(request) if source else None

    with (
        joined() as ranks,
        torch.no_grad(),
        folder.claimed(destination.overwrite) if ranks.number == 0 else nullcontext(),
    ):
        if ranks.number == 0 and not folder.finished:
            write_text(path / "config.yaml", settings)
            if pipeline is None:
                inputs.simulate(method, simulation, path)
        ranks.wait()
        if folder.finished:
            log.info(f"This run is already finished; add overwrite=true to repeat it. Report: {report}")
            return None
        if pipeline is None:
            request = dataclasses.replace(request, data=inputs.simulated_data(method, request.data, path))
            pipeline = method.open(request)
        pieces = StoredPieces(folder.work, pipeline.geometry.slices, pipeline.frames, pipeline.block)
        if ranks.number == 0:
            pieces.forget_failures()
            _say(pipeline.notes, pipeline.warnings)
        ranks.wait()
        hidden = None if ranks.number == 0 else True
        execute(pipeline, pieces, ranks, hidden=hidden, announce=log.info, in_threads=True)
        if ranks.number > 0:
            return None
        _review(pipeline, pieces)
        derivatives.write_description()
        pipeline.write(pieces, derivatives)
        write_report(report, request.method.name, pipeline, pieces, request.data.truth, settings)
        if failed := pieces.failures():
            raise InputError(f"{len(failed)} of {pieces.slices} slices failed; the others are in {report}")
        folder.finish()
        return report


def _review(pipeline: Pipeline, pieces: Pieces) -> None:
    failed, notes, warnings = pieces.failures(), len(pipeline.notes), len(pipeline.warnings)
    if not pieces.complete():
        raise InputError(next(iter(failed.values())))
    pipeline.warnings += [f"Slice {index} failed and is NaN in the outputs: {why}" for index, why in failed.items()]
    pipeline.sidecar["FailedSlices"] = list(failed) or None
    pipeline.review(pieces)
    _say(pipeline.notes[notes:], pipeline.warnings[warnings:])


def _say(notes: list[str], warnings: list[str]) -> None:
    for note in notes:
        log.info(note)
    for warning in warnings:
        log.warning(warning)
