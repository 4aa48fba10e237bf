"""Apply a method to files, or to a simulation, and write its outputs and report."""

import dataclasses
import logging
import shutil
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import torch

from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.cli import recon_inputs
from mrdyn.cli.launch import own_module
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.cli.recon_inputs import Stamps
from mrdyn.io.derivatives import Derivatives
from mrdyn.methods.registry import all_methods
from mrdyn.report.writing import write_report
from mrdyn.simulation.settings import Simulation
from mrdyn.storage import file_digest, write_text
from mrdyn.workflow.executor import execute
from mrdyn.workflow.folder import RunFolder
from mrdyn.workflow.job import Job
from mrdyn.workflow.ranks import Ranks, choose_device, device_name, joined
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Method, Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stored_results import StoredResults
from mrdyn.workflow.writing import write_outputs

log = logging.getLogger("mrdyn")


class Destination(NamedTuple):
    """The `output` folder, whether to `overwrite` a run there, and the BIDS labels of `subject` and `task`."""

    output: str | None
    overwrite: bool
    subject: str | None
    task: str | None


class Outputs(NamedTuple):
    """Where a run writes: its `folder`, its `derivatives`, and its `report`, which quotes the `settings`."""

    folder: RunFolder
    derivatives: Derivatives
    report: Path
    settings: str


def request_of(config: ReconConfig) -> Request:
    """What the command's settings ask for, on the device that they choose."""
    device = choose_device(config.device)
    return Request(config.method, config.data, config.calibration, config.sign, config.memory_gib, device, own_module)


def run(request: Request, simulation: Simulation, destination: Destination, settings: str) -> Path | None:
    """Reconstruct, or resume the run that these settings and inputs started.

    `settings` is their text, for the record. The process that writes the report returns its path.
    """
    method = checked_method(request)
    source = recon_inputs.source(method, request.data)
    measured = recon_inputs.head_files(method, simulation, source)
    simulated = [dataclasses.asdict(simulation), *map(file_digest, measured)]
    inputs = recon_inputs.files(request) + measured
    stamps = recon_inputs.stamps(inputs)
    fingerprint = recon_inputs.fingerprint(request, *simulated, destination.subject, destination.task)
    path = Path(destination.output or f"outputs/{request.method.name}-{fingerprint[:8]}")
    derivatives = Derivatives(path, source or "sub-simulated_task-simulated", destination.subject, destination.task)
    products = ["report.html", "config.yaml", *derivatives.products, *([] if source else [recon_inputs.SIMULATION])]
    folder = RunFolder(path, fingerprint, products, inputs)
    report = path / "report.html"
    derivatives.announce = folder.record
    method.check(request)
    # A user's files are opened before the folder is touched, so that a mistake costs no earlier result.
    job = method.open(request) if source else None

    with (
        joined() as ranks,
        torch.no_grad(),
        folder.claimed(destination.overwrite) if ranks.number == 0 else nullcontext(),
    ):
        if ranks.number == 0 and not folder.finished:
            write_text(path / "config.yaml", settings)
            if job is None:
                recon_inputs.simulate(method, simulation, path)
        ranks.wait()
        if folder.finished:
            log.info(f"This run is already finished; add overwrite=true to repeat it. Report: {report}")
            return None
        if job is None:
            request = dataclasses.replace(request, data=recon_inputs.simulated_data(method, request.data, path))
            job = method.open(request)
        if complete(request, job, Outputs(folder, derivatives, report, settings), stamps, ranks) is None:
            return None
        return report


def checked_method(request: Request) -> Method:
    """The method of a request whose settings are in range."""
    method = all_methods()[request.method.name]
    require_positive(memory_gib=request.memory_gib)
    require_choice("sign", request.sign or "1", ("1", "-1", "auto"))
    request.calibration.check()
    request.method.check()
    return method


def complete(request: Request, job: Job, outputs: Outputs, stamps: Stamps, ranks: Ranks) -> Remarks | None:
    """Do what is left of a job in a folder that is claimed. The process that writes the outputs returns the remarks."""
    folder = outputs.folder
    results = StoredResults(folder.work, job.extent.geometry.slices, job.extent.blocks, job.scopes)
    if ranks.number == 0:
        results.forget_failures()
        _log(job.remarks)
        log.info(f"Working on {device_name(request.device)}.")
    ranks.wait()
    hidden = None if ranks.number == 0 else True
    try:
        execute(job, results, ranks, hidden=hidden, announce=log.info, in_threads=True)
    finally:
        _require_unchanged(stamps, folder)
    if ranks.number > 0:
        return None
    of_results = _review(job, results)
    _log(of_results)
    remarks = job.remarks + of_results
    outputs.derivatives.write_description()
    write_outputs(job, results, remarks, outputs.derivatives)
    write_report(outputs.report, request, job, results, remarks, outputs.settings)
    if failed := results.failures():
        raise InputError(f"{len(failed)} of {results.slices} slices failed; the others are in {outputs.report}")
    folder.finish([outputs.report.relative_to(folder.path).as_posix()])
    return remarks


def _require_unchanged(stamps: Stamps, folder: RunFolder) -> None:
    """Refuse results that may come from two versions of a file. They are dropped, so that no later run resumes them."""
    now = recon_inputs.stamps(list(stamps))
    if changed := [path for path in stamps if now[path] != stamps[path]]:
        shutil.rmtree(folder.work, ignore_errors=True)
        raise InputError(f"{changed[0]} changed during the run; wait until it is completely written, and run again.")


def _review(job: Job, results: Results) -> Remarks:
    """What the results reveal, beginning with the slices that failed."""
    failed = results.failures()
    if not results.good_slices():
        raise InputError(next(iter(failed.values())))
    warnings = [f"Slice {index} failed and is NaN in the outputs: {reason}" for index, reason in failed.items()]
    return Remarks(warnings=warnings, sidecar={"FailedSlices": list(failed) or None}) + job.review(results)


def _log(remarks: Remarks) -> None:
    for note in remarks.notes:
        log.info(note)
    for warning in remarks.warnings:
        log.warning(warning)
