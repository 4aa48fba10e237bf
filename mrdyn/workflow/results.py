"""The intermediate results of a run. Each stage has a result type of its own, by which its results are found."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


class Scope(NamedTuple):
    """Whether a stage has a result for each slice or one for the volume, and for each block or one for all frames."""

    by_slice: bool
    by_block: bool


class Key(NamedTuple):
    """Names one result: its type, its slice (None for the volume) and its block (None for all frames)."""

    kind: type
    slice_index: int | None
    block: range | None


class Results:
    """Results in memory. A slice or a block that a stage's scope does not need may be left out, and is ignored.

    Args:
        slices: how many there are.
        blocks: the frames of each block, in order.
        scopes: of each type of result.
    """

    def __init__(self, slices: int, blocks: Sequence[range], scopes: Mapping[type, Scope]) -> None:
        self.slices = slices
        self.blocks = blocks
        self.frames = blocks[-1].stop
        self.scopes = scopes
        self._held: dict[Key, Any] = {}

    def save(self, result: object, index: int | None = None, block: range | None = None) -> None:
        """Keep a result."""
        self._held[self._key(type(result), index, block)] = result

    def load(self, kind: type[Result], index: int | None = None, block: range | None = None) -> Result:
        """A result that was kept."""
        return self._held[self._key(kind, index, block)]

    def has(self, kind: type, index: int | None = None, block: range | None = None) -> bool:
        """Whether a result is done."""
        return self._key(kind, index, block) in self._held

    def fail(self, indices: Sequence[int], error: Exception) -> None:
        """Hear that the work on some slices raised `error`. In memory, that is the caller's to handle."""
        raise error

    def failures(self) -> dict[int, str]:
        """The slices that failed, with the reasons."""
        return {}

    def good_slices(self) -> list[int]:
        """The slices that have not failed."""
        failed = self.failures()
        return [index for index in range(self.slices) if index not in failed]

    def block_of(self, frame: int) -> range:
        """The block that holds `frame`."""
        return next(block for block in self.blocks if frame in block)

    def stream(self, kind: type[Result], index: int | None = None) -> Iterator[tuple[range, Result]]:
        """The finished blocks of a slice or of the volume, one at a time."""
        for block in self.blocks:
            if self.has(kind, index, block):
                yield block, self.load(kind, index, block)

    def series(
        self,
        kind: type[Result],
        get: Callable[[Result], Tensor],
        index: int | None = None,
        frames: Sequence[int] | None = None,
    ) -> Tensor:
        """What `get` takes from each block of a slice or of the volume, joined: `(frames, ...)`; by default all."""
        wanted = range(self.frames) if frames is None else frames
        places = {block: [frame - block.start for frame in wanted if frame in block] for block in self.blocks}
        needed = [block for block in self.blocks if places[block] and self.has(kind, index, block)]
        return torch.cat([get(self.load(kind, index, block))[places[block]] for block in needed])

    def whole(self, kind: type[Result], get: Callable[[Result], Tensor]) -> Tensor:
        """The `series` of every good slice, `(slices, frames, ...)`."""
        return torch.stack([self.series(kind, get, index) for index in self.good_slices()])

    def _key(self, kind: type, index: int | None, block: range | None) -> Key:
        scope = self.scopes[kind]
        return Key(kind, index if scope.by_slice else None, block if scope.by_block else None)
