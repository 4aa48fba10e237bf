"""Names and sidecars of BIDS derivatives."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn import __version__
from mrdyn.checks import InputError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import Trajectory, first_of
from mrdyn.storage import write_json, write_text

_UNNAMED = (
    "/report.html",
    "/config.yaml",
    "/index.html",
    "/reports",
    "**/func/*_fieldmap.*",
    "**/func/*_R2starmap.*",
    "**/func/*_timeseries.*",
    "**/func/*_relmat.*",
    "**/func/*_reliability.*",
    "**/fmap/*_mask.*",
)


class Column(NamedTuple):
    """A column of the confounds table: a value for each frame, with its unit and its description."""

    values: Tensor
    unit: str
    description: str


def outlier_columns(kind: str, is_outlier: Tensor, description: str) -> dict[str, Column]:
    """A column `<kind>_outlier00`, and so on, for each frame that `is_outlier` marks: zeros with a single one."""
    columns = {}
    for number, frame in enumerate(is_outlier.nonzero().flatten().tolist()):
        marker = (torch.arange(len(is_outlier), device="cpu") == frame).float()
        columns[f"{kind}_outlier{number:02d}"] = Column(marker, "arbitrary", description)
    return columns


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
        return ["dataset_description.json", ".bidsignore", f"sub-{self.entities['sub']}"]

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
        """Write `dataset_description.json`, and list in `.bidsignore` what BIDS has no name for."""
        write_text(self.folder / ".bidsignore", "\n".join(_UNNAMED) + "\n")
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


def phase_encoding(grid: Grid, trajectory: Trajectory) -> dict[str, Any]:
    """The sidecar's entries for an EPI train. The direction is that in which a positive field shifts the image."""
    first = first_of(trajectory)
    lines = find_lines(first.k)
    if grid.ndim != 2 or lines is None or not lines.alternate:
        return {}
    axis = 1 - lines.axis
    across, times = (part.reshape(-1, lines.length).mean(1) for part in (first.k[:, axis], first.times))
    centred = across - across.mean()
    seconds = float((centred * times).sum() / centred.square().sum()) / grid.fov[axis]
    if not seconds:
        return {}
    return {
        "PhaseEncodingDirection": "ij"[axis] + "-" * (seconds < 0),
        "EffectiveEchoSpacing": round(abs(seconds), 9),
        "TotalReadoutTime": round(abs(seconds) * (grid.shape[axis] - 1), 9),
    }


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
