"""A stage is a function with a typed result, and the share of the scan that it takes at a time."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.records import to_device
from mrdyn.workflow.results import Result, Results, Scope


@dataclass(frozen=True)
class Step:
    """One call of a stage: where in the scan it works, and what it can build on.

    Attributes:
        results: of the earlier stages.
        device: where the work is done.
        slice_index: which slice; 0 in a stage for the volume.
        frames: the block, or all frames in a stage that runs once.
        cache: makes operators that share their set-up with those of earlier steps.
        concurrency: how many steps run at the same time, and so share the memory budget.
        advance: may be told of frames as they finish, if a block takes long.
    """

    results: Results
    device: torch.device
    slice_index: int
    frames: range
    cache: OperatorCache = field(default_factory=OperatorCache)
    concurrency: int = 1
    advance: Callable[[int], object] = lambda frames: None

    def earlier(self, kind: type[Result]) -> Result:
        """The result of an earlier stage for this slice and block, on the device."""
        return to_device(self.results.load(kind, self.slice_index, self.frames), self.device)

    def on_slice(self, index: int, frames: range | None = None) -> "Step":
        """The same step on slice `index`, and on another block if `frames` is given; for a stage of the volume."""
        return dataclasses.replace(self, slice_index=index, frames=self.frames if frames is None else frames)

    def previous_block(self, kind: type[Result]) -> Result | None:
        """The result for the block before this one, on the device; None in the first block."""
        before = next((block for block in self.results.blocks if block.stop == self.frames.start), None)
        return None if before is None else to_device(self.results.load(kind, self.slice_index, before), self.device)


@dataclass(frozen=True)
class Stage:
    """A function from a group of steps to their results, which are frozen dataclasses of tensors.

    Attributes:
        result: their type. No other stage of a job may have the same.
        run: takes the steps of a group of slices, all of one block, and gives a result for each in turn.
        scope: whether it runs for each slice, and for each block.
    """

    result: type
    run: Callable[[Sequence[Step]], Iterable[Any]]
    scope: Scope


def for_each_group(result: type[Result], run: Callable[[Sequence[Step]], Iterable[Result]], *, by_block: bool) -> Stage:
    """A stage that takes a whole group of slices: those that were acquired together, or a batch of such sets."""
    return Stage(result, run, Scope(by_slice=True, by_block=by_block))


def for_each_slice(result: type[Result], run: Callable[[Step], Result]) -> Stage:
    """A stage that runs once for each slice."""
    return Stage(result, partial(map, run), Scope(by_slice=True, by_block=False))


def for_each_block(result: type[Result], run: Callable[[Step], Result]) -> Stage:
    """A stage that runs for each block of frames of each slice, in the order of time."""
    return Stage(result, partial(map, run), Scope(by_slice=True, by_block=True))


def for_the_volume(result: type[Result], run: Callable[[Step], Result], *, by_block: bool) -> Stage:
    """A stage that needs all slices, as head motion does. It reads them from `step.results`."""
    return Stage(result, partial(map, run), Scope(by_slice=False, by_block=by_block))
