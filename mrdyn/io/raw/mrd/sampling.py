"""Where and when the readouts of an MRD file sample k-space."""

import math
from collections.abc import Callable

import ismrmrd
import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.readouts import ranks
from mrdyn.io.raw.units import Timing, timed_shots, unit_scale
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory


def has_flag(heads: np.ndarray, *flags: int) -> np.ndarray:
    """Whether each readout has any of `flags`, which the format numbers from 1."""
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def kept_samples(head: np.void) -> slice:
    """The samples that are not marked for discarding."""
    return slice(int(head["discard_pre"]), max(0, int(head["number_of_samples"]) - int(head["discard_post"])))


class Sampling:
    """The coordinates of any readout of one encoding, in cycles/m.

    Args:
        heads: of all readouts.
        stored: gives a readout's own `(samples, columns)` coordinates.
        header: of the encoding.
        grid: of the images.
        examples: numbers of readouts that together reach the edge of k-space; they settle columns and unit.
        unit: of stored coordinates, or "auto".
    """

    def __init__(
        self,
        heads: np.ndarray,
        stored: Callable[[int], np.ndarray],
        header: Header,
        grid: Grid,
        examples: np.ndarray,
        unit: str,
    ) -> None:
        self.heads, self.stored, self.header, self.ndim = heads, stored, header, grid.ndim
        self.columns, self.notes, first = 0, list[str](), heads[examples[0]]
        if first["trajectory_dimensions"]:
            self._settle_unit(np.concatenate([stored(n)[kept_samples(heads[n])] for n in examples]), grid, unit)
        elif header.trajectory not in ("cartesian", "epi"):
            raise InputError(f"Its {header.trajectory} readouts carry no trajectory; convert it again with one.")
        # Some converters leave the oversampling of the lines out of the encoded space.
        count, centre = int(first["number_of_samples"]), _centre(first)
        reach = 2 * max(centre - int(first["discard_pre"]), count - int(first["discard_post"]) - centre)
        self.oversampling = max(1, math.ceil(reach / (header.encoded_matrix[0] or reach) - 0.25))
        self.has_ramps = (
            bool(header.trajectory_parameters.get("rampUpTime")) and "flatTopTime" in header.trajectory_parameters
        )

    def line(self, number: int, dwell: float) -> np.ndarray:
        """`(kept samples, dims)`. What is not stored comes from the counters."""
        head = self.heads[number]
        if self.columns and head["trajectory_dimensions"]:
            k = self.stored(number)[:, : self.columns] * self.scale
        else:
            k = self._along(head, dwell)[:, None]
        steps = [np.full(len(k), _phase_encoding(head, self.header, axis)) for axis in range(k.shape[1], self.ndim)]
        return np.column_stack([k, *steps])[kept_samples(head)]

    def trajectory(self, numbers: np.ndarray, timing: Timing, echo: int, is_epi: bool) -> tuple[Trajectory, int]:
        """The trajectory of one image's readouts, and how many excitations they took."""
        heads = self.heads[numbers]
        lines = [self.line(number, timing.dwell_time) for number in numbers]
        clocks = [(np.arange(head["number_of_samples"]) * timing.dwell_time)[kept_samples(head)] for head in heads]
        trains = _epi_trains(heads, lines, clocks, timing.echo_spacing) if is_epi else _joined(heads, lines, clocks)
        shots = [(np.concatenate([lines[i] for i in t]), np.concatenate([clocks[i] for i in t])) for t in trains]
        timed = timed_shots(shots, timing.echo_times[echo], in_step=is_epi)
        # Back from the order of acquisition to that of the readouts.
        order = np.argsort(np.concatenate([np.full(len(lines[i]), i) for t in trains for i in t]), kind="stable")
        return Trajectory(timed.k[order], timed.times[order]), len(trains)

    def recentring(self, number: int, dwell: float) -> np.ndarray | None:
        """What multiplies a ramp-sampled line whose slice is off centre along it; None for any other.

        The scanner moves the field of view by a constant receiver frequency, which is right on the flat top only.
        """
        head = self.heads[number]
        offset = float(head["position"] @ head["read_dir"]) / 1e3
        if not offset or self.columns > 1 or not (self.columns or self.has_ramps):
            return None
        along = self.line(number, dwell)[:, 0]
        sign, index = np.sign(along[-1] - along[0]), np.arange(len(along))
        steady = sign * np.abs(np.diff(along)).max() * (index - np.interp(0, sign * along, index))
        return np.exp(2j * np.pi * offset * (along - steady)).astype(np.complex64)

    def _settle_unit(self, k: np.ndarray, grid: Grid, unit: str) -> None:
        # A third column is kz only in a volume, and only if it has both signs; else it is zeros or density weights.
        self.columns = 3 if grid.ndim == 3 and k.shape[1] > 2 and k[:, 2].min() < 0 else min(2, k.shape[1])
        if k[:, self.columns :].any():
            self.notes.append(f"Trajectory columns after the first {self.columns} are taken for density weights.")
        # Units refer to the encoded space, but converters that oversample often mean the image's.
        spaces = [(self.header.encoded_matrix, self.header.encoded_fov), (self.header.matrix, self.header.fov)]
        grids = [Grid(m[: grid.ndim], f[: grid.ndim]) for m, f in spaces if all(m[:2] + f[:2])] or [grid]
        self.scale, notes = unit_scale(k[:, : self.columns].astype(float), grids, unit)
        self.notes += notes

    def _along(self, head: np.void, dwell: float) -> np.ndarray:
        count, header = int(head["number_of_samples"]), self.header
        is_reversed = has_flag(np.asarray(head), ismrmrd.ACQ_IS_REVERSE)
        if self.has_ramps:
            along = _ramp_sampled(count, dwell * 1e6, header.trajectory_parameters) * header.matrix[0] / header.fov[0]
            return -along if is_reversed else along
        along = (np.arange(count) - _centre(head)) / (header.encoded_fov[0] * self.oversampling)
        return along[::-1] if is_reversed else along


def polarity_of(line: np.ndarray) -> int:
    """+1 for a straight line along which k rises, -1 if it falls, and 0 for any other readout."""
    extents = np.ptp(line[:, :2], axis=0)
    axis = extents.argmax()
    return int(np.sign(line[-1, axis] - line[0, axis])) if extents.min() <= 0.1 * extents.max() else 0


def _centre(head: np.void) -> int:
    """Many writers leave center_sample at 0, which no Cartesian readout has."""
    return int(head["center_sample"]) or int(head["number_of_samples"]) // 2


def _phase_encoding(head: np.void, header: Header, axis: int) -> float:
    centre = header.centres[axis - 1]
    steps = int(head["idx"][f"kspace_encode_step_{axis}"]) - (
        header.encoded_matrix[axis] // 2 if centre is None else centre
    )
    return steps / header.encoded_fov[axis] if header.encoded_fov[axis] else 0.0


def _ramp_sampled(count: int, dwell: float, ramps: dict[str, float]) -> np.ndarray:
    """Positions from about -1/2 to 1/2 under a trapezoid; times in microseconds."""
    rise, flat = ramps["rampUpTime"], ramps["flatTopTime"]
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
    """Group EPI lines by excitation, and advance their clocks by the echo spacing."""
    segments, polarity = heads["idx"]["segment"], np.array([polarity_of(line) for line in lines])
    # Siemens counts odd and even lines, not shots, as segments.
    if len(set(polarity)) > 1 and ranks(np.c_[segments, polarity]).max() == ranks(segments).max() == 1:
        segments = np.zeros_like(segments)
    shots = ranks(np.c_[heads["idx"]["kspace_encode_step_2"], segments])
    order = np.lexsort((heads["scan_counter"], heads["acquisition_time_stamp"]))
    trains = [order[shots[order] == shot].tolist() for shot in range(shots.max() + 1)]
    for train in trains:
        for place, line in enumerate(train):
            clocks[line] = clocks[line] + place * abs(spacing)
    return trains


def _joined(heads: np.ndarray, lines: list[np.ndarray], clocks: list[np.ndarray]) -> list[list[int]]:
    """A readout that carries on where the last one stopped is a further segment of the same shot."""
    steps = ranks(np.c_[heads["idx"]["kspace_encode_step_2"], heads["idx"]["kspace_encode_step_1"]])
    trains = [[0]]
    for index in range(1, len(lines)):
        before, start = lines[index - 1], lines[index][0]
        near = 3 * np.linalg.norm(np.diff(before[-8:], axis=0), axis=1).max(initial=0)
        # After a rewinder the next interleaf starts there too, but so did the one that has just ended.
        is_new = np.linalg.norm(start - lines[trains[-1][0]][0]) < 0.02 * np.abs(before).max()
        if steps[index] == steps[index - 1] and np.linalg.norm(start - before[-1]) < near and not is_new:
            clocks[index] = clocks[index] - clocks[index][0] + 2 * clocks[index - 1][-1] - clocks[index - 1][-2]
            trains[-1].append(index)
        else:
            trains.append([index])
    return trains
