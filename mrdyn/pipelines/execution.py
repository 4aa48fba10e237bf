"""Take a pipeline through its stages. The library calls and the command differ only in where pieces are kept."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from mrdyn.physics.encoding.planner import sharing
from mrdyn.physics.speeds import favours_batches
from mrdyn.pipelines.base import Pipeline, SliceStage, Step, VolumeStage
from mrdyn.pipelines.pieces import LAST_STAGE, Piece, Pieces
from mrdyn.pipelines.threads import side_by_side


class Ranks(NamedTuple):
    """This process's `number` among `total`, which share their pieces; `wait` returns once all have called it."""

    number: int = 0
    total: int = 1
    wait: Callable[[], object] = lambda: None


def in_memory(pipeline: Pipeline, progress: bool) -> Pieces:
    """Execute a pipeline for a library call, which gets its warnings as Python's."""
    pieces = Pieces(pipeline.geometry.slices, pipeline.frames, pipeline.block)
    execute(pipeline, pieces, Ranks(), hidden=not progress)
    pipeline.review(pieces)
    for message in pipeline.warnings:
        warnings.warn(message, stacklevel=4)
    return pieces


def execute(
    pipeline: Pipeline,
    pieces: Pieces,
    ranks: Ranks,
    *,
    hidden: bool | None,
    announce: Callable[[str], object] = lambda message: None,
    in_threads: bool = False,
) -> None:
    """Compute this rank's share of the pieces that are missing.

    Args:
        pipeline: what to compute.
        pieces: where it is kept.
        ranks: slices are shared among them, and so are the blocks of a volume stage.
        hidden: whether there is no progress bar; None shows one on a terminal only.
        announce: hears of resuming and, without a bar, of each slice.
        in_threads: whether a CPU may take several slices at a time, which then records no gradient.
    """
    mine = range(ranks.number, pieces.slices, ranks.total)
    stages = [*pipeline.earlier_stages, SliceStage(LAST_STAGE, pipeline.process), *pipeline.later_stages]
    names = [stage.name for stage in stages if isinstance(stage, SliceStage)]
    done = sum(len(b) for name in names for index in mine for b in pieces.blocks if pieces.has(index, b, name))
    if done:
        announce(f"Resuming after {done} frames.")
    total = len(names) * len(mine) * pieces.frames
    in_threads = in_threads and not favours_batches(pipeline.device)
    count = pipeline.share_out(min(torch.get_num_threads(), len(mine)) if in_threads else 1)
    with tqdm(desc="Reconstructing", total=total, initial=done, unit="frame", disable=hidden) as bar, sharing():
        groups = [list(group) for _, group in itertools.groupby(stages, type)]
        # Slices are calibrated on their way into a stage, so a volume stage that comes first needs a turn before it.
        if isinstance(stages[0], VolumeStage):
            groups.insert(0, [])
        for together in groups:
            if together and isinstance(together[0], VolumeStage):
                _volume_stages([s for s in together if isinstance(s, VolumeStage)], pieces, ranks)
                continue
            steps = partial(_steps, pipeline, [s for s in together if isinstance(s, SliceStage)], pieces, mine, bar)
            with closing(side_by_side(steps, mine, count)) as finished:
                for place, index in enumerate(finished, 1):
                    if bar.disable and len(mine) > 1 and together:
                        state = "failed" if index in pieces.failures() else "is done"
                        stage = f" with its {together[-1].name}" if together[-1].name else ""
                        announce(f"Slice {index} {state}{stage} ({place} of {len(mine)}).")
    ranks.wait()


def _volume_stages(stages: Sequence[VolumeStage], pieces: Pieces, ranks: Ranks) -> None:
    ranks.wait()
    for stage in stages if len(pieces.failures()) < pieces.slices else []:
        for block in pieces.blocks[ranks.number :: ranks.total]:
            if not pieces.has(None, block, stage.name):
                pieces.save(stage.run(pieces, block), None, block, stage.name)
        ranks.wait()


def _steps(
    pipeline: Pipeline, stages: Sequence[SliceStage], pieces: Pieces, mine: range, bar: tqdm, index: int
) -> Iterator[None]:
    """Take slice `index` through `stages`, with a pause after each piece."""

    # Each step reads what it builds on back from the pieces, so a resumed run computes from the same bits.
    def load(block: range | None, stage: str = LAST_STAGE) -> Piece:
        owner = None if pieces.has(None, block, stage) else index
        return {name: values.to(pipeline.device) for name, values in pieces.load(owner, block, stage).items()}

    def advance(frames: int) -> None:
        told.append(frames)
        bar.update(frames)

    if index in pieces.failures():
        return
    with pieces.attempt(index):
        if not pieces.has(index):
            pipeline.prepare([index, *(later for later in mine if later > index and not pieces.has(later))])
            pieces.save(pipeline.calibrate(index), index)
            yield
        for stage in stages:
            for before, block in zip([None, *pieces.blocks], pieces.blocks):
                if not pieces.has(index, block, stage.name):
                    previous, told = None if before is None else load(before, stage.name), list[int]()
                    step = Step(index, block, load(None), previous, partial(load, block), advance)
                    pieces.save(stage.run(step), index, block, stage.name)
                    bar.update(len(block) - sum(told))
                    yield
