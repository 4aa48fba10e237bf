"""Read k-space from a plain array, with its axes, units and timing given as options."""

import math
from pathlib import Path

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.array_files import open_array
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_within
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.units import dwell_time_from, echo_times_from, grid_from, timed_shots, unit_scale
from mrdyn.sampling.grid import Grid

_AXES = ("slices", "frames", "echoes", "coils", "shots", "samples")
_NEEDED = {
    "trajectory": "FILE|cartesian",
    "matrix": "[NX,NY]",
    "fov": "[X,Y]",
    "dwell_time": "SECONDS",
    "echo_times": "[SECONDS]",
}
_BART_AXES = {1: "samples", 2: "shots", 3: "coils", 5: "echoes", 10: "frames", 13: "slices"}
_BART_CARTESIAN_AXES = {0: "samples", 1: "shots", 3: "coils", 5: "echoes", 10: "frames", 13: "slices"}


def read_arrays(path: Path, options: ReadOptions) -> RawData:
    """Index an array file and read its trajectory."""
    array = open_array(path, options.variable, "data.variable", prefer_complex=True)
    with reading(path, "k-space"):
        if not array.is_complex or not math.prod(array.shape):
            raise InputError(f"The array {array.shape} is real or empty; give complex k-space.")
        missing = [f"data.{name}={example}" for name, example in _NEEDED.items() if not getattr(options, name)]
        places = _axis_places(array.shape, options, path.suffix.lower() in (".cfl", ".hdr"))
        if missing:
            raise InputError(f"An array does not say how it was acquired; add, in SI units, {' '.join(missing)}")
        sizes = {name: array.shape[places[name]] if name in places else 1 for name in _AXES}
        require_within("samples in one frame, over all coils", math.prod(sizes[name] for name in _AXES[2:]))
        grid, notes = grid_from(options, [], []), list[str]()
        if grid.ndim == 3 and sizes["slices"] > 1:
            raise InputError("It has slices but data.matrix has three axes; give two, or one volume.")
        samples_first = places["samples"] < places.get("shots", len(array.shape))
        k = _trajectory(options, grid, sizes["shots"], sizes["samples"], samples_first, notes)
        clock = np.arange(sizes["samples"]) * dwell_time_from(options)
        times = echo_times_from(options, [], sizes["echoes"])
        trajectories = [timed_shots([(shot, clock) for shot in k], time) for time in times]

    def load(slice_index: int, frames: range) -> np.ndarray:
        key = [slice(None)] * len(array.shape)
        for name, part in (
            ("slices", slice(slice_index, slice_index + 1)),
            ("frames", slice(frames.start, frames.stop)),
        ):
            if name in places:
                key[places[name]] = part
        order = [places[name] for name in _AXES if name in places]
        ordered = np.moveaxis(array.read(tuple(key)), order, range(len(order)))
        return ordered.reshape(len(frames), sizes["echoes"], sizes["coils"], -1)

    geometry = Geometry.unoriented(grid, sizes["slices"], options.slice_spacing)
    return RawData(
        path,
        geometry,
        trajectories,
        sizes["frames"],
        sizes["coils"],
        options.repetition_time,
        load,
        None,
        notes,
    )


def _axis_places(shape: tuple[int, ...], options: ReadOptions, is_bart: bool) -> dict[str, int]:
    """Which axis of the array each name stands for. Axes of length 1 need no name."""
    long_axes, names = [axis for axis, size in enumerate(shape) if size > 1], options.axes
    usual = _BART_CARTESIAN_AXES if shape[0] > 1 else _BART_AXES
    if not names and is_bart and set(long_axes) <= set(usual):
        names = [usual[axis] for axis in long_axes]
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
    options: ReadOptions, grid: Grid, shots: int, samples: int, samples_first: bool, notes: list[str]
) -> np.ndarray:
    """`(shots, samples, dims)` in cycles/m."""
    if options.trajectory == "cartesian":
        if grid.ndim != 2:
            raise InputError("data.trajectory=cartesian is for 2D slices; give a trajectory file for a volume.")
        # More samples than voxels is readout oversampling.
        along = (np.arange(samples) - samples // 2) * min(1, grid.shape[0] / samples) / grid.fov[0]
        return np.stack(np.meshgrid(along, (np.arange(shots) - shots // 2) / grid.fov[1]), -1)

    path = Path(str(options.trajectory))
    array = open_array(path, options.trajectory_variable, "data.trajectory_variable")
    with reading(path, "a trajectory"):
        k = np.squeeze(array.whole())
        if k.size == shots * samples and np.iscomplexobj(k):
            k = np.stack([k.real, k.imag], -1)
        elif k.ndim > 1 and k.shape[0] * shots * samples == k.size:
            fits_both_ways = k.shape[-1] * shots * samples == k.size
            if fits_both_ways and path.suffix.lower() not in (".cfl", ".hdr"):
                raise InputError(
                    f"The trajectory {array.shape} has as many shots as columns, so its axes are ambiguous; "
                    "save it as (samples, shots, columns)."
                )
            k = np.moveaxis(k, 0, -1)
        layouts = {(samples, shots): True, (shots, samples): False, (samples * shots,): False}
        transposed = samples_first and k.ndim == 3 if shots == samples else layouts.get(k.shape[:-1])
        if transposed is None or k.shape[-1] < grid.ndim or k.size != shots * samples * k.shape[-1]:
            raise InputError(
                f"The trajectory has shape {array.shape}, which does not fit {shots} shots of {samples} samples "
                f"in {grid.ndim}D; check data.axes, and give kx + i ky or one column for each image axis."
            )
        k = (k.swapaxes(0, 1) if transposed else k).real.astype(float).reshape(shots, samples, -1)
        if k[..., grid.ndim :].any():
            notes.append(f"Trajectory columns after the first {grid.ndim} are not used.")
        k = k[..., : grid.ndim]
        return k * unit_scale(k.reshape(-1, grid.ndim), grid, options.trajectory_unit, notes)
