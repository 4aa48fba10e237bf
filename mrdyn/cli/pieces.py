"""The intermediate results of a run: one file for each slice's calibration and each block of frames."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from mrdyn.storage import load_tree, save_tree

Piece = dict[str, Tensor]


class Pieces:
    """Pieces on disk, for `slices` slices of `frames` frames in blocks of at most `block`."""

    def __init__(self, folder: Path, slices: int, frames: int, block: int) -> None:
        self.folder, self.slices, self.frames = folder, slices, frames
        count = math.ceil(frames / block)
        self.blocks = [range(*ends) for ends in itertools.pairwise(frames * part // count for part in range(count + 1))]

    def path(self, index: int, block: range | None = None) -> Path:
        """The file of a slice's block, or of its calibration."""
        name = "calibration" if block is None else f"frame-{block.start:06d}"
        return self.folder / f"slice-{index:04d}_{name}.safetensors"

    def failure(self, index: int) -> Path:
        """The file that says why a slice failed."""
        return self.folder / f"slice-{index:04d}_failed.txt"

    def save(self, piece: Piece, index: int, block: range | None = None) -> None:
        """Store a piece atomically."""
        save_tree(self.path(index, block), "run piece", piece)

    def load(self, index: int, block: range | None = None) -> Piece:
        """Read a piece onto the CPU."""
        return load_tree(self.path(index, block), "run piece")

    def complete(self) -> list[int]:
        """The slices whose every block is done."""
        return [index for index in range(self.slices) if all(self.path(index, block).exists() for block in self.blocks)]

    def stream(self, index: int, name: str) -> Iterator[tuple[range, Tensor]]:
        """One entry of each finished block of a slice, `(frames, ...)`."""
        for block in self.blocks:
            if self.path(index, block).exists():
                yield block, self.load(index, block)[name]

    def series(self, index: int, name: str, frames: Sequence[int] | None = None) -> Tensor:
        """An entry at the given frames of a complete slice, or at all."""
        wanted = range(self.frames) if frames is None else frames
        return torch.cat(
            [values[[f - block.start for f in wanted if f in block]] for block, values in self.stream(index, name)]
        )
