"""The page that lists every run of a derivatives dataset, whichever job worked on it."""

import dataclasses
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from mrdyn import __version__
from mrdyn.report.page import template
from mrdyn.storage import write_json, write_text

_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """How a run ended.

    Attributes:
        name: its entities.
        plan: what was to be done.
        motion: how far the head moved, in words.
        warnings: of a run that finished.
        failure: why it did not; None if it did.
    """

    name: str
    plan: str
    motion: str | None = None
    warnings: Sequence[str] = ()
    failure: str | None = None


def report_path(dataset: Path, name: str) -> Path:
    """The report of the run of this `name`."""
    return dataset / "reports" / f"{name}.html"


def record_outcome(dataset: Path, outcome: Outcome, *, keeps_success: bool = False) -> None:
    """Keep an outcome for the index. `keeps_success` leaves the record of a run that finished as it is."""
    path = dataset / ".mrdyn" / "outcomes" / f"{outcome.name}.json"
    earlier = _read(path) if keeps_success else None
    if earlier is None or earlier.failure is not None:
        write_json(path, {"version": _VERSION} | dataclasses.asdict(outcome))


def write_index(dataset: Path) -> None:
    """Write `index.html` from all the outcomes. The lock keeps an older list from replacing a newer one."""
    with FileLock(dataset / ".mrdyn" / "index.lock"):
        files = sorted((dataset / ".mrdyn" / "outcomes").glob("sub-*.json"))
        outcomes = [outcome for outcome in map(_read, files) if outcome is not None]
        links = [quote(report_path(Path(), outcome.name).as_posix()) for outcome in outcomes]
        failed = sum(outcome.failure is not None for outcome in outcomes)
        page = template("index.html").render(runs=list(zip(outcomes, links)), failed=failed, version=__version__)
        write_text(dataset / "index.html", page)


def _read(path: Path) -> Outcome | None:
    with suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        return Outcome(**{field.name: stored[field.name] for field in dataclasses.fields(Outcome)})
    return None
