"""The labels and rotations of a Pulseq file's blocks. pypulseq refuses those that version 1.5.1 added."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mrdyn.checks import InputError

_UNDERSTOOD = ("LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS")  # the last three change no k
_COLUMNS_WITH_EXTENSION = 8


class Extensions(NamedTuple):
    """Each label's value in every block, `(blocks,)`, and the `rotations` of the gradients, `(blocks, 3, 3)`."""

    labels: dict[str, np.ndarray]
    rotations: np.ndarray


def split_extensions(text: str) -> tuple[str, Extensions]:
    """The file without its extensions, and what they say."""
    kept, blocks, tables, rows, section = [], [], dict[str, dict[int, list[str]]](), None, ""
    names: dict[int, str] = {}
    for line in text.splitlines():
        words = line.partition("#")[0].split()
        if words and (words[0].startswith("[") or words[0] == "extension"):
            section, is_extension = words[0], words[0] in ("[EXTENSIONS]", "extension")
            rows = tables.setdefault(words[1] if section == "extension" else "", {}) if is_extension else None
            names |= {int(words[2]): words[1]} if section == "extension" else {}
        elif words and rows is not None:
            rows[int(words[0])] = words[1:]
        elif words and section == "[BLOCKS]":
            has_extension = len(words) == _COLUMNS_WITH_EXTENSION
            blocks.append(int(words[-1]) if has_extension else 0)
            line = " ".join([*words[:-1], "0"]) if has_extension else line
        elif words[:1] == ["RequiredExtensions"] and (unknown := set(words[1:]) - set(_UNDERSTOOD)):
            raise InputError(f"It requires the extension {unknown.pop()}, which is not read; export it without that.")
        if rows is None:
            kept.append(line)
    return "\n".join(kept) + "\n" * text.endswith("\n"), _evaluate(blocks, tables, names)


def _evaluate(blocks: list[int], tables: dict[str, dict[int, list[str]]], names: dict[int, str]) -> Extensions:
    used = {row[1] for kind in ("LABELSET", "LABELINC") for row in tables.get(kind, {}).values()}
    labels, now = {name: np.zeros(len(blocks), int) for name in used}, dict.fromkeys(used, 0)
    rotations, links = np.tile(np.eye(3), (len(blocks), 1, 1)), tables.get("", {})
    for block, link in enumerate(blocks):
        chain: list[tuple[str, list[str]]] = []
        while link and len(chain) <= len(links):
            kind, entry, link = map(int, links[link])
            chain.append((names[kind], tables[names[kind]][entry]))
        # Within a block, labels are set before they are increased.
        for name, row in sorted(chain, key=lambda pair: pair[0] == "LABELINC"):
            if name in ("LABELSET", "LABELINC"):
                now[row[1]] = int(row[0]) + now[row[1]] * (name == "LABELINC")
            elif name == "ROTATIONS":
                rotations[block] = Rotation.from_quat(list(map(float, row)), scalar_first=True).as_matrix()
        for name, value in now.items():
            labels[name][block] = value
    return Extensions(labels, rotations)
