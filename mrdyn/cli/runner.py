"""Run a method slice by slice, so that it can be resumed and shared among processes."""

import dataclasses
import importlib
from contextlib import nullcontext
from pathlib import Path

import torch
from omegaconf import OmegaConf
from tqdm.auto import tqdm

from mrdyn import __version__
from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.cli import inputs
from mrdyn.cli.jobs.base import Job
from mrdyn.cli.launch import log, one_line
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.ranks import Ranks, choose_device, joined
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.cli.run_folder import RunFolder
from mrdyn.io.bids import Derivatives
from mrdyn.report.page import write_page
from mrdyn.storage import digest, write_text


def run(config: ReconConfig) -> None:
    """Reconstruct, or resume the run that these settings and inputs started."""
    calibration = config.calibration
    require_positive(memory_gib=config.memory_gib)
    if calibration.virtual_coils is not None:
        require_positive(virtual_coils=calibration.virtual_coils)
    if not 0 <= calibration.mask_threshold < 1 or calibration.mask_margin < 0:
        raise InputError("Set calibration.mask_threshold from 0 to below 1, and calibration.mask_margin from 0 up.")
    require_choice("sign", config.sign, ("1", "-1", "auto"))
    device, source = choose_device(config.device), inputs.source(config)
    fingerprint = digest([inputs.fingerprint(config), __version__])
    path = Path(config.output or f"outputs/{config.method.name}-{fingerprint[:8]}")
    derivatives = Derivatives(path, source or "sub-simulated_task-simulated", config.subject, config.task)
    products = ["report.html", "config.yaml", *derivatives.products, *([] if source else [inputs.SIMULATION])]
    folder, settings = (
        RunFolder(path, fingerprint, products, inputs.files(config)),
        OmegaConf.to_yaml(dataclasses.asdict(config)),
    )
    derivatives.announce = folder.record
    methods = importlib.import_module(f"mrdyn.cli.jobs.{config.method.name}")
    methods.check(config)
    # A user's files are opened before the folder is touched, so that a mistake costs no earlier result.
    job = methods.open_job(config, device) if source else None

    with (
        joined() as ranks,
        folder.claimed(config.overwrite) if ranks.number == 0 else nullcontext(),
        torch.no_grad(),
    ):
        if ranks.number == 0 and not folder.finished:
            write_text(path / "config.yaml", settings)
            if job is None:
                inputs.simulate(config, path)
        ranks.wait()
        if folder.finished:
            log.info(f"This run is already finished; add overwrite=true to repeat it. Report: {path / 'report.html'}")
            return
        job = job or methods.open_job(dataclasses.replace(config, data=inputs.simulated_data(config, path)), device)
        for note in job.notes:
            log.info(note)
        announced = len(job.warnings)
        for warning in job.warnings if ranks.number == 0 else []:
            log.warning(warning)
        pieces = Pieces(folder.work, job.geometry.slices, job.frames, job.block)
        _compute(job, pieces, ranks)
        ranks.wait()
        if ranks.number > 0:
            return

        failed = {
            i: pieces.failure(i).read_text(encoding="utf-8") for i in range(pieces.slices) if pieces.failure(i).exists()
        }
        if not pieces.complete():
            raise InputError(next(iter(failed.values())))
        job.warnings += [
            f"Slice {index} failed and is NaN in the outputs: {reason}" for index, reason in failed.items()
        ]
        job.sidecar["FailedSlices"] = list(failed) or None
        sections = job.summarise(pieces)
        derivatives.write_description()
        job.write(pieces, derivatives)
        write_page(path / "report.html", job.title, job.facts, job.warnings, sections, job.notes, settings)
        for warning in job.warnings[announced:]:
            log.warning(warning)
        if failed:
            raise InputError(
                f"{len(failed)} of {pieces.slices} slices failed; the others are in {path / 'report.html'}"
            )
        folder.finish()
        print(f"Report: {path / 'report.html'}")


def _compute(job: Job, pieces: Pieces, ranks: Ranks) -> None:
    mine = range(ranks.number, pieces.slices, ranks.total)
    done = sum(len(block) for index in mine for block in pieces.blocks if pieces.path(index, block).exists())
    if done:
        log.info(f"Resuming after {done} frames.")
    hidden = None if ranks.number == 0 else True
    with tqdm(
        desc="Reconstructing", total=len(mine) * pieces.frames, initial=done, unit="frame", disable=hidden
    ) as progress:
        job.advance = progress.update
        for index in mine:
            pieces.failure(index).unlink(missing_ok=True)
            try:
                _compute_slice(job, pieces, index)
            except (OSError, MemoryError, torch.OutOfMemoryError):
                raise
            except Exception as error:  # one slice's trouble must not cost the others
                cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                write_text(pieces.failure(index), cause + one_line(error))
            if progress.disable and len(mine) > 1:
                log.info(f"Slice {index} is done ({mine.index(index) + 1} of {len(mine)}).")  # for a cluster's log


def _compute_slice(job: Job, pieces: Pieces, index: int) -> None:
    def on_device(block: range | None) -> Piece:
        return {name: values.to(job.device) for name, values in pieces.load(index, block).items()}

    # Each step reads what it builds on back from the disk, so a resumed run computes from the same bits.
    if not pieces.path(index).exists():
        pieces.save(job.calibrate(index), index)
    for previous, block in zip([None, *pieces.blocks], pieces.blocks):
        if not pieces.path(index, block).exists():
            before = None if previous is None else on_device(previous)
            pieces.save(job.process(index, block, on_device(None), before), index, block)
