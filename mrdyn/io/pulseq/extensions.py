"""Read the labels, rotations and soft delays of a Pulseq file's blocks.

They are parsed here because pypulseq refuses the extensions that version 1.5.1 of the format added.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mrdyn.checks import InputError

# The extensions that a file may require. The last two change neither k nor the times, so they are ignored.
_UNDERSTOOD = ("LABELSET", "LABELINC", "ROTATIONS", "DELAYS", "TRIGGERS", "RF_SHIMS")
_COLUMNS_WITH_EXTENSION = 8  # columns in a row of [BLOCKS] whose last column points to the block's extensions

_Rows = dict[int, list[str]]  # the rows of one table, by the number in their first column


class SoftDelay(NamedTuple):
    """A `block` that lasts what is entered at the scanner under `hint`, divided by `factor`, plus `offset` (s)."""

    block: int
    hint: str
    offset: float
    factor: float


class Extensions(NamedTuple):
    """Each label's value in every block, `(blocks,)`, the gradients' `rotations`, `(blocks, 3, 3)`, and soft delays."""

    labels: dict[str, np.ndarray]
    rotations: np.ndarray
    soft_delays: list[SoftDelay]


def split_extensions(text: str) -> tuple[str, Extensions]:
    """Return the text of a Pulseq file without its extensions, and what they define."""
    kept_lines: list[str] = []
    first_links: list[int] = []
    tables: dict[str, _Rows] = {}
    names: dict[int, str] = {}
    rows: _Rows | None = None  # the extension table that is being read; None in any other section
    section = ""
    for line in text.splitlines():
        words = line.partition("#")[0].split()
        if words and (words[0].startswith("[") or words[0] == "extension"):
            section = words[0]
            if section == "extension":
                rows = tables.setdefault(words[1], {})
                names[int(words[2])] = words[1]
            elif section == "[EXTENSIONS]":
                rows = tables.setdefault("", {})
            else:
                rows = None
        elif words and rows is not None:
            rows[int(words[0])] = words[1:]
        elif words and section == "[BLOCKS]":
            if len(words) == _COLUMNS_WITH_EXTENSION:
                first_links.append(int(words[-1]))
                line = " ".join([*words[:-1], "0"])
            else:
                first_links.append(0)
        elif words[:1] == ["RequiredExtensions"] and (unknown := set(words[1:]) - set(_UNDERSTOOD)):
            raise InputError(f"It requires the extension {unknown.pop()}, which is not read; export it without that.")
        if rows is None:
            kept_lines.append(line)
    ending = "\n" if text.endswith("\n") else ""
    return "\n".join(kept_lines) + ending, _evaluate(first_links, tables, names)


def _evaluate(first_links: list[int], tables: dict[str, _Rows], names: dict[int, str]) -> Extensions:
    """Go through the blocks in order, and record each one's labels and rotation.

    Args:
        first_links: for each block, the row of [EXTENSIONS] at which its linked list of extensions starts; 0 for none.
        tables: each extension's table by its name, and [EXTENSIONS] itself under "".
        names: each extension's name, by the number that the file gives it.
    """
    used = {row[1] for kind in ("LABELSET", "LABELINC") for row in tables.get(kind, {}).values()}
    labels = {name: np.zeros(len(first_links), int) for name in used}
    current = dict.fromkeys(used, 0)
    rotations = np.tile(np.eye(3), (len(first_links), 1, 1))
    links = tables.get("", {})
    soft_delays = []
    for block, link in enumerate(first_links):
        chain: list[tuple[str, list[str]]] = []
        # The bound on the length ends a list that runs in a circle.
        while link and len(chain) <= len(links):
            kind, entry, link = map(int, links[link])
            chain.append((names[kind], tables[names[kind]][entry]))
        # Within a block, labels are set before they are increased.
        for name, row in sorted(chain, key=lambda pair: pair[0] == "LABELINC"):
            if name == "LABELSET":
                current[row[1]] = int(row[0])
            elif name == "LABELINC":
                current[row[1]] += int(row[0])
            elif name == "ROTATIONS":
                rotations[block] = Rotation.from_quat(list(map(float, row)), scalar_first=True).as_matrix()
            elif name == "DELAYS":
                soft_delays.append(SoftDelay(block, row[3], float(row[1]) / 1e6, float(row[2])))
        for name, value in current.items():
            labels[name][block] = value
    return Extensions(labels, rotations, soft_delays)
