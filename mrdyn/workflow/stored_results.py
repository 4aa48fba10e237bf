"""Intermediate results as files, so that memory stays flat and an interrupted run loses little."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mrdyn.checks import InputError, one_line
from mrdyn.records import as_tree, from_tree
from mrdyn.storage import load_tree, save_tree, write_text
from mrdyn.workflow.results import Result, Results, Scope


class StoredResults(Results):
    """Results in `folder`, written atomically and read onto the CPU. A slice that fails leaves its reason there."""

    def __init__(self, folder: Path, slices: int, blocks: Sequence[range], scopes: Mapping[type, Scope]) -> None:
        super().__init__(slices, blocks, scopes)
        self.folder = folder

    def save(self, result: object, index: int | None = None, block: range | None = None) -> None:
        save_tree(self._path(type(result), index, block), "run piece", as_tree(result))

    def load(self, kind: type[Result], index: int | None = None, block: range | None = None) -> Result:
        return from_tree(kind, load_tree(self._path(kind, index, block), "run piece"))

    def has(self, kind: type, index: int | None = None, block: range | None = None) -> bool:
        return self._path(kind, index, block).exists()

    def fail(self, indices: Sequence[int], error: Exception) -> None:
        """Record the reason, so that one slice's trouble does not cost the others."""
        cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        for index in indices:
            write_text(self._failure_file(index), cause + one_line(error))

    def failures(self) -> dict[int, str]:
        files = {index: self._failure_file(index) for index in range(self.slices)}
        return {index: file.read_text(encoding="utf-8") for index, file in files.items() if file.exists()}

    def forget_failures(self) -> None:
        """Let the slices that failed be tried again, and with them the work that needs all slices."""
        if self.failures():
            for file in self.folder.glob("volume_*.safetensors"):
                file.unlink()
        for index in range(self.slices):
            self._failure_file(index).unlink(missing_ok=True)

    def _failure_file(self, index: int) -> Path:
        return self.folder / f"slice-{index:04d}_failed.txt"

    def _path(self, kind: type, index: int | None, block: range | None) -> Path:
        key = self._key(kind, index, block)
        owner = "volume" if key.slice_index is None else f"slice-{key.slice_index:04d}"
        frames = "" if key.block is None else f"_frame-{key.block.start:06d}"
        return self.folder / f"{owner}_{kind.__name__}{frames}.safetensors"
