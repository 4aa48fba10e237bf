"""Take a job through its stages. A library call and the command differ only in where the results are kept."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial

import torch
from tqdm.auto import tqdm

from mrdyn.physics.devices import in_groups
from mrdyn.physics.memory import release_heap
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.workflow.faults import is_accelerator_fault, is_out_of_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.ranks import Ranks
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step
from mrdyn.workflow.threads import side_by_side

# A group is a batch of sets, and a set holds slices that were acquired together.
Group = Sequence[Sequence[int]]


def run_in_memory(job: Job, progress: bool) -> tuple[Results, Remarks]:
    """Execute a job for a public call, whose caller gets the job's warnings as Python's."""
    results = Results(job.extent.geometry.slices, job.extent.blocks, job.scopes)
    execute(job, results, hidden=not progress)
    remarks = job.remarks + job.review(results)
    for message in remarks.warnings:
        warnings.warn(message, stacklevel=4)
    return results, remarks


def execute(
    job: Job,
    results: Results,
    ranks: Ranks = Ranks(),  # noqa: B008
    *,
    hidden: bool | None,
    announce: Callable[[str], object] = lambda message: None,
    in_threads: bool = False,
) -> None:
    """Compute this rank's share of the results that are missing.

    Args:
        job: what to compute.
        results: where it is kept.
        ranks: the slices are shared among them, and so are the blocks of a stage for the volume.
        hidden: whether there is no progress bar; None shows one on a terminal only.
        announce: hears of resuming and, without a bar, of each slice.
        in_threads: whether several groups may be worked on at once. No gradient is then recorded.
    """
    extent = job.extent
    own_sets = extent.slice_sets[ranks.number :: ranks.total]
    own_slices = _slices_of(own_sets)
    groups = in_groups(own_sets, max(1, extent.slices_per_group // max(map(len, extent.slice_sets))))
    concurrency = max(1, min(torch.get_num_threads(), extent.concurrent_groups, len(groups))) if in_threads else 1

    counted = [stage for stage in job.stages if stage.scope.by_slice and stage.scope.by_block]
    pieces = list(itertools.product(counted, own_slices, results.blocks))
    # The stages for the volume are brief beside those for the slices, and count only in a job that has no others.
    if not counted:
        of_volume = [stage for stage in job.stages if stage.scope.by_block]
        pieces = list(itertools.product(of_volume, [0], results.blocks[ranks.number :: ranks.total]))
    done = sum(len(block) for stage, index, block in pieces if results.has(stage.result, index, block))
    if done:
        announce(f"Resuming after {done} frames.")
    total = sum(len(block) for _, _, block in pieces)
    caches = [OperatorCache() for _ in range(concurrency)]

    with tqdm(desc="Reconstructing", total=total, initial=done, unit="frame", disable=hidden) as bar:
        first_step = Step(results, extent.device, 0, range(extent.frames), concurrency=concurrency)
        # A group goes through all stages up to the next one for the volume, before the next group starts.
        for by_slice, run_of_stages in itertools.groupby(job.stages, lambda stage: stage.scope.by_slice):
            stages = list(run_of_stages)
            if not by_slice:
                _work_on_volume(stages, first_step, ranks, None if counted else partial(_count, bar, announce))
                continue
            work = partial(_work_on_group, stages, first_step, bar)
            with closing(side_by_side(work, groups, caches)) as finished:
                for place, index in enumerate((index for group in finished for index in _slices_of(group)), 1):
                    if bar.disable and len(own_slices) > 1:
                        state = "failed" if index in results.failures() else f"is done with its {_words(stages[-1])}"
                        announce(f"Slice {index} {state} ({place} of {len(own_slices)}).")
    ranks.wait()


def _count(bar: tqdm, announce: Callable[[str], object], block: range, frames: int) -> None:
    """Show that a block of the volume is done. Without a bar, each tenth of the `frames` gets a line."""
    bar.update(len(block))
    if bar.disable and len(block) < frames and 10 * block.stop // frames > 10 * block.start // frames:
        announce(f"{block.stop} of {frames} frames are done.")


def _work_on_volume(
    stages: Sequence[Stage], first_step: Step, ranks: Ranks, count: Callable[[range, int], None] | None
) -> None:
    results = first_step.results
    ranks.wait()
    if not results.good_slices():
        return
    release_heap()
    for stage in stages:
        for block in _blocks_of(stage, results)[ranks.number :: ranks.total]:
            if not results.has(stage.result, None, block):
                (result,) = stage.run([dataclasses.replace(first_step, frames=block)])
                results.save(result, None, block)
                if count and stage.scope.by_block:
                    count(block, results.frames)
        ranks.wait()


def _work_on_group(
    stages: Sequence[Stage], first_step: Step, bar: tqdm, group: Group, cache: OperatorCache
) -> Iterator[None]:
    """Take a group through `stages`, with a pause after each block, at which a thread can stop."""
    results = first_step.results
    for stage in stages:
        for block in _blocks_of(stage, results):
            _attempt(stage, dataclasses.replace(first_step, frames=block, cache=cache), bar, group)
            yield


def _attempt(stage: Stage, step: Step, bar: tqdm, group: Group) -> None:
    """Run a stage on those sets of a group that lack its result.

    If a batch fails or runs out of memory, its halves are tried. A fault of the machine ends the run.
    """
    results, failed = step.results, step.results.failures()
    missing = [
        indices
        for indices in group
        if not any(index in failed for index in indices)
        and not all(results.has(stage.result, index, step.frames) for index in indices)
    ]
    if not missing:
        return
    try:
        _compute(stage, step, bar, _slices_of(missing))
        return
    except Exception as error:
        if is_out_of_memory(error):
            if len(missing) == 1:
                raise
        elif isinstance(error, OSError) or is_accelerator_fault(error):
            raise
        elif len(missing) == 1:
            results.fail(missing[0], error)
            return
    # The error holds the batch's tensors, so they are free only here.
    for half in in_groups(missing, (len(missing) + 1) // 2):
        _attempt(stage, dataclasses.replace(step, cache=OperatorCache()), bar, half)


def _compute(stage: Stage, step: Step, bar: tqdm, indices: Sequence[int]) -> None:
    """Each step reads what it builds on from the results, so a resumed run computes from the same bits."""
    reported: list[int] = []

    def advance(frames: int) -> None:
        reported.append(frames)
        bar.update(frames)

    steps = [dataclasses.replace(step, slice_index=index, advance=advance) for index in indices]
    for index, result in zip(indices, stage.run(steps), strict=True):
        step.results.save(result, index, step.frames)
    if stage.scope.by_block:
        bar.update(len(indices) * len(step.frames) - sum(reported))


def _blocks_of(stage: Stage, results: Results) -> Sequence[range]:
    return results.blocks if stage.scope.by_block else [range(results.frames)]


def _slices_of(group: Group) -> list[int]:
    return [index for indices in group for index in indices]


def _words(stage: Stage) -> str:
    """A stage's result in words: `FirstImages` becomes "first images"."""
    return re.sub(r"(?<=.)([A-Z])", r" \1", stage.result.__name__).lower()
