"""Sort readouts, in whatever order they were stored, into slices, frames and echoes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError


class Readouts(NamedTuple):
    """`table[slice, frame, echo, line, average]` numbers a readout, or is -1 for an average that is missing."""

    table: np.ndarray

    def gather(self, fetch: Callable[[np.ndarray], list[np.ndarray]], slice_index: int, frames: range) -> np.ndarray:
        """`(frames, echoes, coils, samples)`; `fetch` gives `(coils, samples)` for each of some sorted numbers."""
        result = []
        for frame in frames:
            numbers = self.table[slice_index, frame]
            wanted = np.sort(numbers[numbers >= 0])
            data = dict(zip(wanted.tolist(), fetch(wanted)))
            lines = [[_mean([data[n] for n in line if n >= 0]) for line in echo] for echo in numbers.tolist()]
            result.append([np.concatenate(echo, axis=1) for echo in lines])
        return np.array(result)


def sort_readouts(
    slices: np.ndarray,
    frames: np.ndarray,
    echoes: np.ndarray,
    lines: np.ndarray,
    averages: np.ndarray,
    warnings: list[str],
) -> Readouts:
    """Arrange readouts by their labels, each `(readouts,)` or `(readouts, counters)`, in ascending order.

    Frames at the end that lack readouts are dropped with a warning, as an aborted scan leaves them.
    """
    indices = [ranks(labels) for labels in (slices, frames, echoes, lines, averages)]
    shape = [int(index.max()) + 1 for index in indices]
    if np.prod(shape, dtype=float) > 8 * len(slices) + 1000:
        raise InputError(
            f"Its {len(slices)} readouts do not fill {shape[0]} slices, {shape[1]} frames, {shape[2]} echoes and "
            f"{shape[3]} lines; every slice, frame and echo must sample the same lines."
        )
    table = np.full(shape, -1)
    table[tuple(indices)] = np.arange(len(slices))
    complete = np.asarray(table.max(4).min((0, 2, 3)) >= 0)
    kept = len(complete) if complete.all() else int(complete.argmin())
    if not kept or complete[kept:].any():
        raise InputError(
            f"Frame {kept} lacks readouts that others have; every slice, frame and echo must sample the same "
            "lines, so export the scan again or leave that frame out."
        )
    if kept < len(complete):
        warnings.append(f"The scan stops part-way through frame {kept}; its {kept} complete frames are used.")
    return Readouts(table[:, :kept])


def ranks(labels: np.ndarray) -> np.ndarray:
    """The place of each label, or row of labels, among the distinct ones."""
    return np.unique(labels.reshape(len(labels), -1), axis=0, return_inverse=True)[1].reshape(-1)


def occurrences(labels: np.ndarray) -> np.ndarray:
    """For each label, or row of labels, how many equal ones come before it."""
    groups = ranks(labels)
    order = np.argsort(groups, kind="stable")
    result = np.empty_like(groups)
    result[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return result


def _mean(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.mean(parts, axis=0)
