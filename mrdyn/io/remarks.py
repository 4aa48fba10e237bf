"""Remarks that readers make about a file. A reader returns them as a list of strings beside its result."""

from collections.abc import Iterable, Sequence

from mrdyn.checks import InputError


class Doubt(str):
    """A remark about something missing or doubtful. It is reported as a warning, and any other remark as a note."""

    __slots__ = ()


class MissingSettingsError(InputError):
    """A file is intact but lacks information. `needed` lists the settings that supply it, such as `data.fov=[X,Y]`."""

    def __init__(self, cause: str, needed: Sequence[str] = ()) -> None:
        super().__init__(f"{cause}; add, in SI units, {' '.join(needed)}" if needed else cause)
        self.cause = cause
        self.needed = list(needed)


def notes_among(remarks: Iterable[str]) -> list[str]:
    """Return the remarks that say how files were interpreted, without repeats."""
    return [remark for remark in dict.fromkeys(remarks) if not isinstance(remark, Doubt)]


def doubts_among(remarks: Iterable[str]) -> list[str]:
    """Return the remarks that say what is missing or doubtful, without repeats."""
    return [str(remark) for remark in dict.fromkeys(remarks) if isinstance(remark, Doubt)]
