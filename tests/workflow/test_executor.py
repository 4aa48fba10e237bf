"""The executor on a toy job: groups of slices, slices that were acquired together, failures and resuming."""

from dataclasses import dataclass

import pytest
import torch

from mrdyn import Grid, InputError
from mrdyn.io.geometry import Geometry
from mrdyn.workflow.executor import execute, run_in_memory
from mrdyn.workflow.job import Extent, Job
from mrdyn.workflow.ranks import Ranks
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.stages import for_each_block, for_each_group, for_the_volume
from mrdyn.workflow.stored_results import StoredResults

BANDS = [[0, 3], [1, 4], [2, 5]]


@dataclass(frozen=True)
class Numbers:
    values: torch.Tensor


@dataclass(frozen=True)
class Total:
    values: torch.Tensor


@dataclass(frozen=True)
class Running:
    total: Total
    nothing: Total | None


def toy_job(calls, broken=(), **sizes):
    def numbers(steps):
        indices = [step.slice_index for step in steps]
        calls.append(indices)
        if set(indices) & set(broken):
            raise InputError("broken")
        return [Numbers(10 * step.slice_index + torch.tensor(step.frames)) for step in steps]

    def total(step):
        return Total(sum(step.results.load(Numbers, index, step.frames).values for index in step.results.good_slices()))

    def running(step):
        before = step.previous_block(Running)
        return Running(Total(step.earlier(Total).values.cumsum(0) + (before.total.values[-1] if before else 0)), None)

    geometry = Geometry.unoriented(Grid((2, 2), (0.1, 0.1)), 6)
    extent = Extent(
        geometry=geometry, frames=3, repetition_time=1, device=torch.device("cpu"), frames_per_block=2, **sizes
    )
    stages = [
        for_each_group(Numbers, numbers, by_block=True),
        for_the_volume(Total, total, by_block=True),
        for_each_block(Running, running),
    ]
    return Job(title="Toy", inputs=None, extent=extent, stages=stages, remarks=Remarks())


def stored(job, folder):
    return StoredResults(folder, 6, job.extent.blocks, job.scopes)


@pytest.mark.parametrize(
    ("sizes", "groups"),
    [
        ({}, [[0], [1], [2], [3], [4], [5]]),
        ({"slices_per_group": 4}, [[0, 1, 2], [3, 4, 5]]),
        ({"simultaneous_slices": BANDS}, BANDS),
        ({"simultaneous_slices": BANDS, "slices_per_group": 5}, [[0, 3], [1, 4, 2, 5]]),
    ],
)
def test_the_groups_do_not_change_the_result(sizes, groups):
    calls = []
    results, _ = run_in_memory(toy_job(calls, **sizes), progress=False)
    assert calls[::2] == groups
    assert results.whole(Running, lambda block: block.total.values).tolist() == [[150, 306, 468]] * 6


def test_a_failure_costs_only_the_slices_that_were_acquired_with_it_and_is_tried_again(tmp_path):
    sizes, calls = {"simultaneous_slices": BANDS, "slices_per_group": 6}, []
    job = toy_job([], broken=[4], **sizes)
    results = stored(job, tmp_path)
    execute(job, results, hidden=True)
    assert results.failures() == {1: "broken", 4: "broken"}
    assert results.series(Total, lambda block: block.values).tolist() == [100, 104, 108]
    results.forget_failures()
    execute(toy_job(calls, **sizes), results, hidden=True)
    assert calls == [[1, 4]] * 2
    assert results.series(Total, lambda block: block.values).tolist() == [150, 156, 162]
    assert results.load(Running, 4, range(1)).nothing is None
    with pytest.raises(InputError, match="broken"):
        run_in_memory(job, progress=False)


def test_ranks_never_part_slices_that_were_acquired_together(tmp_path):
    calls = []
    whole = toy_job(calls, simultaneous_slices=BANDS)
    job = Job(title="", inputs=None, extent=whole.extent, stages=whole.stages[:1], remarks=Remarks())
    execute(job, stored(job, tmp_path), Ranks(0, 2), hidden=True)
    assert calls[::2] == [[0, 3], [2, 5]]
