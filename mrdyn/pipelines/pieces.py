"""The intermediate results of a pipeline: one piece for each slice's calibration, and for each block of a stage."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

Piece = dict[str, Tensor]
LAST_STAGE = ""


class Pieces:
    """Pieces in memory, for `slices` slices of `frames` frames in blocks of at most `block`.

    A piece is named by its slice, None for the whole volume; its block, None for a calibration; and its stage.
    """

    def __init__(self, slices: int, frames: int, block: int) -> None:
        self.slices, self.frames = slices, frames
        count = math.ceil(frames / block)
        self.blocks = [range(*ends) for ends in itertools.pairwise(frames * part // count for part in range(count + 1))]
        self._held: dict[tuple[int | None, range | None, str], Piece] = {}

    def save(self, piece: Piece, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> None:
        """Keep a piece."""
        self._held[index, block, stage] = piece

    def load(self, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> Piece:
        """A piece that was kept."""
        return self._held[index, block, stage]

    def has(self, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> bool:
        """Whether a piece is done."""
        return (index, block, stage) in self._held

    def attempt(self, index: int) -> AbstractContextManager[None]:
        """Surrounds the work on a slice. In memory, an error is the caller's to handle."""
        return nullcontext()

    def failures(self) -> dict[int, str]:
        """The slices whose attempt failed, with the reasons."""
        return {}

    def complete(self, stage: str = LAST_STAGE) -> list[int]:
        """The slices whose every block is done."""
        return [index for index in range(self.slices) if all(self.has(index, block, stage) for block in self.blocks)]

    def stream(self, index: int | None, name: str, stage: str = LAST_STAGE) -> Iterator[tuple[range, Tensor]]:
        """One entry of each finished block of a slice, `(frames, ...)`."""
        for block in self.blocks:
            if self.has(index, block, stage):
                yield block, self.load(index, block, stage)[name]

    def series(
        self, index: int | None, name: str, frames: Sequence[int] | None = None, stage: str = LAST_STAGE
    ) -> Tensor:
        """An entry at the given frames of a complete slice, or at all."""
        wanted, blocks = range(self.frames) if frames is None else frames, self.stream(index, name, stage)
        return torch.cat([values[[f - block.start for f in wanted if f in block]] for block, values in blocks])

    def whole(self, name: str, stage: str = LAST_STAGE) -> Tensor:
        """An entry of every complete slice, `(slices, frames, ...)`."""
        return torch.stack([self.series(index, name, stage=stage) for index in self.complete(stage)])
