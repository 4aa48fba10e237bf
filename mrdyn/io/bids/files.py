"""The images of a BIDS dataset, as pybids finds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mrdyn.checks import InputError, ignoring_warnings
from mrdyn.io.text import read_sidecar


@dataclass(frozen=True)
class BidsImage:
    """A NIfTI file at `path`, in the folder of its `datatype`, such as "func", with a `suffix`, such as "bold"."""

    path: Path
    datatype: str
    suffix: str

    @cached_property
    def entities(self) -> dict[str, str]:
        """The labels in its name, by their short keys and as they are written: run-01 stays "01"."""
        return dict(part.split("-", 1) for part in self.path.name.split("_")[:-1] if "-" in part)

    @cached_property
    def sidecar(self) -> dict[str, Any]:
        """Its inherited metadata, with keys in lower case."""
        return read_sidecar(self.path)

    def listed(self, key: str) -> list[str]:
        """An entry of its sidecar that may be one string or a list."""
        value = self.sidecar.get(key.lower()) or []
        return [str(item).strip() for item in (value if isinstance(value, list) else [value])]

    def name_without(self, *keys: str) -> str:
        """Its entities but `keys`, as in a file's name."""
        return "_".join(f"{key}-{label}" for key, label in self.entities.items() if key not in keys)


def dataset_images(root: Path, participants: Sequence[str]) -> list[BidsImage]:
    """The functional images and field maps of some `participants`, or of all."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer  # which takes a second to load

    if not root.is_dir():
        raise InputError(f"There is no folder {root}; give the root of a BIDS dataset.")
    present = sorted(folder.name.removeprefix("sub-") for folder in root.glob("sub-*") if folder.is_dir())
    if not present:
        raise InputError(f"{root} has no sub-* folder; give the root of a BIDS dataset.")
    wanted = [label.removeprefix("sub-") for label in participants] or present
    if unknown := [label for label in wanted if label not in present]:
        raise InputError(f"{root} has no participant {unknown[0]}; it has {', '.join(present[:20])}.")
    others = re.compile(rf"^/(?!sub-({'|'.join(map(re.escape, wanted))})(/|$)).")
    # Sidecars are read later and one by one, so that a damaged one costs only its own run.
    indexer = BIDSLayoutIndexer(validate=False, ignore=[others, re.compile(r"/\.")], index_metadata=False)
    try:
        with ignoring_warnings():
            layout = BIDSLayout(root, validate=False, indexer=indexer)
            files = layout.get(datatype=["func", "fmap"], extension=[".nii", ".nii.gz"])
    except ValueError as error:
        raise InputError(f"pybids cannot read {root} ({error}); mend what the BIDS validator finds.") from error
    found = [BidsImage(Path(file.path), file.entities["datatype"], file.entities.get("suffix", "")) for file in files]
    return sorted((image for image in found if "sub" in image.entities), key=lambda image: image.path)
