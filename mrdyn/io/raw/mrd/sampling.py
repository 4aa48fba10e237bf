"""Where and when the readouts of an MRD file sample k-space."""

import math
from collections.abc import Callable

import ismrmrd
import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.raw.camera import Camera, camera_axes, camera_notes, is_from_camera, linear_terms
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.centres import bipolar_miscount, centre_samples, peak_offset
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import Readouts, ranks
from mrdyn.io.raw.units import Timing, timed_shots, unit_scale
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory

_OVERSAMPLING_SLACK = 0.25  # by how much a line's length over the matrix may exceed a whole number, and round down
_WIDEST_LINE = 0.1  # a readout is a line if its extent across is at most this share of its extent along
_SEGMENT_GAP = 3  # a further segment starts within this many sample steps of the end of the one before
_LAST_SAMPLES = 8  # samples at the end of a readout, whose largest step is the measure for that gap
_SAME_START = 0.02  # two readouts start at the same point if they are within this share of the largest coordinate


def has_flag(heads: np.ndarray, *flags: int) -> np.ndarray:
    """Return whether each readout has any of `flags`, which the format numbers from 1."""
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def kept_samples(head: np.void) -> slice:
    """Return the slice of a readout's samples that are not marked for discarding."""
    return slice(int(head["discard_pre"]), max(0, int(head["number_of_samples"]) - int(head["discard_post"])))


class Sampling:
    """Gives the k-space coordinates of any readout of one encoding, in cycles/m.

    Args:
        heads: the headers of all readouts.
        stored: gives the coordinates stored with a readout, `(samples, columns)`, by its number.
        header: the file's header for this encoding.
        grid: the grid of the images.
        examples: numbers of readouts that together reach the edge of k-space. They settle how many of the stored
            columns are coordinates, and in which unit.
        options: the unit of the stored coordinates, and a field camera's axes.

    Attributes:
        camera_axes: the image's axes in a field camera's coordinates; None unless the trajectory is a camera's.
        centre_samples: each readout's sample at the centre of k-space, counted in the direction of rising k.
    """

    def __init__(
        self,
        heads: np.ndarray,
        stored: Callable[[int], np.ndarray],
        header: Header,
        grid: Grid,
        examples: np.ndarray,
        options: ReadOptions,
    ) -> None:
        self.heads = heads
        self.stored = stored
        self.header = header
        self.centre_samples = centre_samples(heads)
        self.ndim = grid.ndim
        self.columns = 0  # how many of the stored columns are coordinates
        self.notes: list[str] = []
        first = heads[examples[0]]
        self.camera_axes: np.ndarray | None = None
        if first["trajectory_dimensions"]:
            k = np.concatenate([stored(n)[kept_samples(heads[n])] for n in examples])
            if is_from_camera(k):
                self.camera_axes = camera_axes(directions_of(first), options.camera_axes)
                self.notes += camera_notes(k, self.camera_axes, grid.ndim, options.trajectory_unit)
                self.columns = grid.ndim
            else:
                self._settle_unit(k, grid, options.trajectory_unit)
        elif header.trajectory not in ("cartesian", "epi"):
            raise InputError(f"Its {header.trajectory} readouts carry no trajectory; convert it again with one.")
        # Some converters leave the oversampling of the lines out of the encoded space.
        count = int(first["number_of_samples"])
        centre = int(self.centre_samples[examples[0]])
        reach = 2 * max(centre - int(first["discard_pre"]), count - int(first["discard_post"]) - centre)
        self.oversampling = max(1, math.ceil(reach / (header.encoded_matrix[0] or reach) - _OVERSAMPLING_SLACK))
        self.has_ramps = (
            bool(header.trajectory_parameters.get("rampUpTime")) and "flatTopTime" in header.trajectory_parameters
        )

    def line(self, number: int, dwell: float) -> np.ndarray:
        """Return a readout's coordinates, `(kept samples, dims)` in cycles/m, for a `dwell` time in s.

        The axes that the file does not store are computed from the counters and the header.
        """
        head = self.heads[number]
        if self.camera_axes is not None and head["trajectory_dimensions"]:
            k = linear_terms(self.stored(number), self.camera_axes, self.ndim)
        elif self.columns and head["trajectory_dimensions"]:
            k = self.stored(number)[:, : self.columns] * self.scale
        else:
            k = self._along(number, dwell)[:, None]
        steps = [np.full(len(k), _phase_encoding(head, self.header, axis)) for axis in range(k.shape[1], self.ndim)]
        return np.column_stack([k, *steps])[kept_samples(head)]

    def trajectory(self, numbers: np.ndarray, timing: Timing, echo: int, is_epi: bool) -> tuple[Trajectory, np.ndarray]:
        """Return the trajectory of one image's readouts, and the excitation of each sample, counted in time."""
        heads = self.heads[numbers]
        lines = [self.line(number, timing.dwell_time) for number in numbers]
        clocks = [(np.arange(head["number_of_samples"]) * timing.dwell_time)[kept_samples(head)] for head in heads]
        trains = _epi_trains(heads, lines, clocks, timing.echo_spacing) if is_epi else _joined(heads, lines, clocks)
        shots = [
            (np.concatenate([lines[i] for i in train]), np.concatenate([clocks[i] for i in train])) for train in trains
        ]
        timed = timed_shots(shots, timing.echo_times[echo], in_step=is_epi)
        # The samples are now in the order of acquisition, and must return to the order of `numbers`.
        readout_of_sample = np.concatenate([np.full(len(lines[i]), i) for train in trains for i in train])
        order = np.argsort(readout_of_sample, kind="stable")
        starts = heads[[train[0] for train in trains]]
        in_time = np.lexsort((starts["scan_counter"], starts["acquisition_time_stamp"])).argsort()
        return Trajectory(timed.k[order], timed.times[order]), np.repeat(in_time, [len(k) for k, _ in shots])[order]

    def correct_centres(self, scan: RawData) -> list[str]:
        """Move the stated centres to where the data of `scan` clearly have them, and return what to say of that."""
        cell_sizes = [1 / length if length else 0 for length in self.header.encoded_fov[: self.ndim]]
        if self.columns or not all(cell_sizes):
            return []
        along, *across = peak_offset(scan, cell_sizes).tolist()
        along *= not self.has_ramps
        if along or any(across):
            self.centre_samples = self.centre_samples + along * self.oversampling
            centres = [_centre_step(self.header, axis) + offset for axis, offset in enumerate([*across, 0][:2], 1)]
            self.header = self.header._replace(centres=list(centres))
            return [
                Doubt(
                    f"k-space peaks {[along, *across]} steps from the centre that the file states, so the peak is "
                    "taken as the centre; check the encoding limits and center_sample that its converter wrote."
                )
            ]
        if not self.has_ramps and (miscount := bipolar_miscount(scan)):
            self.centre_samples = self.centre_samples + miscount * has_flag(self.heads, ismrmrd.ACQ_IS_REVERSE)
            return ["The reversed echoes lie one sample from their center_sample; that is corrected."]
        return []

    def recentring(self, number: int, dwell: float) -> np.ndarray | None:
        """Return the phase factors, `(kept samples,)`, that recentre a ramp-sampled line; None if it needs none.

        They are needed where the slice is off centre along the readout. The scanner moves the field of view by a
        constant receiver frequency, which is right on the gradient's flat top only.
        """
        head = self.heads[number]
        offset = float(head["position"] @ head["read_dir"]) / 1e3
        if not offset or self.columns > 1 or not (self.columns or self.has_ramps):
            return None
        along = self.line(number, dwell)[:, 0]
        sign = np.sign(along[-1] - along[0])
        index = np.arange(len(along))
        # This is where the samples would lie if the gradient kept its flat-top strength throughout.
        steady = sign * np.abs(np.diff(along)).max() * (index - np.interp(0, sign * along, index))
        return np.exp(2j * np.pi * offset * (along - steady)).astype(np.complex64)

    def camera(self, readouts: Readouts, length: int) -> Camera:
        """Return the field camera's coefficients, in the order of the samples of `readouts`, `length` an image."""
        assert self.camera_axes is not None
        load = readouts.loader(lambda numbers: [self.stored(n)[kept_samples(self.heads[n])].T for n in numbers], length)
        firsts = self.heads[readouts.table.reshape(len(readouts.table), -1).max(1)]
        centres = firsts["position"] / 1e3 @ directions_of(firsts[0]) @ self.camera_axes.T
        return Camera(lambda index, frames: np.asarray(load(index, frames)), self.camera_axes, centres)

    def _settle_unit(self, k: np.ndarray, grid: Grid, unit: str) -> None:
        """Decide how many columns of the stored `k` are coordinates, and which factors convert them to cycles/m."""
        # A third column is kz only in a volume, and only if it has both signs; else it is zeros or density weights.
        self.columns = 3 if grid.ndim == 3 and k.shape[1] > 2 and k[:, 2].min() < 0 else min(2, k.shape[1])
        if k[:, self.columns :].any():
            self.notes.append(f"Trajectory columns after the first {self.columns} are taken for density weights.")
        # Units refer to the encoded space, but converters that oversample often mean the image's.
        spaces = [(self.header.encoded_matrix, self.header.encoded_fov), (self.header.matrix, self.header.fov)]
        grids = [Grid(m[: grid.ndim], f[: grid.ndim]) for m, f in spaces if all(m[:2] + f[:2])] or [grid]
        self.scale, notes = unit_scale(k[:, : self.columns].astype(float), grids, unit)
        self.notes += notes

    def _along(self, number: int, dwell: float) -> np.ndarray:
        """Return the position of each sample along a line that stores no trajectory, in cycles/m."""
        head = self.heads[number]
        count = int(head["number_of_samples"])
        header = self.header
        is_reversed = has_flag(np.asarray(head), ismrmrd.ACQ_IS_REVERSE)
        if self.has_ramps:
            along = _ramp_sampled(count, dwell * 1e6, header.trajectory_parameters) * header.matrix[0] / header.fov[0]
            return -along if is_reversed else along
        along = (np.arange(count) - self.centre_samples[number]) / (header.encoded_fov[0] * self.oversampling)
        return along[::-1] if is_reversed else along


def directions_of(head: np.void) -> np.ndarray:
    """Return a readout's read, phase and slice directions as columns; the patient's axes if it gives none."""
    directions = np.stack([head[name] for name in ("read_dir", "phase_dir", "slice_dir")], -1).astype(float)
    return directions if directions.any() else np.eye(3)


def polarity_of(line: np.ndarray) -> int:
    """Return +1 for a straight line along which k rises, -1 if it falls, and 0 for any other readout."""
    extents = np.ptp(line[:, :2], axis=0)
    axis = extents.argmax()
    return int(np.sign(line[-1, axis] - line[0, axis])) if extents.min() <= _WIDEST_LINE * extents.max() else 0


def _centre_step(header: Header, axis: int) -> int:
    """Return the counter at the centre of k-space along the phase-encoding `axis`, 1 or 2."""
    centre = header.centres[axis - 1]
    return header.encoded_matrix[axis] // 2 if centre is None else centre


def _phase_encoding(head: np.void, header: Header, axis: int) -> float:
    """Return a readout's k along the phase-encoding `axis`, 1 or 2, in cycles/m, from its counter."""
    steps = int(head["idx"][f"kspace_encode_step_{axis}"]) - _centre_step(header, axis)
    return steps / header.encoded_fov[axis] if header.encoded_fov[axis] else 0.0


def _ramp_sampled(count: int, dwell: float, ramps: dict[str, float]) -> np.ndarray:
    """Return the k of `count` samples under a trapezoidal gradient, scaled to run from about -1/2 to 1/2.

    `dwell` and the times in `ramps` are in µs.
    """
    rise = ramps["rampUpTime"]
    flat = ramps["flatTopTime"]
    fall = ramps.get("rampDownTime") or rise
    delay = ramps.get("acqDelayTime", (rise + flat + fall - count * dwell) / 2)

    def area(time: np.ndarray) -> np.ndarray:
        falling = np.clip(time - rise - flat, 0, fall)
        return (
            np.clip(time, 0, rise) ** 2 / (2 * rise) + np.clip(time - rise, 0, flat) + falling - falling**2 / (2 * fall)
        )

    start, end, whole = area(np.array([delay, delay + count * dwell, np.inf]))
    return (area(delay + (np.arange(count) + 0.5) * dwell) - whole / 2) / (end - start)


def _epi_trains(
    heads: np.ndarray, lines: list[np.ndarray], clocks: list[np.ndarray], spacing: float
) -> list[list[int]]:
    """Return the indices of each excitation's EPI lines, in the order of acquisition.

    Each line's sample times in `clocks` are advanced in place, by one echo `spacing` (s) for each line before it.
    """
    segments = heads["idx"]["segment"]
    polarity = np.array([polarity_of(line) for line in lines])
    # Siemens counts odd and even lines, not shots, as segments.
    if len(set(polarity)) > 1 and ranks(np.c_[segments, polarity]).max() == ranks(segments).max() == 1:
        segments = np.zeros_like(segments)
    partitions = heads["idx"]["kspace_encode_step_2"]
    order = np.lexsort((heads["scan_counter"], heads["acquisition_time_stamp"]))
    if np.count_nonzero(np.diff(partitions[order])) > len(order) // 2:
        # Blipped CAIPI changes the partition from line to line, so a train ends where the phase encoding turns back.
        steps = np.diff(heads["idx"]["kspace_encode_step_1"][order].astype(int))
        trains = [part.tolist() for part in np.split(order, np.flatnonzero(steps * np.median(steps) < 0) + 1)]
    else:
        shots = ranks(np.c_[partitions, segments])
        trains = [order[shots[order] == shot].tolist() for shot in range(shots.max() + 1)]
    for train in trains:
        for place, line in enumerate(train):
            clocks[line] = clocks[line] + place * abs(spacing)
    return trains


def _joined(heads: np.ndarray, lines: list[np.ndarray], clocks: list[np.ndarray]) -> list[list[int]]:
    """Return the indices of each shot's readouts.

    A readout that carries on where the last one stopped is a further segment of the same shot. Its sample times in
    `clocks` are shifted in place to follow on.
    """
    steps = ranks(np.c_[heads["idx"]["kspace_encode_step_2"], heads["idx"]["kspace_encode_step_1"]])
    trains = [[0]]
    for index in range(1, len(lines)):
        before = lines[index - 1]
        start = lines[index][0]
        near = _SEGMENT_GAP * np.linalg.norm(np.diff(before[-_LAST_SAMPLES:], axis=0), axis=1).max(initial=0)
        # After a rewinder, the next interleaf also starts where the last one stopped. Unlike a further segment, it
        # starts where that shot started too.
        is_new = np.linalg.norm(start - lines[trains[-1][0]][0]) < _SAME_START * np.abs(before).max()
        if steps[index] == steps[index - 1] and np.linalg.norm(start - before[-1]) < near and not is_new:
            clocks[index] = clocks[index] - clocks[index][0] + 2 * clocks[index - 1][-1] - clocks[index - 1][-2]
            trains[-1].append(index)
        else:
            trains.append([index])
    return trains
