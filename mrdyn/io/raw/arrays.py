"""Read k-space from a plain array, with its axes, units and timing given as options."""

import dataclasses
import itertools
import math
from pathlib import Path

import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.array_files import open_array
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_within
from mrdyn.io.raw.bands import SliceClues, with_bands
from mrdyn.io.raw.camera import Camera, camera_notes, is_from_camera, linear_terms, with_camera
from mrdyn.io.raw.data import RawData, series_trajectory
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.units import Timing, grid_from, timed_shots, timing_from, unit_scale
from mrdyn.io.raw.zero_fill import acquired_samples
from mrdyn.io.remarks import MissingSettingsError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import Trajectory

_AXES = ("slices", "frames", "echoes", "coils", "shots", "samples")  # the order into which k-space is brought
_TRAJECTORY_AXES = ("frames", "echoes", "shots", "samples")  # the order into which a trajectory is brought
# The settings that every array needs, each with the example that a message shows.
_NEEDED = {"trajectory": "FILE|cartesian", "matrix": "[NX,NY]", "fov": "[X,Y]"}
# What BART's dimensions usually hold, for non-Cartesian and for Cartesian data.
_BART_AXES = {1: "samples", 2: "shots", 3: "coils", 5: "echoes", 10: "frames", 13: "slices"}
_BART_CARTESIAN_AXES = {0: "samples", 1: "shots", 3: "coils", 5: "echoes", 10: "frames", 13: "slices"}


def read_arrays(path: Path, options: ReadOptions) -> RawData:
    """Open an array file and read its trajectory; the k-space is loaded when asked for."""
    array = open_array(path, options.variable, "data.variable", prefer_complex=True)
    with reading(path, "k-space"):
        if not array.is_complex or not math.prod(array.shape):
            raise InputError(f"The array {array.shape} is real or empty; give complex k-space.")
        places = _axis_places(array.shape, options, _is_bart(path))
        sizes = {name: array.shape[places[name]] if name in places else 1 for name in _AXES}
        missing = [f"data.{name}={example}" for name, example in _NEEDED.items() if not getattr(options, name)]
        if missing or not places:
            untimed = timing_from(options, len(options.echo_times) or sizes["echoes"], is_epi=False).missing
            axes = [] if places else [f"data.axes=[one of {'|'.join(_AXES)} for each axis]"]
            later = [f"and, to model a field or decay, {' '.join(untimed)}"] if untimed else []
            raise MissingSettingsError(
                f"The array {array.shape} does not say how it was acquired", axes + missing + later
            )
        require_within("samples in one frame, over all coils", math.prod(sizes[name] for name in _AXES[2:]))
        grid = grid_from(options, [], [])
        if grid.ndim == 3 and sizes["slices"] > 1:
            raise InputError("It has slices but data.matrix has three axes; give two, or one volume.")
        in_file_order = {name: sizes[name] for name in sorted(places, key=places.__getitem__)}
        k, notes, monitored = _trajectory(options, grid, in_file_order)

    def load(slice_index: int, frames: range) -> np.ndarray:
        key = [slice(None)] * len(array.shape)
        if "slices" in places:
            key[places["slices"]] = slice(slice_index, slice_index + 1)
        if "frames" in places:
            key[places["frames"]] = slice(frames.start, frames.stop)
        order = [places[name] for name in _AXES if name in places]
        ordered = np.moveaxis(array.read(tuple(key)), order, range(len(order)))
        return ordered.reshape(len(frames), sizes["echoes"], sizes["coils"], -1)

    lines = find_lines(torch.from_numpy(k[0, 0].reshape(-1, grid.ndim)))
    with reading(path, "k-space"):
        if options.echo_spacing and lines is None:
            raise InputError("data.echo_spacing is for EPI, and its trajectory is not made of lines; leave it unset.")
        # If each shot is one line and the lines alternate in direction, they are one EPI train. Its timing then needs
        # the echo spacing as well as the dwell time.
        is_epi = lines is not None and lines.alternate and lines.length == sizes["samples"]
        timing = timing_from(options, sizes["echoes"], is_epi=is_epi)
        line_length = lines.length if lines and (options.echo_spacing or is_epi) else None
        acquired = acquired_samples(load, sizes["slices"], sizes["frames"]) if line_length else None
        trajectories = _timed(k, timing, line_length, acquired)
    geometry = Geometry.unoriented(grid, sizes["slices"], options.slice_spacing)
    scan = RawData(path, geometry, trajectories, sizes["frames"], sizes["coils"], options.repetition_time, load)
    scan = dataclasses.replace(scan, remarks=notes, missing_timing=timing.missing, is_conjugate=bool(options.conjugate))
    if options.trajectory == "cartesian" and options.echo_spacing:
        notes.append(
            "The lines of this EPI are all given one way, so its Nyquist ghost is taken as corrected. To have it "
            "corrected here, give the lines as they were acquired, with a trajectory file in which they alternate."
        )
    with reading(path, "k-space"):
        scan = scan if monitored is None else with_camera(scan, _camera(monitored, scan))
        return with_bands(scan, SliceClues(np.arange(sizes["slices"])), options)


def _camera(monitored: np.ndarray, scan: RawData) -> Camera:
    """An array says nothing of its place, so its middle slice is taken to lie at the isocentre, across z."""
    shape = scan.frames, len(scan.trajectories), *monitored.shape[2:]
    series = np.broadcast_to(monitored, shape).reshape(*shape[:2], -1, shape[-1]).swapaxes(2, 3)
    heights = (np.arange(scan.geometry.slices) - scan.geometry.slices // 2) * scan.geometry.affine[2, 2] / 1e3
    return Camera(lambda index, frames: series[frames.start : frames.stop], np.eye(3), heights[:, None] * [0, 0, 1])


def _timed(k: np.ndarray, timing: Timing, line_length: int | None, acquired: np.ndarray | None) -> list[Trajectory]:
    """Give the coordinates their sample times, and return one trajectory for each echo.

    Args:
        k: `(frames or 1, echoes or 1, shots, samples, dims)` in cycles/m.
        timing: the echo times, dwell time and echo spacing.
        line_length: the samples in one line if the lines come in EPI trains, else None.
        acquired: which samples were acquired, `(frames, echoes, shots * samples)`; None if all were.
    """

    def of_image(frame: int, echo: int) -> Trajectory:
        shots = k[frame % k.shape[0], echo % k.shape[1]]
        echo_time = timing.echo_times[echo]
        if line_length is None:
            return timed_shots([(shot, np.arange(len(shot)) * timing.dwell_time) for shot in shots], echo_time)
        trains = shots.reshape(1, -1, k.shape[-1]) if line_length == shots.shape[1] else shots
        played = np.ones(trains.shape[:2], bool) if acquired is None else acquired[frame, echo]
        # A line that was skipped takes no time.
        lines_so_far = played.reshape(len(trains), -1, line_length).any(2).cumsum(1)
        clocks = lines_so_far[..., None] * timing.echo_spacing + np.arange(line_length) * timing.dwell_time
        return timed_shots(list(zip(trains, clocks.reshape(len(trains), -1))), echo_time, in_step=True)

    frames = range(len(k) if acquired is None else len(acquired))
    length = k.shape[2] * k.shape[3]
    return [series_trajectory([of_image(f, echo) for f in frames], length) for echo in range(len(timing.echo_times))]


def _is_bart(path: Path) -> bool:
    return path.suffix.lower() in (".cfl", ".hdr")


def _axis_places(shape: tuple[int, ...], options: ReadOptions, is_bart: bool) -> dict[str, int]:
    """Return the array's axis for each name in `options.axes`, or for each of BART's usual dimensions.

    Axes of length 1 need no name. The result is empty if no names are known.
    """
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    names = options.axes
    usual = _BART_CARTESIAN_AXES if shape[0] > 1 else _BART_AXES
    if not names and is_bart and set(long_axes) <= set(usual):
        names = [usual[axis] for axis in long_axes]
    if not names:
        return {}
    if (
        len(names) not in (len(shape), len(long_axes))
        or len(set(names) & set(_AXES)) != len(names)
        or "samples" not in names
    ):
        raise InputError(
            f"The array has shape {shape} and data.axes is [{','.join(names)}]; name each axis once, from "
            f"{', '.join(_AXES)}, as in data.axes=[samples,shots,coils]."
        )
    return dict(zip(names, range(len(shape)) if len(names) == len(shape) else long_axes))


def _trajectory(
    options: ReadOptions, grid: Grid, sizes: dict[str, int]
) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """Return the coordinates, `(frames or 1, echoes or 1, shots, samples, dims)` in cycles/m, and notes on them.

    The third result is a field camera's coefficients, with their columns in place of the dims, or None.
    `sizes` gives the length of each named axis of the k-space, in the order that the axes have in its file.
    """
    if options.trajectory == "cartesian":
        if grid.ndim != 2:
            raise InputError("data.trajectory=cartesian is for 2D slices; give a trajectory file for a volume.")
        shots = sizes.get("shots", 1)
        samples = sizes["samples"]
        # A line with more samples than the grid has voxels is taken to be oversampled.
        along = (np.arange(samples) - samples // 2) * min(1, grid.shape[0] / samples) / grid.fov[0]
        return np.stack(np.meshgrid(along, (np.arange(shots) - shots // 2) / grid.fov[1]), -1)[None, None], [], None

    path = Path(str(options.trajectory))
    array = open_array(path, options.trajectory_variable, "data.trajectory_variable")
    with reading(path, "a trajectory"):
        k = np.squeeze(array.whole())
        if np.iscomplexobj(k) and k.imag.any():
            forms = [np.stack([k.real, k.imag], -1)]
        else:
            forms = [np.moveaxis(k.real, axis, -1) for axis in ([0] if _is_bart(path) else [-1, 0]) if k.ndim > 1]
        # Readings with one column for each image axis are preferred to those with further columns.
        found = [(form.shape[-1], candidate) for form in forms for candidate in _readings(form, sizes)]
        exact = [candidate for columns, candidate in found if columns == grid.ndim]
        readings = exact or [candidate for columns, candidate in found if columns > grid.ndim]
        if len(readings) > 1:
            raise InputError(
                f"The trajectory {array.shape} has axes of equal length, so which is which is ambiguous; save it as "
                "kx + i ky or (samples, shots, columns), with every one of the data's frames and echoes, or none."
            )
        if not readings or readings[0] is None:
            raise InputError(
                f"The trajectory has shape {array.shape}, which does not fit {sizes.get('shots', 1)} shots of "
                f"{sizes['samples']} samples in {grid.ndim}D, for all slices alike; check data.axes, and give "
                "kx + i ky or one column for each image axis."
            )
        if is_from_camera(stored := readings[0].reshape(-1, readings[0].shape[-1])):
            notes = camera_notes(stored, np.eye(3), grid.ndim, options.trajectory_unit)
            return linear_terms(readings[0].astype(float), np.eye(3), grid.ndim), notes, readings[0]
        k, extra = np.split(readings[0].astype(float), [grid.ndim], -1)
        scale, notes = unit_scale(k.reshape(-1, grid.ndim), [grid], options.trajectory_unit)
        if extra.any():
            notes = [f"Trajectory columns after the first {grid.ndim} are not used.", *notes]
        return k * scale, notes, None


def _readings(k: np.ndarray, sizes: dict[str, int]) -> list[np.ndarray | None]:
    """List each way in which the axes of `k`, `(..., columns)`, can be matched to the `sizes` of the k-space's axes.

    Each entry is `k` rearranged to `(frames or 1, echoes or 1, shots, samples, columns)`, or None for a match in which
    the trajectory would differ between slices.
    """
    long = {name: size for name, size in sizes.items() if size > 1 and name != "coils"}
    # A trajectory must cover the shots and samples, as two axes or joined into one. It may lack any other axis.
    optional = [name for name in long if name not in ("shots", "samples")]
    found: list[np.ndarray | None] = []
    for chosen in (names for count in range(len(optional) + 1) for names in itertools.combinations(optional, count)):
        axes = {name: size for name, size in long.items() if name in chosen or name not in optional}
        joined = {name: size for name, size in axes.items() if name != "shots"}
        joined["samples"] = sizes["samples"] * sizes.get("shots", 1)
        # Axes of equal length keep the order that they have in the k-space, since that permutation is tried first.
        orders = (order for layout in (axes, joined) for order in itertools.permutations(layout.items()))
        order = next((dict(order) for order in orders if tuple(size for _, size in order) == k.shape[:-1]), None)
        if order is not None and "slices" in order:
            found.append(None)
        elif order is not None:
            moved = k.transpose(*(list(order).index(name) for name in _TRAJECTORY_AXES if name in order), -1)
            found.append(moved.reshape(*(axes.get(name, 1) for name in _TRAJECTORY_AXES), -1))
    return found
