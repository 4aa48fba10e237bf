"""The subjects of a training set, and their split into those for training, validation and testing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mrdyn.checks import InputError
from mrdyn.training.examples import Example
from mrdyn.training.settings import DataSettings


@dataclass(frozen=True)
class Subject:
    """One subject of a training set.

    Attributes:
        name: a BIDS label such as "sub-01", a file's name, or a simulated head's seed.
        aliases: all names by which a setting may refer to it.
        marks: what identifies its data under any name: the mark of each scan, or of the seed.
        path: its file in the cache.
        build: makes its examples, working on a device.
    """

    name: str
    aliases: Sequence[str]
    marks: Sequence[str]
    path: Path
    build: Callable[[torch.device], list[Example]]


class Split(NamedTuple):
    """The positions of the subjects in each of the three sets, which share none."""

    training: list[int]
    validation: list[int]
    test: list[int]


def mark_of_seed(seed: int) -> str:
    """What identifies a simulated head."""
    return f"seed {seed}"


def split_subjects(subjects: Sequence[Subject], settings: DataSettings) -> Split:
    """Keep the named subjects apart. Without named ones, the last share of the others serves for validation."""
    test = _positions(subjects, settings.test_subjects, "data.test_subjects")
    validation = _positions(subjects, settings.validation_subjects, "data.validation_subjects")
    if both := set(test) & set(validation):
        raise InputError(f"{subjects[min(both)].name} is named for both validation and testing; choose one.")
    others = [place for place in range(len(subjects)) if place not in (*test, *validation)]
    if not validation:
        count = max(1, round(settings.validation_share * len(others)))
        others, validation = others[:-count], others[-count:]
    if not others:
        raise InputError(
            f"There are {len(subjects)} subject(s), and {max(1, len(validation))} must be kept for validation and "
            f"{len(test)} for testing; give at least two, and keep data.validation_share low enough to leave one for "
            "training."
        )
    return Split(others, validation, test)


def _positions(subjects: Sequence[Subject], names: Sequence[Any], setting: str) -> list[int]:
    positions = set()
    for name in names:
        # A label such as 01 may have been read as a number.
        found = [place for place, subject in enumerate(subjects) if str(name) in subject.aliases] or [
            place
            for place, subject in enumerate(subjects)
            if any(alias.isdecimal() and int(alias) == name for alias in subject.aliases)
        ]
        if len(found) != 1:
            known = ", ".join(subject.name for subject in subjects[:8]) + (", ..." if len(subjects) > 8 else "")
            raise InputError(f"{setting} names {name}, which fits {len(found)} subjects; name one of {known}.")
        positions.add(found[0])
    return sorted(positions)
