"""Sort a dataset's functional images into runs, with their echoes, parts and field maps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mrdyn.checks import InputError, one_line
from mrdyn.io.bids.field_maps import field_map_of
from mrdyn.io.bids.files import BidsImage

_WITHIN_A_RUN = ("echo", "part")


@dataclass(frozen=True)
class Run:
    """A functional run.

    Attributes:
        name: its entities, such as "sub-01_task-rest_run-1".
        files: the paths for `data.magnitude`, `data.phase`, and `data.field_map` or `data.reversed_pair`, by key.
        plan: what will be done with them, in words.
        problem: why it cannot be corrected; None if it can.
    """

    name: str
    files: dict[str, str | list[str]] = field(default_factory=dict)
    plan: str = ""
    problem: str | None = None


def functional_runs(images: Sequence[BidsImage]) -> list[Run]:
    """Every run among the `images` of a dataset. What is wrong with one is its `problem`, and no error."""
    by_name: dict[str, list[BidsImage]] = {}
    for image in images:
        # "phase" is the suffix that BIDS had before part-phase.
        if image.datatype == "func" and image.suffix in ("bold", "phase"):
            by_name.setdefault(image.name_without(*_WITHIN_A_RUN), []).append(image)
    runs = []
    for name, own in by_name.items():
        try:
            runs.append(_run(name, own, [image for image in images if image.entities["sub"] == own[0].entities["sub"]]))
        except InputError as error:
            runs.append(Run(name, problem=one_line(error)))
    return runs


def _run(name: str, own: Sequence[BidsImage], of_subject: Sequence[BidsImage]) -> Run:
    magnitudes, phases = _part(own, "mag"), _part(own, "phase")
    if not phases and _part(own, "real") and _part(own, "imag"):
        magnitudes, phases = _part(own, "real"), _part(own, "imag")
    if not magnitudes:
        raise InputError("It has no magnitude; add its _bold file, with part-mag or with no part.")
    echoes = [_echo(image) for image in magnitudes]
    if len(set(echoes)) < len(echoes):
        raise InputError("It has two magnitude files of one echo, such as a .nii and a .nii.gz; keep one.")
    if phases and [_echo(image) for image in phases] != echoes:
        raise InputError("Its magnitudes and phases are not of the same echoes; add the missing file.")
    files: dict[str, str | list[str]] = {"magnitude": [str(image.path) for image in magnitudes]}
    content = f"{len(echoes)} echo{'es' * (len(echoes) > 1)}, {'with phase' if phases else 'magnitude only'}"
    if phases:
        files["phase"] = [str(image.path) for image in phases]
    if len(phases) > 1:
        return Run(name, files, f"{content}: a map for each frame, from the echoes")
    chosen = field_map_of(own, magnitudes[0], of_subject)
    paths = [str(path) for path in chosen.paths]
    files |= {"reversed_pair": paths} if len(paths) == 2 else {"field_map": paths[0]}
    source = " and ".join(Path(path).name for path in paths) + f" (by {chosen.reason})"
    return Run(name, files, f"{content}: {'a map for each frame' if phases else 'a static map'}, from {source}")


def _part(images: Sequence[BidsImage], part: str) -> list[BidsImage]:
    """The images of one part, in the order of their echoes."""
    found = [own for own in images if own.entities.get("part", "phase" if own.suffix == "phase" else "mag") == part]
    return sorted(found, key=_echo)


def _echo(image: BidsImage) -> int:
    label = image.entities.get("echo", "1")
    if not label.isdecimal():
        raise InputError(f"{image.path.name} has echo-{label}; number the echoes from 1.")
    return int(label)
