"""Sort readouts, in whatever order they were stored, into slices, frames and echoes."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.raw.data import Load, Navigators, filled, series_trajectory
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.trajectory import Trajectory

Fetch = Callable[[np.ndarray], list[np.ndarray]]  # `(coils, samples)` for each of some sorted numbers
MULTIBAND = (
    "It is a multiband (simultaneous multi-slice) scan, whose slices would lie on top of each other; that is not "
    "supported, so separate them with another tool first."
)
_MOST_COMPARISONS = 256


class Labels(NamedTuple):
    """The `numbers` of some readouts in their file, and their counters, each `(readouts,)` or `(readouts, several)`."""

    numbers: np.ndarray
    slices: np.ndarray
    frames: np.ndarray
    echoes: np.ndarray
    lines: np.ndarray
    averages: np.ndarray

    def where(self, chosen: np.ndarray) -> "Labels":
        """Some of them."""
        return Labels(*(part[chosen] for part in self))


class Readouts(NamedTuple):
    """`table[slice, frame, echo, line, average]` numbers a readout, or is -1 where a frame has fewer."""

    table: np.ndarray

    def lines(self, frame: int, echo: int) -> np.ndarray:
        """One readout for each line of an image of the first slice."""
        numbers = self.table[0, frame, echo].max(-1)
        return numbers[numbers >= 0]

    def slice_times(self, clock: np.ndarray, repetition_time: float | None) -> list[float] | None:
        """In s from the start of a frame, by each readout's `clock`, whose unit follows from the next frame."""
        if min(self.table.shape[:2]) < 2 or not repetition_time:
            return None
        times = np.ma.masked_array(clock[self.table[:, :2]].astype(float), self.table[:, :2] < 0)
        starts, ends = (function(times.reshape(len(times), 2, -1), axis=2) for function in (np.ma.min, np.ma.max))
        period = starts[:, 1].min() - starts[:, 0].min()
        # Where the slices' shots interleave, no slice has a time of its own.
        if (
            not period > 0
            or not (ends - starts).max() < period / len(starts)
            or starts[:, 0].max() >= starts[:, 1].min()
        ):
            return None
        return ((starts[:, 0] - starts[:, 0].min()) / period * repetition_time).round(6).tolist()

    def trajectories(self, kinds: np.ndarray, build: Callable[[np.ndarray, int], Trajectory]) -> list[Trajectory]:
        """One for each echo. `build(lines, echo)` is called once for each distinct set of `kinds[lines]`."""
        built: dict[tuple[int, bytes], Trajectory] = {}

        def of_image(frame: int, echo: int) -> Trajectory:
            lines = self.lines(frame, echo)
            key = echo, kinds[lines].tobytes()
            if key not in built:
                built[key] = build(lines, echo)
            return built[key]

        _, frames, echoes = self.table.shape[:3]
        series = [[of_image(frame, echo) for frame in range(frames)] for echo in range(echoes)]
        return [series_trajectory(parts, max(len(part.k) for part in built.values())) for parts in series]

    def require_alike(self, kinds: np.ndarray, coordinates: Callable[[int], np.ndarray]) -> None:
        """Refuse slices or averages whose `coordinates` are not the first slice's; those of one kind are equal."""
        firsts = np.broadcast_to(self.table[:1].max(-1, keepdims=True), self.table.shape)
        is_other = (self.table >= 0) & (kinds[self.table] != kinds[firsts])
        pairs = np.c_[self.table[is_other], firsts[is_other]]
        for number, first in pairs[:: len(pairs) // _MOST_COMPARISONS + 1]:
            k, expected = coordinates(number), coordinates(first)
            if k.shape != expected.shape or np.abs(k - expected).max(initial=0) > 1e-3 * np.abs(expected).max(
                initial=0
            ):
                raise InputError(
                    f"Readout {number} has another trajectory than the same line of its frame's first slice and "
                    "average; export each slice as a file of its own, and count repeats as frames."
                )

    def loader(self, fetch: Fetch, length: int | None = None) -> Load:
        """What gives `(frames, echoes, coils, samples)` of a slice, filled to `length` samples."""
        return partial(self._gather, fetch, length)

    def _gather(self, fetch: Fetch, length: int | None, slice_index: int, frames: range) -> np.ndarray:
        table = self.table[slice_index, frames]
        wanted = np.sort(table[table >= 0])
        data, result = dict(zip(wanted.tolist(), fetch(wanted))), np.empty((0, *table.shape[1:2], 0, 0), np.complex64)
        for frame, echo in np.ndindex(table.shape[:2]):
            lines = [[data[n] for n in line if n >= 0] for line in table[frame, echo].tolist()]
            means = [_mean(parts) for parts in lines if parts]
            samples = means[0] if len(means) == 1 else np.concatenate(means, axis=1)
            if length not in (None, samples.shape[1]):
                samples = samples[:, filled(samples.shape[1], length or 0)]
            if not len(result):
                result = np.empty((*table.shape[:2], *samples.shape), np.complex64)
            result[frame, echo] = samples
        return result


def sort_readouts(labels: Labels) -> tuple[Readouts, list[str]]:
    """Arrange readouts by their labels, in ascending order. Frames may sample different lines; slices may not.

    A last frame that lacks readouts is dropped with a doubt, as an aborted scan leaves it.
    """
    slices, frames, echoes, lines, averages = map(ranks, labels[1:])
    image, line = ranks(np.c_[frames, echoes]), ranks(np.c_[frames, echoes, lines])
    starts = np.full(image.max() + 1, len(line))
    np.minimum.at(starts, image, line)
    indices = slices, frames, echoes, line - starts[image], averages
    shape = [int(index.max()) + 1 for index in indices]
    if np.prod(shape, dtype=float) > 16 * len(slices) + 1000:
        raise InputError(
            f"Its {len(slices)} readouts do not fill {shape[0]} slices, {shape[1]} frames, {shape[2]} echoes and "
            f"{shape[3]} lines; check its counters and export it again."
        )
    table, held = np.full(shape, -1), np.full(shape[1:4], -1)
    table[indices], held[indices[1:4]] = labels.numbers, lines
    present = table.max(4) >= 0
    complete = (present == present.any(0)).all((0, 2, 3)) & present.any(3).all((0, 2))
    complete[-1] &= not _is_cut_short([frozenset(zip(*np.nonzero(f >= 0)[:1], f[f >= 0])) for f in held])
    kept = len(complete) if complete.all() else int(complete.argmin())
    if not kept or complete[kept:].any():
        raise InputError(
            f"Frame {kept} lacks readouts in some slices or echoes that it has in others; export the scan again "
            "or leave that frame out."
        )
    doubt = Doubt(f"The scan stops part-way through frame {kept}; its {kept} complete frames are used.")
    return Readouts(table[:, :kept]), [doubt] * (kept < len(complete))


def _is_cut_short(frames: list[frozenset]) -> bool:
    """Whether the last frame's lines are a part of another's that no frame else makes do with, or are too few."""
    *others, last = frames
    if not others or Counter(frames)[last] > 1:
        return False
    return any(last < other for other in others) or len(last) < 0.9 * min(map(len, others)) - 1


def unlabelled_navigators(trains: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Which readouts, given in order with their excitation, repeat one line before their EPI train moves on."""
    found = np.zeros(len(trains), bool)
    order = np.argsort(trains, kind="stable")
    for train in np.split(order, np.flatnonzero(np.diff(trains[order])) + 1):
        count = int((lines[train] != lines[train[0]]).argmax())
        # A train that starts at the centre has its first imaging line there too.
        count -= lines[train[0]] not in lines[train[count:]]
        if 2 <= count <= len(train) // 3:
            found[train[:count]] = True
    return found


def navigators_of(labels: Labels, polarity: np.ndarray, imaging: Readouts, fetch: Fetch) -> Navigators | None:
    """The navigators, in the order of their numbers, if every slice and frame has the same ones of both directions.

    `polarity` is indexed by a readout's number, and the labels count slices and frames as `imaging` does.
    """
    slices, frames = imaging.table.shape[:2]
    labels = labels.where(labels.frames < frames)
    groups = labels.slices * frames + labels.frames
    if not len(groups) or (np.bincount(groups, minlength=slices * frames) * slices * frames != len(groups)).any():
        return None
    table = labels.numbers[np.argsort(groups, kind="stable")].reshape(slices, frames, 1, -1, 1)
    signs = polarity[table]
    if (signs != signs[:1, :1]).any() or len(np.unique(signs)) < 2:
        return None
    return Navigators(signs[0, 0].ravel().tolist(), Readouts(table).loader(fetch))


def are_embedded(imaging: Labels, calibration: Labels) -> bool:
    """Whether calibration lines fill gaps between the imaging lines of every frame, and so are part of the images."""
    parts = [np.c_[part.slices, part.frames, part.lines] for part in (imaging, calibration)]
    places = ranks(np.concatenate(parts))
    repeats_a_line = np.isin(places[len(parts[0]) :], places[: len(parts[0])]).any()
    # The last frame may have been cut short.
    whole_frames = imaging.frames[imaging.frames < imaging.frames.max()]
    return not repeats_a_line and bool(np.isin(whole_frames, calibration.frames).all())


def first_image(labels: Labels) -> Labels:
    """Of each slice, the readouts of its first frame and echo, as frame 0."""
    image = ranks(np.c_[labels.frames, labels.echoes])
    firsts = np.full(labels.slices.max() + 1, len(image))
    np.minimum.at(firsts, labels.slices, image)
    chosen = labels.where(image == firsts[labels.slices])
    return chosen._replace(frames=0 * chosen.slices, echoes=0 * chosen.slices)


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
