"""Choose the field map of a run: the one that its `B0FieldSource` names, or else one that is `IntendedFor` it."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mrdyn.checks import InputError, one_line
from mrdyn.io.bids.files import BidsImage

_GRE_SUFFIXES = ("phasediff", "phase1", "fieldmap")  # each stands for its set of files
_EPI_SUFFIXES = ("epi", "sbref", "bold")


class ChosenMap(NamedTuple):
    """The `paths` of one map or of a reversed pair, and the `reason` for which they were taken."""

    paths: list[Path]
    reason: str


def field_map_of(run: Sequence[BidsImage], first: BidsImage, of_subject: Sequence[BidsImage]) -> ChosenMap:
    """The field map for the files of a `run`, whose `first` magnitude may be one half of a reversed pair."""
    readable, damaged = _readable(of_subject)
    sources = list(dict.fromkeys(source for image in run for source in image.listed("B0FieldSource")))
    named = [image for source in sources for image in readable if source in image.listed("B0FieldIdentifier")]
    reason = "B0FieldSource"
    if not sources:
        named, reason = [image for image in readable if _is_intended_for(image, run)], "IntendedFor"
    # Many datasets use one identifier in every session, and a map of another session has another shim.
    of_session = [image for image in named if image.entities.get("ses") == first.entities.get("ses")]
    if named and not of_session and sources:
        raise InputError(
            f"Only another session has the field map {sources[0]!r} that it names, and that one's shim differs; to "
            "use it all the same, give it to mrdyn-recon."
        )
    named = of_session or named
    # Any file of a set may carry the entry.
    sets = {image.name_without() for image in named if image.datatype == "fmap" and image.suffix != "epi"}
    gres = [[image.path] for image in of_subject if image.suffix in _GRE_SUFFIXES and image.name_without() in sets]
    options = [*_reversed_pairs(named), *gres] or list(_pairs_with_run(named, first, readable))
    if options:
        others = f", the first of {len(options)}" if len(options) > 1 else ""
        return ChosenMap(options[0], reason + others)
    if named:
        raise InputError(
            f"Its field map ({named[0].path.name}, by {reason}) is not whole; it needs a _phasediff, _phase1 or "
            "_fieldmap file, or two EPI scans whose sidecars state opposite PhaseEncodingDirections."
        )
    if damaged:
        raise InputError(f"No field map that can be read is meant for it. {damaged[0]}")
    if sources:
        raise InputError(f"No file has the B0FieldIdentifier {sources[0]!r} that it names; add that to its field map.")
    raise InputError(
        "No field map is meant for it, and it has no phase of several echoes; add B0FieldSource to its sidecar, or "
        "IntendedFor to that of a field map."
    )


def _readable(images: Sequence[BidsImage]) -> tuple[list[BidsImage], list[str]]:
    """The images whose sidecars can be read, and what is wrong with those of the other field maps."""
    readable, damaged = [], []
    for image in images:
        try:
            image.listed("IntendedFor")
            readable.append(image)
        except InputError as error:
            damaged += [one_line(error)] * (image.datatype == "fmap")
    return readable, damaged


def _is_intended_for(image: BidsImage, run: Sequence[BidsImage]) -> bool:
    """A target is a path within the subject's folder or a BIDS URI. Either ends in a name that no other file has."""
    targets = {target.replace("\\", "/").rpartition("/")[2].partition(".")[0] for target in image.listed("IntendedFor")}
    return image.datatype == "fmap" and any(own.path.name.partition(".")[0] in targets for own in run)


def _reversed_pairs(images: Sequence[BidsImage]) -> list[list[Path]]:
    """The pairs with opposite phase encodings, beginning with those that differ in nothing else."""
    pairs = [pair for pair in itertools.combinations(filter(_is_first_magnitude, images), 2) if _are_opposite(*pair)]
    alike = [pair for pair in pairs if len({(own.suffix, own.name_without("dir")) for own in pair}) == 1]
    return [[own.path for own in pair] for pair in alike or pairs]


def _pairs_with_run(named: Sequence[BidsImage], first: BidsImage, images: Sequence[BidsImage]) -> Iterator[list[Path]]:
    """Pair a lone reversed scan with the run's single-band reference, or else with the run itself."""
    references = [own for own in images if own.suffix == "sbref" and own.name_without() == first.name_without()]
    partner = next((own for own in references if _direction(own) == _direction(first)), first)
    yield from ([partner.path, own.path] for own in filter(_is_first_magnitude, named) if _are_opposite(partner, own))


def _is_first_magnitude(image: BidsImage) -> bool:
    is_first = image.entities.get("echo", "1").lstrip("0") == "1"
    return image.suffix in _EPI_SUFFIXES and image.entities.get("part", "mag") == "mag" and is_first


def _are_opposite(one: BidsImage, other: BidsImage) -> bool:
    first, second = sorted((_direction(one), _direction(other)))
    return bool(first) and second == f"{first}-"


def _direction(image: BidsImage) -> str:
    return "".join(image.listed("PhaseEncodingDirection")).lower()
