"""A folder that belongs to exactly one command and its inputs."""

import glob
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from mrdyn import __version__
from mrdyn.checks import InputError
from mrdyn.storage import write_json

_VERSION = 1


class BusyError(InputError):
    """Another process holds the run."""


class RunFolder:
    """Tracks whether the run in `path` is new, to be resumed, or finished.

    Args:
        path: the folder.
        fingerprint: a hash of the settings and of the inputs' contents.
        products: top-level names that the run writes; nothing else is ever deleted. Within a subject's
            folder, where users keep files of their own, only those given to `record` are.
        inputs: the files that the run reads.
    """

    def __init__(self, path: Path, fingerprint: str, products: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        self.inputs = [file.resolve() for file in inputs]
        self.path, self.fingerprint, self.products = path, fingerprint, sorted(products)
        self.work, self._state_file = path / ".mrdyn" / "work", path / ".mrdyn" / "state.json"

    @property
    def finished(self) -> bool:
        """Whether this very run has been completed, and all that it wrote is still there."""
        state = self._state()
        is_whole = all((self.path / name).exists() for name in (*state.get("files", []), *state.get("results", [])))
        return state.get("fingerprint") == self.fingerprint and state["finished"] and is_whole

    @property
    def unfinished(self) -> bool:
        """Whether this very run has been started and not completed."""
        return self._state().get("fingerprint") == self.fingerprint and not self._state()["finished"]

    @contextmanager
    def claimed(self, overwrite: bool, continues: str | None = None) -> Iterator[None]:
        """Hold the folder, after making sure that no other run's work would be mixed in or lost.

        A run there whose fingerprint this one `continues` becomes its start.
        """
        with self.held():
            if continues and not overwrite:
                self._take_over(continues)
            self.prepare(overwrite)
            yield

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other processes out. Nothing may be written before `prepare`."""
        self._state_file.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._state_file.with_name("lock"), timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            raise BusyError(f"Another run is writing to {self.path}; wait for it or choose another output.") from error
        try:
            yield
        finally:
            lock.release()

    def record(self, file: Path) -> None:
        """Note a file in a subject's folder before it is written."""
        state = self._state()
        self._save(**state | {"files": sorted({*state.get("files", []), file.relative_to(self.path).as_posix()})})

    def finish(self, results: Iterable[str] = ()) -> None:
        """Mark the run as complete and drop its pieces. It stays so while `results` and the recorded files exist."""
        self._save(**self._state() | {"finished": True, "results": list(results)})
        shutil.rmtree(self.work, ignore_errors=True)

    def _take_over(self, earlier: str) -> None:
        """If the folder holds the run with the fingerprint `earlier`, make that the start of this one."""
        state = self._state()
        if state.get("fingerprint") == earlier != self.fingerprint:
            self._save(**state | {"fingerprint": self.fingerprint, "finished": False})

    def prepare(self, overwrite: bool) -> None:
        """Refuse to mix this run with another, and clear away what it replaces."""
        state = self._state()
        ours = state.get("products", [])
        foreign = [name for name in self.products if name not in ours and (self.path / name).exists()]
        if foreign:
            raise InputError(f"{self.path} holds {foreign[0]}, which no run of mrdyn wrote; choose another output.")
        if state and state["fingerprint"] != self.fingerprint and not overwrite and not self._is_empty(ours):
            release = state.get("release", "0.1.0")
            other = (
                "with other inputs or settings" if release == __version__ else f"of another release, mrdyn {release}"
            )
            raise InputError(
                f"{self.path} holds {'a finished' if state['finished'] else 'an unfinished'} run {other}; "
                "choose another output, or add overwrite=true to replace it."
            )
        if not self.unfinished and (overwrite or not self.finished):
            self._clear(state)
            self._save(finished=False)
        elif self.unfinished:
            self._save(**state | {"products": sorted({*ours, *self.products})})
        for leftover in self._leftovers():
            leftover.unlink()

    def _leftovers(self) -> Iterable[Path]:
        """The files that an interrupted run was writing."""
        return self.path.rglob(".partial-*")

    def _clear(self, state: dict) -> None:
        # Names come from the disk, so that no state file can point outside the folder.
        entries = [entry for entry in self.path.iterdir() if entry.name in state.get("products", [])]
        subjects = [entry for entry in entries if entry.name.startswith("sub-")]
        within = [file for subject in subjects for file in subject.rglob("*")]
        doomed = [self.work, *(entry for entry in entries if entry not in subjects)]
        doomed += [file for file in within if file.relative_to(self.path).as_posix() in state.get("files", [])]
        for file in self.inputs:
            if any(file.is_relative_to(entry.resolve()) for entry in doomed):
                raise InputError(
                    f"Replacing the run in {self.path} would delete the input {file}; choose another output."
                )
        if state:
            self._save(**state | {"finished": False, "fingerprint": ""})
        for entry in doomed:
            shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink(missing_ok=True)
        for folder in sorted(subjects + within, reverse=True):
            if folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir()):
                folder.rmdir()

    def _is_empty(self, products: list[str]) -> bool:
        """A run that failed before doing any work is not worth protecting."""
        made = [name for name in products if name != "config.yaml" and (self.path / name).exists()]
        return not made and not any(self.work.glob("*.safetensors"))

    def _state(self) -> dict:
        if not self._state_file.exists():
            return {}
        try:
            state = json.loads(self._state_file.read_text(encoding="utf-8"))
            version = state["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._state_file} is damaged; choose another output, or delete that folder.") from error
        if version > _VERSION:
            raise InputError(f"{self.path} was written by a newer mrdyn; upgrade mrdyn or choose another output.")
        return state

    def _save(self, **changes: object) -> None:
        write_json(
            self._state_file,
            {"version": _VERSION, "release": __version__, "fingerprint": self.fingerprint, "products": self.products}
            | changes,
        )


class SharedRun(RunFolder):
    """One of many runs in a dataset, which other processes may be writing to. It owns only the files it records.

    Args:
        path: the dataset.
        name: of the run.
        fingerprint: as for `RunFolder`.
    """

    def __init__(self, path: Path, name: str, fingerprint: str) -> None:
        super().__init__(path, fingerprint, ())
        own = path / ".mrdyn" / "runs" / name
        self.work, self._state_file = own / "work", own / "state.json"

    def record(self, file: Path) -> None:
        if file.exists() and file not in self._files(self._state()):
            raise InputError(f"{file} exists, and this run did not write it; move it, or choose another output.")
        super().record(file)

    def _leftovers(self) -> Iterable[Path]:
        files = self._files(self._state())
        partial = [other for file in files for other in file.parent.glob(f".partial-*-{glob.escape(file.name)}")]
        return [*partial, *self._state_file.parent.rglob(".partial-*")]

    def _clear(self, state: dict) -> None:
        if state:
            self._save(**state | {"finished": False, "fingerprint": ""})
        shutil.rmtree(self.work, ignore_errors=True)
        for file in self._files(state):
            file.unlink(missing_ok=True)

    def _is_empty(self, products: list[str]) -> bool:
        return super()._is_empty(products) and not any(file.exists() for file in self._files(self._state()))

    def _files(self, state: dict) -> list[Path]:
        """Those that `state` records. No state file can point outside the dataset."""
        files = [self.path / name for name in state.get("files", [])]
        return [file for file in files if file.parent.resolve().is_relative_to(self.path.resolve())]
