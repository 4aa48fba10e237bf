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

# Takes the numbers of some readouts in ascending order, and returns the samples of each, `(coils, samples)`.
Fetch = Callable[[np.ndarray], list[np.ndarray]]
_MOST_COMPARISONS = 256  # pairs of readouts whose trajectories `require_alike` compares, at most
_TRAJECTORY_TOLERANCE = 1e-3  # share of the largest coordinate by which two equal trajectories may differ
_MOST_ENTRIES_PER_READOUT = 16  # counters that spread the readouts over a larger table than this are refused
_SPARE_ENTRIES = 1000  # entries that the table may have beyond that
_FEWEST_LINES_SHARE = 0.9  # a last frame with under this share of the shortest other's lines, less one, is cut short


class Labels(NamedTuple):
    """The `numbers` of some readouts in their file, and their counters.

    Each field is `(readouts,)`, or `(readouts, columns)` where several counters together make one label.
    """

    numbers: np.ndarray
    slices: np.ndarray
    frames: np.ndarray
    echoes: np.ndarray
    lines: np.ndarray
    averages: np.ndarray

    def where(self, chosen: np.ndarray) -> "Labels":
        """Return the labels of the readouts that a mask or an array of indices selects."""
        return Labels(*(part[chosen] for part in self))


class Readouts(NamedTuple):
    """The readouts of a scan, sorted into a table.

    `table[slice, frame, echo, line, average]` is a readout's number in its file, or -1 where there is none, as in a
    frame with fewer lines than others.
    """

    table: np.ndarray

    def lines(self, frame: int, echo: int) -> np.ndarray:
        """Return the number of one readout for each line of this frame and echo, in the first slice."""
        numbers = self.table[0, frame, echo].max(-1)
        return numbers[numbers >= 0]

    def slice_times(self, clock: np.ndarray, repetition_time: float | None) -> list[float] | None:
        """Return when each slice is acquired, in s from the start of a frame; None if that cannot be told.

        `clock` is each readout's time stamp, in any unit. It is scaled so that the second frame starts
        `repetition_time` (s) after the first.
        """
        if min(self.table.shape[:2]) < 2 or not repetition_time:
            return None
        times = np.ma.masked_array(clock[self.table[:, :2]].astype(float), self.table[:, :2] < 0)
        times = times.reshape(len(times), 2, -1)  # (slices, the first two frames, readouts)
        starts = np.ma.min(times, axis=2)
        ends = np.ma.max(times, axis=2)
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
        """Return the trajectory of all frames, one for each echo.

        `kinds`, indexed by a readout's number, is equal for readouts with the same trajectory. `build(lines, echo)`
        makes the trajectory of one image from its readouts' numbers. Frames with the same `kinds[lines]` share a call.
        """
        built: dict[tuple[int, bytes], Trajectory] = {}

        def of_image(frame: int, echo: int) -> Trajectory:
            lines = self.lines(frame, echo)
            key = echo, kinds[lines].tobytes()
            if key not in built:
                built[key] = build(lines, echo)
            return built[key]

        _, frames, echoes = self.table.shape[:3]
        series = [[of_image(frame, echo) for frame in range(frames)] for echo in range(echoes)]
        length = max(len(trajectory.k) for trajectory in built.values())
        return [series_trajectory(parts, length) for parts in series]

    def require_alike(self, kinds: np.ndarray, coordinates: Callable[[int], np.ndarray]) -> None:
        """Refuse a scan in which a line's trajectory differs between slices or averages.

        `coordinates(number)` gives a readout's k. Readouts of equal `kinds` are known to agree; of the other pairs,
        an evenly spread selection is compared.
        """
        firsts = np.broadcast_to(self.table[:1].max(-1, keepdims=True), self.table.shape)
        is_other = (self.table >= 0) & (kinds[self.table] != kinds[firsts])
        pairs = np.c_[self.table[is_other], firsts[is_other]]
        for number, first in pairs[:: len(pairs) // _MOST_COMPARISONS + 1]:
            k = coordinates(number)
            expected = coordinates(first)
            tolerance = _TRAJECTORY_TOLERANCE * np.abs(expected).max(initial=0)
            if k.shape != expected.shape or np.abs(k - expected).max(initial=0) > tolerance:
                raise InputError(
                    f"Readout {number} has another trajectory than the same line of its frame's first slice and "
                    "average; export each slice as a file of its own, and count repeats as frames."
                )

    def loader(self, fetch: Fetch, length: int | None = None) -> Load:
        """Return a function that loads a slice's k-space, `(frames, echoes, coils, samples)`.

        It takes the mean over averages, joins the lines, and pads each image to `length` samples if that is given.
        """
        return partial(self._gather, fetch, length)

    def _gather(self, fetch: Fetch, length: int | None, slice_index: int, frames: range) -> np.ndarray:
        table = self.table[slice_index, frames]
        wanted = np.sort(table[table >= 0])
        data = dict(zip(wanted.tolist(), fetch(wanted)))
        # The result is allocated once the first image has shown the numbers of coils and samples.
        result = np.empty((0, *table.shape[1:2], 0, 0), np.complex64)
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

    A last frame that lacks readouts, as an aborted scan leaves it, is dropped, and the list returned holds a warning.
    """
    slices, frames, echoes, lines, averages = map(ranks, labels[1:])
    # The lines are numbered from 0 within each image, which is one echo of one frame.
    image = ranks(np.c_[frames, echoes])
    line = ranks(np.c_[frames, echoes, lines])
    first_lines = np.full(image.max() + 1, len(line))
    np.minimum.at(first_lines, image, line)
    indices = slices, frames, echoes, line - first_lines[image], averages
    shape = [int(index.max()) + 1 for index in indices]
    if np.prod(shape, dtype=float) > _MOST_ENTRIES_PER_READOUT * len(slices) + _SPARE_ENTRIES:
        raise InputError(
            f"Its {len(slices)} readouts do not fill {shape[0]} slices, {shape[1]} frames, {shape[2]} echoes and "
            f"{shape[3]} lines; check its counters and export it again."
        )
    table = np.full(shape, -1)
    table[indices] = labels.numbers
    sampled_lines = np.full(shape[1:4], -1)  # (frames, echoes, lines)
    sampled_lines[indices[1:4]] = lines
    # A frame is complete if all its slices have the same lines, and none of its echoes is empty.
    present = table.max(4) >= 0
    complete = (present == present.any(0)).all((0, 2, 3)) & present.any(3).all((0, 2))
    patterns = [frozenset(zip(np.nonzero(frame >= 0)[0], frame[frame >= 0])) for frame in sampled_lines]
    complete[-1] &= not _is_cut_short(patterns)
    kept = len(complete) if complete.all() else int(complete.argmin())
    if not kept or complete[kept:].any():
        raise InputError(
            f"Frame {kept} lacks readouts in some slices or echoes that it has in others; export the scan again "
            "or leave that frame out."
        )
    doubts: list[str] = []
    if kept < len(complete):
        doubts.append(Doubt(f"The scan stops part-way through frame {kept}; its {kept} complete frames are used."))
    return Readouts(table[:, :kept]), doubts


def _is_cut_short(frames: list[frozenset]) -> bool:
    """Return whether the scan stopped within its last frame, given each frame's set of (echo, line) pairs.

    It did if no other frame has the same set, and that set is either part of another frame's or clearly the smallest.
    """
    *others, last = frames
    if not others or Counter(frames)[last] > 1:
        return False
    return any(last < other for other in others) or len(last) < _FEWEST_LINES_SHARE * min(map(len, others)) - 1


def unlabelled_navigators(trains: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return a mask of the readouts that repeat one line at the start of an EPI train, and so are navigators.

    For each readout in the order of acquisition, `trains` labels its excitation and `lines` its phase encoding.
    A train's navigators must be at least two, and at most a third of its readouts.
    """
    found = np.zeros(len(trains), bool)
    order = np.argsort(trains, kind="stable")
    for train in np.split(order, np.flatnonzero(np.diff(trains[order])) + 1):
        count = int((lines[train] != lines[train[0]]).argmax())
        # If the train never returns to that line, it starts at the centre, and the last repeat is an imaging line.
        if lines[train[0]] not in lines[train[count:]]:
            count -= 1
        if 2 <= count <= len(train) // 3:
            found[train[:count]] = True
    return found


def navigators_of(labels: Labels, polarity: np.ndarray, imaging: Readouts, fetch: Fetch) -> Navigators | None:
    """Return the navigators in the order of their numbers, or None if they cannot be used.

    Every slice and frame must have the same sequence of directions, and both directions must occur.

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
    """Return whether calibration lines fill gaps between every frame's imaging lines, and so belong to the images."""
    parts = [np.c_[part.slices, part.frames, part.lines] for part in (imaging, calibration)]
    places = ranks(np.concatenate(parts))
    repeats_a_line = np.isin(places[len(parts[0]) :], places[: len(parts[0])]).any()
    # The last frame may have been cut short.
    whole_frames = imaging.frames[imaging.frames < imaging.frames.max()]
    return not repeats_a_line and bool(np.isin(whole_frames, calibration.frames).all())


def first_image(labels: Labels) -> Labels:
    """Return the readouts of each slice's first frame and echo, relabelled as frame 0 and echo 0."""
    image = ranks(np.c_[labels.frames, labels.echoes])
    firsts = np.full(labels.slices.max() + 1, len(image))
    np.minimum.at(firsts, labels.slices, image)
    chosen = labels.where(image == firsts[labels.slices])
    return chosen._replace(frames=0 * chosen.slices, echoes=0 * chosen.slices)


def ranks(labels: np.ndarray) -> np.ndarray:
    """Replace each label, or row of labels, by its index among the distinct ones in ascending order."""
    return np.unique(labels.reshape(len(labels), -1), axis=0, return_inverse=True)[1].reshape(-1)


def occurrences(labels: np.ndarray) -> np.ndarray:
    """Count, for each label or row of labels, how many equal ones come before it."""
    groups = ranks(labels)
    order = np.argsort(groups, kind="stable")
    result = np.empty_like(groups)
    result[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return result


def _mean(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.mean(parts, axis=0)
