"""What readers say about a file. They return their remarks as a list of strings."""

from collections.abc import Iterable, Sequence

from mrdyn.checks import InputError


class Doubt(str):
    """A remark about something missing or doubtful; it becomes a warning, where any other is a note."""

    __slots__ = ()


class MissingSettingsError(InputError):
    """A sound file that does not say all that is needed. `needed` are settings, such as `data.fov=[X,Y]`."""

    def __init__(self, cause: str, needed: Sequence[str] = ()) -> None:
        super().__init__(f"{cause}; add, in SI units, {' '.join(needed)}" if needed else cause)
        self.cause, self.needed = cause, list(needed)


def notes_among(remarks: Iterable[str]) -> list[str]:
    """How files were interpreted, each remark once."""
    return [remark for remark in dict.fromkeys(remarks) if not isinstance(remark, Doubt)]


def doubts_among(remarks: Iterable[str]) -> list[str]:
    """What is missing or doubtful, each remark once."""
    return [str(remark) for remark in dict.fromkeys(remarks) if isinstance(remark, Doubt)]
