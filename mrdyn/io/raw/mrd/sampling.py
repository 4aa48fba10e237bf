"""Where and when the readouts of an MRD file sample k-space."""

import ismrmrd
import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import ranks
from mrdyn.io.raw.units import dwell_time_from, timed_shots, unit_scale
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory


def has_flag(heads: np.ndarray, *flags: int) -> np.ndarray:
    """Whether each readout has any of `flags`, which the format numbers from 1."""
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def kept_samples(head: np.void) -> slice:
    """The samples that are not marked for discarding."""
    return slice(int(head["discard_pre"]), max(0, int(head["number_of_samples"]) - int(head["discard_post"])))


def build_trajectory(
    heads: np.ndarray,
    stored: list[np.ndarray],
    header: Header,
    grid: Grid,
    echo_time: float,
    options: ReadOptions,
    notes: list[str],
) -> Trajectory:
    """The trajectory of one echo's readouts; `stored` holds their own `(samples, columns)` coordinates."""
    dwell = dwell_time_from(options, round(float(heads["sample_time_us"][0]), 4) / 1e6)
    if stored[0].shape[1] >= 2:
        lines = _stored_lines(heads, stored, header, grid, options, notes)
    elif header.trajectory in ("cartesian", "epi"):
        lines = [_cartesian_line(head, header, dwell)[:, : grid.ndim] for head in heads]
    else:
        raise InputError(f"Its {header.trajectory} readouts carry no trajectory; convert it again with one.")
    clocks = [np.arange(head["number_of_samples"]) * dwell for head in heads]
    lines = [line[kept_samples(head)] for line, head in zip(lines, heads)]
    clocks = [clock[kept_samples(head)] for clock, head in zip(clocks, heads)]

    # Converters often label EPI as Cartesian; lines that alternate within one echo give it away.
    is_reversed = has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
    is_epi = header.trajectory == "epi" or options.echo_spacing or (is_reversed.any() and not is_reversed.all())
    is_train = is_epi and len(lines) > 1 and all(map(_is_one_line, lines))
    trains = _epi_trains(heads, clocks, header, options) if is_train else _joined(heads, lines, clocks)
    shots = [
        (np.concatenate([lines[i] for i in train]), np.concatenate([clocks[i] for i in train])) for train in trains
    ]
    timed = timed_shots(shots, echo_time)
    # Back from the order of acquisition to that of the readouts.
    order = np.argsort(np.concatenate([np.full(len(lines[i]), i) for train in trains for i in train]), kind="stable")
    return Trajectory(timed.k[order], timed.times[order])


def _stored_lines(
    heads: np.ndarray,
    stored: list[np.ndarray],
    header: Header,
    grid: Grid,
    options: ReadOptions,
    notes: list[str],
) -> list[np.ndarray]:
    joined = np.concatenate([k[kept_samples(head)] for k, head in zip(stored, heads)]).astype(float)
    # A third column is kz only in a volume, and only if it has both signs; else it is zeros or density weights.
    columns = 3 if grid.ndim == 3 and joined.shape[1] > 2 and joined[:, 2].min() < 0 else 2
    if joined.shape[1] > columns and joined[:, columns:].any():
        notes.append(f"Trajectory columns after the first {columns} are taken for density weights and not used.")
    # Units refer to the encoded space, but converters that oversample a spiral often mean the image's.
    spaces = [(header.encoded_matrix, header.encoded_fov), (header.matrix, header.fov)]
    matrix, fov = next(
        ((m[: grid.ndim], f[: grid.ndim]) for m, f in spaces if all(m[:2] + f[:2])), (grid.shape, grid.fov)
    )
    scale = unit_scale(joined[:, :columns], Grid(matrix, fov), options.trajectory_unit, notes)
    lines = [k[:, :columns] * scale for k in stored]
    if columns < grid.ndim:
        return [np.c_[k, np.full(len(k), _phase_encoding(head, header, 2))] for k, head in zip(lines, heads)]
    return lines


def _phase_encoding(head: np.void, header: Header, axis: int) -> float:
    centre = header.centres[axis - 1]
    steps = int(head["idx"][f"kspace_encode_step_{axis}"]) - (
        header.encoded_matrix[axis] // 2 if centre is None else centre
    )
    return steps / header.encoded_fov[axis] if header.encoded_fov[axis] else 0.0


def _cartesian_line(head: np.void, header: Header, dwell: float) -> np.ndarray:
    count, ramps = int(head["number_of_samples"]), header.trajectory_parameters
    is_reversed = has_flag(np.asarray(head), ismrmrd.ACQ_IS_REVERSE)
    if ramps.get("rampUpTime") and "flatTopTime" in ramps:
        along = _ramp_sampled(count, dwell * 1e6, ramps) * header.matrix[0] / header.fov[0]
        along = -along if is_reversed else along
    else:
        # Many writers leave center_sample at 0, which no Cartesian readout has.
        along = (np.arange(count) - (int(head["center_sample"]) or count // 2)) / header.encoded_fov[0]
        along = along[::-1] if is_reversed else along
    return np.stack(np.broadcast_arrays(along, *(_phase_encoding(head, header, axis) for axis in (1, 2))), 1)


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


def _is_one_line(k: np.ndarray) -> bool:
    return bool(np.ptp(k[:, 1]) <= 0.1 * np.ptp(k[:, 0]))


def _epi_trains(heads: np.ndarray, clocks: list[np.ndarray], header: Header, options: ReadOptions) -> list[list[int]]:
    """Group EPI lines by excitation, and advance their clocks by the echo spacing."""
    spacing = options.echo_spacing or header.echo_spacing
    if not 0 < spacing < 0.02:
        raise InputError("The time between its EPI lines is not given; set data.echo_spacing in seconds.")
    segments, is_reversed = heads["idx"]["segment"], has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
    # Siemens counts odd and even lines, not shots, as segments.
    if is_reversed.any() and ranks(np.c_[segments, is_reversed]).max() == ranks(segments).max() == 1:
        segments = np.zeros_like(segments)
    shots = ranks(np.c_[heads["idx"]["kspace_encode_step_2"], segments])
    order = np.lexsort((heads["scan_counter"], heads["acquisition_time_stamp"]))
    trains = [order[shots[order] == shot].tolist() for shot in range(shots.max() + 1)]
    for train in trains:
        for place, line in enumerate(train):
            clocks[line] = clocks[line] + place * spacing
    return trains


def _joined(heads: np.ndarray, lines: list[np.ndarray], clocks: list[np.ndarray]) -> list[list[int]]:
    """A readout that carries on where the last one stopped is a further segment of the same shot."""
    steps = ranks(np.c_[heads["idx"]["kspace_encode_step_2"], heads["idx"]["kspace_encode_step_1"]])
    trains = [[0]]
    for index in range(1, len(lines)):
        before = lines[index - 1]
        stride = np.linalg.norm(np.diff(before[-8:], axis=0), axis=1).max(initial=0)
        if steps[index] == steps[index - 1] and np.linalg.norm(lines[index][0] - before[-1]) < 3 * stride:
            clocks[index] = clocks[index] - clocks[index][0] + 2 * clocks[index - 1][-1] - clocks[index - 1][-2]
            trains[-1].append(index)
        else:
            trains.append([index])
    return trains
