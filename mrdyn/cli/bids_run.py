"""Take each run of a dataset through `mrdyn-recon`'s steps, into one derivatives dataset."""

import dataclasses
import errno
import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from omegaconf import OmegaConf

from mrdyn.checks import InputError, one_line
from mrdyn.cli import recon_inputs
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.cli.recon_run import Outputs, checked_method, complete, request_of
from mrdyn.io.bids.files import dataset_images
from mrdyn.io.bids.runs import Run, functional_runs
from mrdyn.io.derivatives import Derivatives
from mrdyn.io.text import read_text
from mrdyn.report.index import Outcome, record_outcome, report_path, write_index
from mrdyn.workflow.faults import is_accelerator_fault, is_out_of_memory
from mrdyn.workflow.folder import BusyError, SharedRun
from mrdyn.workflow.ranks import Ranks

log = logging.getLogger("mrdyn")


def planned_runs(root: Path, participants: Sequence[str], config: ReconConfig) -> list[Run]:
    """The runs of some `participants`, or of all. Refuses settings that the dataset decides."""
    decided = [f"data.{name}" for name in config.data.given()]
    decided += [name for name in ("output", "subject", "task") if getattr(config, name) is not None]
    if decided or config.method.name != "fieldmapnet":
        raise InputError(f"mrdyn-bids sets {[*decided, 'method'][0]} itself; leave it out, or use mrdyn-recon.")
    runs = functional_runs(dataset_images(root, participants))
    if not runs:
        raise InputError(f"{root} has no func/*_bold.nii.gz for these participants; check the folder and the labels.")
    return runs


def list_plan(runs: Sequence[Run]) -> None:
    """Print what would be done, and fail if a run cannot be corrected."""
    for run in runs:
        print(one_line(f"{run.name}: {run.plan if run.problem is None else f'Cannot be corrected. {run.problem}'}"))
    if count := sum(run.problem is not None for run in runs):
        raise InputError(f"{count} of {len(runs)} runs cannot be corrected.")


def correct_dataset(runs: Sequence[Run], root: Path, output: Path, config: ReconConfig) -> None:
    """Correct each run that is neither finished nor in another job's hands. One that fails does not stop the rest."""
    checked_method(request_of(config))
    _require_own_dataset(root, output)
    Derivatives(output, "", None, None).write_description()
    failed = []
    for number, run in enumerate(runs, 1):
        log.info(f"Run {number} of {len(runs)}, {run.name}: {run.plan or 'no plan'}")
        try:
            _correct(run, output, config)
        except BusyError:
            log.info("Another job is working on it.")
        except Exception as error:
            is_disk_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
            if is_disk_full or (is_accelerator_fault(error) and not is_out_of_memory(error)):
                raise
            reason = one_line(error if isinstance(error, InputError) else f"{type(error).__name__}: {error}")
            log.warning(f"{run.name} failed: {reason}")
            record_outcome(output, Outcome(run.name, run.plan, failure=reason))
            failed.append(run.name)
        write_index(output)
    print(f"Index: {output / 'index.html'}")
    if failed:
        raise InputError(f"{len(failed)} of {len(runs)} runs failed: {', '.join(failed)}. The index says why.")


def _correct(run: Run, output: Path, config: ReconConfig) -> None:
    if run.problem is not None:
        raise InputError(run.problem)
    config = dataclasses.replace(config, data=dataclasses.replace(config.data, **run.files))  # type: ignore[arg-type]
    request = request_of(config)
    stamps = recon_inputs.stamps(recon_inputs.files(request))
    folder = SharedRun(output, run.name, recon_inputs.fingerprint(request))
    if folder.finished and not config.overwrite:
        log.info("It is already finished.")
        record_outcome(output, Outcome(run.name, run.plan), keeps_success=True)
        return
    derivatives, report = Derivatives(output, run.name, None, None), report_path(output, run.name)
    derivatives.announce = folder.record
    # The files are opened before the run's earlier results are touched, so that a mistake costs none.
    with folder.held(), torch.no_grad():
        job = checked_method(request).open(request)
        folder.prepare(config.overwrite)
        if folder.finished:
            return  # by another job, a moment ago
        folder.record(report)
        settings = OmegaConf.to_yaml(dataclasses.asdict(config))
        remarks = complete(request, job, Outputs(folder, derivatives, report, settings), stamps, Ranks())
        assert remarks is not None
        record_outcome(output, Outcome(run.name, run.plan, remarks.facts.get("Motion"), remarks.warnings))


def _require_own_dataset(root: Path, output: Path) -> None:
    """Refuse to write into a dataset that is not mrdyn's."""
    description, name = output / "dataset_description.json", None
    with suppress(OSError, ValueError, LookupError, TypeError):
        name = json.loads(read_text(description))["GeneratedBy"][0]["Name"]
    if output.resolve() == root.resolve() or (description.exists() and name != "mrdyn"):
        raise InputError(f"{output} holds another dataset; choose a folder such as {root / 'derivatives' / 'mrdyn'}.")
    for own in ("index.html", ".bidsignore"):
        if (output / own).exists() and not (output / ".mrdyn").is_dir():
            raise InputError(f"{output} holds {own}, which no run of mrdyn wrote; choose another output.")
    (output / ".mrdyn").mkdir(parents=True, exist_ok=True)
