"""Read tables and JSON as people and spreadsheets save them."""

import codecs
import csv
import glob
import gzip
import io
import json
import math
import os
import re
from pathlib import Path
from typing import Any

from mrdyn.checks import InputError
from mrdyn.io.guards import reading

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # starts with #, but is not a spreadsheet's error such as #DIV/0!
_ANY_JSON = "*.[jJ][sS][oO][nN]"
_MISSING = ("", "n/a", "na", "nan")  # what a cell without a value may hold, in lower case


def read_text(path: Path) -> str:
    """Return the text of a file, which may be gzipped.

    It is decoded by its byte-order mark, else as UTF-8, else as Windows-1252; only ASCII matters to the readers.
    """
    data = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:  # UTF-16 without a byte-order mark
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parse_number(text: object, where: str) -> float:
    """Parse a finite number with a decimal point or comma. `where` names the value in the error message."""
    try:
        # Underscores are spoilt on purpose, since `float` would accept them between digits.
        value = float(str(text).strip().replace("−", "-").replace(",", ".").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where} is {str(text)[:40]!r}; write a plain number, with no unit or thousands separator.")
    return value


def sidecar_files(image: Path) -> list[Path]:
    """Return the JSON files that apply to a NIfTI file by BIDS' inheritance principle, the most general first."""
    stem = re.sub(r"\.nii(\.gz)?$", "", image.name, flags=re.IGNORECASE)
    *entities, suffix = stem.split("_")
    # Links are not followed, because in a DataLad data set they lead out of the BIDS tree.
    parents = Path(os.path.abspath(image)).parents  # noqa: PTH100
    files = []
    if stem.startswith("sub-"):
        # The data set's root is the parent of the subject's folder. Without such a folder, only the image's own counts.
        subject = stem.partition("_")[0]
        depth = next((n + 1 for n, folder in enumerate(parents[:3]) if folder.name == subject), 0)
        for folder in reversed(parents[: depth + 1]):
            found = {path: path.stem.split("_") for path in sorted(folder.glob(_ANY_JSON))}
            applying = [path for path, (*own, last) in found.items() if last == suffix and set(own) <= set(entities)]
            files += sorted(applying, key=lambda path: len(found[path]))
    beside = sorted(parents[0].glob(glob.escape(stem) + _ANY_JSON.removeprefix("*")))
    return files + [path for path in beside if path.is_file() and path not in files]


def read_sidecar(image: Path) -> dict[str, Any]:
    """Merge a NIfTI file's sidecars into one dictionary with keys in lower case. The most specific sidecar wins."""
    merged: dict[str, Any] = {}
    for path in sidecar_files(image):
        with reading(path, "JSON"):
            merged |= {key.strip().lower(): value for key, value in json.loads(read_text(path)).items()}
    return merged


def read_events(path: Path, trial_type: str | None = None) -> list[tuple[float, float]]:
    """Return the onset and duration in s of each event in a BIDS events table, or of those of one `trial_type`.

    A row without an onset is skipped, and a missing duration counts as 0.
    """
    with reading(path, "an events table"):
        names, rows = _table(read_text(path))
        if trial_type is not None and "trial_type" not in names:
            raise InputError("It has no trial_type column; leave data.trial_type unset.")
        kinds = {dict(zip(names, cells)).get("trial_type", "") for _, cells in rows}
        wanted = kinds if trial_type is None else _matching(trial_type, kinds)
        events = []
        for line, cells in rows:
            if any(cells[len(names) :]) or len(cells) <= max(names.index("onset"), names.index("duration")) - 1:
                raise InputError(
                    f"Line {line} has {len(cells)} cells under {len(names)} headings; use tabs between them."
                )
            row = dict(zip(names, cells))
            if row.get("onset", "").lower() in (*_MISSING, "onset") or row.get("trial_type", "") not in wanted:
                continue
            onset = parse_number(row["onset"], f"The onset in line {line}")
            duration = 0.0
            if row.get("duration", "").lower() not in _MISSING:
                duration = parse_number(row["duration"], f"The duration in line {line}")
            if duration < 0:
                raise InputError(f"The duration in line {line} is negative; give seconds from 0 up.")
            events.append((onset, duration))
        if not events:
            others = f" of type {trial_type!r}, only {', '.join(sorted(kinds))}" if trial_type else ""
            raise InputError(f"It lists no events{others}; give rows with an onset and a duration in seconds.")
        return events


def _matching(trial_type: str, kinds: set[str]) -> set[str]:
    """Return the one of `kinds` that `trial_type` names, if any. Case matters only where it tells two types apart."""
    alike = {trial_type} & kinds or {kind for kind in kinds if kind.lower() == trial_type.lower()}
    if len(alike) > 1:
        raise InputError(f"It has the types {' and '.join(sorted(alike))}; set data.trial_type to one, in its case.")
    return alike


def _table(text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the headings in lower case, and the rows below with their line numbers, without blanks or comments."""
    for delimiter in "\t;,| ":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        rows = [(reader.line_num, [cell.strip("\ufeff\u200b\x1a").strip() for cell in cells]) for cells in reader]
        rows = [(line, cells) for line, cells in rows if any(cells) and not _COMMENT.match(cells[0])]
        for place, (_, cells) in enumerate(rows):
            names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
            if "onset" in names and "duration" in names:
                return names, rows[place + 1 :]
    raise InputError("It has no columns named onset and duration; add that heading row, as BIDS asks.")
