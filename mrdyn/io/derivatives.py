"""Names and sidecars of BIDS derivatives."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mrdyn import __version__
from mrdyn.checks import InputError
from mrdyn.storage import write_json, write_text


class Derivatives:
    """The files of one subject under `folder`. Labels not given are taken from a BIDS-named `source`."""

    def __init__(self, folder: Path, source: str, subject: str | None, task: str | None) -> None:
        found = dict(re.findall(r"(?:^|_)(sub|ses|task|acq|ce|rec|dir|run)-([A-Za-z0-9+]+)", Path(source).name))
        self.folder = folder
        self.announce: Callable[[Path], None] = lambda path: None  # hears of each file before it is written
        self.entities = {
            "sub": subject or found.get("sub", "unknown"),
            "ses": found.get("ses"),
            "task": task or found.get("task", "unknown"),
            **{key: found.get(key) for key in ("acq", "ce", "rec", "dir", "run")},
        }
        for label in (subject, task):
            if label is not None and not re.fullmatch(r"[A-Za-z0-9+]+", label):
                raise InputError(f"{label!r} is not a BIDS label; use letters, digits and + for subject and task.")

    @property
    def products(self) -> list[str]:
        """The top-level names that are written."""
        return ["dataset_description.json", f"sub-{self.entities['sub']}"]

    def path(self, datatype: str, name: str) -> Path:
        """The file for `name`, such as `desc-mbir_bold.nii.gz`, in the folder `datatype`."""
        labels = {
            key: f"{key}-{value}"
            for key, value in self.entities.items()
            if value and (key != "task" or datatype == "func")
        }
        folders = [labels[key] for key in ("sub", "ses") if key in labels]
        path = self.folder.joinpath(*folders, datatype, "_".join([*labels.values(), name]))
        self.announce(path)
        return path

    def write_description(self) -> None:
        """Write `dataset_description.json`."""
        generated = [{"Name": "mrdyn", "Version": __version__}]
        content = {
            "Name": "mrdyn",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": generated,
        }
        write_json(self.folder / "dataset_description.json", content)

    def write_sidecar(self, path: Path, content: dict[str, Any]) -> None:
        """Write the JSON that goes with `path`, leaving out what is unknown."""
        task = {"TaskName": self.entities["task"]} if path.parent.name == "func" else {}
        known = {key: value for key, value in (task | content).items() if value is not None}
        sidecar = path.with_name(path.name.partition(".")[0] + ".json")
        self.announce(sidecar)
        write_json(
            sidecar,
            known | {"SoftwareVersions": f"mrdyn {__version__}"},
        )


def sign_convention(treatment: str) -> dict[str, str]:
    """The sidecar's entries that state our convention, and what was done to the input's phase to reach it."""
    return {
        "SignConvention": "The field f is positive where it is higher, and an image at time t has the phase -2 pi f t",
        "InputPhase": treatment,
    }


def write_table(path: Path, headings: Sequence[object], rows: Iterable[Sequence[float]]) -> None:
    """Write numbers as a BIDS table, with `n/a` for NaN."""
    lines = ("\t".join("n/a" if value != value else f"{value:.8g}" for value in row) for row in rows)
    write_text(path, "\n".join(["\t".join(map(str, headings)), *lines]) + "\n")
