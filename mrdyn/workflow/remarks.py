"""What a run has to say beside its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mrdyn.io.remarks import doubts_among, notes_among


@dataclass
class Remarks:
    """The same remarks go to the command's log, report and sidecars, and to a library call's caller. They add up.

    Attributes:
        notes: the choices that were made.
        warnings: what is doubtful, each with its cause and mend.
        facts: a few lines for the head of the report, by label.
        sidecar: entries for the sidecar of every output. One that is None is left out.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    sidecar: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of_reader(remarks: Sequence[str]) -> "Remarks":
        """What a reader said of a file, sorted into notes and warnings."""
        return Remarks(notes_among(remarks), doubts_among(remarks))

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            list(dict.fromkeys(self.notes + other.notes)),
            list(dict.fromkeys(self.warnings + other.warnings)),
            self.facts | other.facts,
            self.sidecar | other.sidecar,
        )
