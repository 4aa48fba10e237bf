"""Pieces as files, so that memory stays flat and an interrupted run loses little."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from mrdyn.checks import InputError, one_line
from mrdyn.pipelines.pieces import LAST_STAGE, Piece, Pieces
from mrdyn.storage import load_tree, save_tree, write_text


class StoredPieces(Pieces):
    """Pieces in `folder`, written atomically and read onto the CPU. A slice that fails leaves its reason there."""

    def __init__(self, folder: Path, slices: int, frames: int, block: int) -> None:
        super().__init__(slices, frames, block)
        self.folder = folder

    def save(self, piece: Piece, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> None:
        save_tree(self._path(index, block, stage), "run piece", piece)

    def load(self, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> Piece:
        return load_tree(self._path(index, block, stage), "run piece")

    def has(self, index: int | None, block: range | None = None, stage: str = LAST_STAGE) -> bool:
        return self._path(index, block, stage).exists()

    @contextmanager
    def attempt(self, index: int) -> Iterator[None]:
        try:
            yield
        except (OSError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # one slice's trouble must not cost the others
            cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            write_text(self._failure(index), cause + one_line(error))

    def failures(self) -> dict[int, str]:
        files = {index: self._failure(index) for index in range(self.slices)}
        return {index: file.read_text(encoding="utf-8") for index, file in files.items() if file.exists()}

    def forget_failures(self) -> None:
        """Let the slices that failed be tried again, and with them the work that needs all slices."""
        for file in self.folder.glob("volume_*.safetensors") if self.failures() else []:
            file.unlink()
        for index in range(self.slices):
            self._failure(index).unlink(missing_ok=True)

    def _failure(self, index: int) -> Path:
        return self.folder / f"slice-{index:04d}_failed.txt"

    def _path(self, index: int | None, block: range | None, stage: str) -> Path:
        owner = "volume" if index is None else f"slice-{index:04d}"
        part = "calibration" if block is None else f"frame-{block.start:06d}"
        return self.folder / f"{'_'.join(filter(None, [owner, stage.replace(' ', '-'), part]))}.safetensors"
