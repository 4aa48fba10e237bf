"""Read ISMRMRD (MRD) raw data."""

from functools import partial
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import torch
from numpy.lib.recfunctions import repack_fields

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_within
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.header import Header, parse_header
from mrdyn.io.raw.mrd.sampling import build_trajectory, has_flag, kept_samples
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import occurrences, ranks, sort_readouts
from mrdyn.io.raw.units import echo_times_from, grid_from, note_overruled
from mrdyn.sampling.grid import Grid

_NOT_IMAGING = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA,),
    "navigator": (
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
        ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
        ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    ),
    "phase-correction": (
        ismrmrd.ACQ_IS_PHASECORR_DATA,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    ),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA),
}
_FIELDS = (
    "flags scan_counter acquisition_time_stamp number_of_samples active_channels discard_pre discard_post "
    "center_sample encoding_space_ref trajectory_dimensions sample_time_us position read_dir phase_dir slice_dir idx"
)
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MOST_NOISE_READOUTS = 512


def read_mrd(path: Path, options: ReadOptions) -> RawData:
    """Index an MRD file; its k-space is read when asked for."""
    with reading(path, "an MRD file"), h5py.File(path, "r") as file:
        group, notes, warnings = _find_group(file, options.group), list[str](), list[str]()
        dataset = group["data"]
        heads = _read_heads(dataset)
        numbers = _imaging_readouts(heads, notes, warnings)
        header = parse_header(
            group["xml"][()].item() if group["xml"].shape else group["xml"][()],
            int(heads["encoding_space_ref"][numbers[0]]),
        )
        imaging, counters = heads[numbers], heads["idx"][numbers]
        coils = int(imaging["active_channels"][0])
        if (imaging["active_channels"] != coils).any() or not coils:
            raise InputError("Its imaging readouts differ in their number of coils; export one scan at a time.")

        ndim = 3 if max(header.encoded_matrix[2], counters["kspace_encode_step_2"].max() + 1) > 1 else 2
        grid = grid_from(options, header.matrix[:ndim], header.fov[:ndim])
        stored_values: dict[str, object] = {"matrix": header.matrix[:ndim], "fov": header.fov[:ndim]}
        stored_values |= {name: getattr(header, name) for name in ("echo_times", "echo_spacing", "repetition_time")}
        note_overruled(options, stored_values | {"dwell_time": float(imaging["sample_time_us"][0]) / 1e6}, notes)
        geometry, slices = _geometry(imaging, grid, header.fov[2], options.slice_spacing, warnings)
        frames = np.c_[counters["repetition"], counters["phase"], counters["set"]]
        if ranks(frames).max() > ranks(frames[:, 0]).max():
            notes.append("Its phase and set counters are read as further frames.")
        lines = np.c_[counters["kspace_encode_step_2"], counters["kspace_encode_step_1"], counters["segment"]]
        repeats = occurrences(np.c_[slices, frames, counters["contrast"], lines, counters["average"]])
        if repeats.any():
            notes.append("Readouts with equal counters are read as further parts of one image, in order.")
        readouts = sort_readouts(
            slices, frames, counters["contrast"], np.c_[lines, repeats], counters["average"], warnings
        )
        table = np.where(readouts.table >= 0, numbers[readouts.table], -1)
        if table.shape[1] < header.frames and table.shape[1] == ranks(frames).max() + 1:
            warnings.append(f"The header announces {header.frames} frames; the file holds {table.shape[1]}.")

        first = table[0, 0].max(-1)
        require_within("samples in one frame, over all coils", coils * heads["number_of_samples"][first].sum(dtype=int))
        stored = [[_coordinates(dataset[number]) for number in echo] for echo in first]
        contrasts = np.unique(counters["contrast"])
        is_indexed = contrasts.max() < len(header.echo_times)
        stated = [header.echo_times[contrast] for contrast in contrasts] if is_indexed else header.echo_times
        trajectories = [
            build_trajectory(heads[echo], coordinates, header, grid, time, options, notes)
            for echo, coordinates, time in zip(first, stored, echo_times_from(options, stated, len(first)))
        ]
        if len({len(trajectory.k) for trajectory in trajectories}) > 1:
            raise InputError("Its echoes differ in their number of samples; export them as separate files.")
        fetch = partial(_fetch, path, dataset.name, _places(table, len(heads)), [k for echo in stored for k in echo])
        return RawData(
            path,
            geometry,
            trajectories,
            table.shape[1],
            coils,
            options.repetition_time or _repetition_time(header, trajectories[0].times, notes),
            partial(readouts._replace(table=table).gather, fetch),
            _noise(dataset, heads, coils),
            list(dict.fromkeys(notes)),
            warnings,
        )


def _find_group(file: h5py.File, name: str | None) -> h5py.Group:
    nodes = {key: node for key, node in file.items() if isinstance(node, h5py.Group)} | {"/": file}
    if name is not None and name in file:
        nodes = {name: file[name]}
    raw = [key for key, node in nodes.items() if "xml" in node and isinstance(node.get("data"), h5py.Dataset)]
    if not raw:
        has_images = any("image" in key.lower() for node in nodes.values() for key in node)
        raise InputError(
            f"It holds {'only reconstructed images and ' if has_images else ''}no MRD k-space; "
            "give the raw file from the scanner's converter."
        )
    if name not in raw and (name is not None or (len(raw) > 1 and "dataset" not in raw)):
        raise InputError(f"Its k-space is in the group(s) {', '.join(raw)}; choose one with data.group.")
    return nodes[name or ("dataset" if "dataset" in raw else raw[0])]


def _read_heads(dataset: h5py.Dataset) -> np.ndarray:
    require_within("readouts", len(dataset))
    if dataset.id.get_storage_size() < len(dataset):
        raise InputError(f"It claims {len(dataset)} readouts that it does not store; export it again.")
    # Whole records are read, a few at a time: asking HDF5 for the headers alone leaks the samples' memory.
    blocks = [
        repack_fields(dataset[start : start + 16]["head"][_FIELDS.split()]) for start in range(0, len(dataset), 16)
    ]
    if not blocks:
        raise InputError("It holds no readouts; export the scan again.")
    return np.concatenate(blocks)


def _imaging_readouts(heads: np.ndarray, notes: list[str], warnings: list[str]) -> np.ndarray:
    """The numbers of the imaging readouts, in the order of acquisition."""
    keep = np.ones(len(heads), bool)
    for kind, flags in _NOT_IMAGING.items():
        marked = has_flag(heads, *flags) & keep
        if kind == "calibration":
            marked &= ~has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        if marked.any():
            notes.append(f"{marked.sum()} {kind} readout(s) are left out of the images.")
        if marked.any() and kind == "phase-correction" and has_flag(heads, ismrmrd.ACQ_IS_REVERSE).any():
            warnings.append("No Nyquist-ghost correction is made between forward and reversed lines.")
        keep &= ~marked
    if not keep.any():
        raise InputError("It holds no imaging readouts, only noise or calibration; give the scan itself.")
    spaces = heads["encoding_space_ref"]
    if len(set(spaces[keep])) > 1:
        notes.append(f"Only the readouts of encoding {spaces[keep].min()} are used.")
    numbers = np.flatnonzero(keep & (spaces == spaces[keep].min()))
    return numbers[np.lexsort((heads["scan_counter"][numbers], heads["acquisition_time_stamp"][numbers]))]


def _geometry(
    heads: np.ndarray, grid: Grid, thickness: float, spacing: float | None, warnings: list[str]
) -> tuple[Geometry, np.ndarray]:
    """The geometry, and each readout's slice, counted in space rather than in time."""
    counter = ranks(heads["idx"]["slice"])
    firsts = heads[np.unique(counter, return_index=True)[1]]
    count, thickness = len(firsts), spacing or thickness
    # Prospective motion correction moves a slice between frames, so only one frame is looked at.
    is_first_frame = heads["idx"]["repetition"] == heads["idx"]["repetition"].min()
    if np.abs(heads["position"] - firsts["position"][counter])[is_first_frame].max() > 0.5:
        raise InputError(
            "Readouts with one slice counter lie at different positions; number the slices and export it again."
        )
    if grid.ndim == 3 and count > 1:
        raise InputError(f"It holds {count} 3D slabs; export each as a file of its own.")
    directions = np.stack([firsts[name] for name in ("read_dir", "phase_dir", "slice_dir")], -1).astype(float)
    if not np.allclose(directions[0].T @ directions[0], np.eye(3), atol=1e-2):
        warnings.append("The file gives no orientation, so left and right are unknown.")
        return Geometry.unoriented(grid, count, thickness), counter
    if not np.allclose(directions, directions[0], atol=1e-2):
        raise InputError("Its slices are not parallel; export each stack as a file of its own.")
    positions = firsts["position"].astype(float)
    order = np.argsort(positions @ directions[0, :, 2], kind="stable")
    affine = np.eye(4)
    affine[:3, :3] = directions[0] * np.array([*grid.voxel_size, thickness or grid.voxel_size[0]][:3]) * 1e3
    steps = np.diff(positions[order], axis=0)
    if count > 1 and not spacing and np.linalg.norm(steps.mean(0)) > 1e-3:
        affine[:3, 2] = steps.mean(0)
        if not np.allclose(steps, steps.mean(0), atol=0.05):
            warnings.append("The slices are unevenly spaced; the NIfTI affine gives them their mean spacing.")
    affine[:3, 3] = positions[order[0]] - affine[:3, : grid.ndim] @ (np.array(grid.shape) // 2)
    if not np.isfinite(affine).all():
        raise InputError("Its slice positions are not numbers; export it again.")
    return Geometry(grid, count, _LPS_TO_RAS @ affine), np.argsort(order)[counter]


def _repetition_time(header: Header, times: torch.Tensor, notes: list[str]) -> float | None:
    """The header's TR is between excitations of a slice, and a frame takes one for each shot."""
    shots = int((times - times.min() < 1e-9).sum())
    duration = header.repetition_time * shots
    if shots > 1 and 0 < duration < 60:
        notes.append(f"A frame is taken to last {shots} shots times the TR; set data.repetition_time otherwise.")
    return duration if 0 < duration < 60 else None


def _coordinates(record: np.void) -> np.ndarray:
    head = record["head"]
    return record["traj"].reshape(head["number_of_samples"], head["trajectory_dimensions"])


def _samples(record: np.void) -> np.ndarray:
    head = record["head"]
    values = np.asarray(record["data"], np.float32).view(np.complex64)
    return values.reshape(head["active_channels"], head["number_of_samples"])[:, kept_samples(head)]


def _places(table: np.ndarray, count: int) -> np.ndarray:
    """For each readout, its echo and line as one number."""
    places = np.zeros(count + 1, int)
    places[table] = np.arange(table.shape[2] * table.shape[3]).reshape(*table.shape[2:4], 1)
    return places


def _fetch(
    path: Path, name: str, places: np.ndarray, stored: list[np.ndarray], numbers: np.ndarray
) -> list[np.ndarray]:
    with h5py.File(path, "r") as file:
        records = file[name][numbers]
    for number, record in zip(numbers, records):
        k, expected = _coordinates(record), stored[places[number]]
        if k.shape != expected.shape or np.abs(k - expected).max(initial=0) > 1e-4 * np.abs(expected).max(initial=0):
            raise InputError(
                f"Readout {number} has another trajectory than the same line of the first slice and frame; "
                "reconstruct such scans frame by frame through the library."
            )
    return [_samples(record) for record in records]


def _noise(dataset: h5py.Dataset, heads: np.ndarray, coils: int) -> torch.Tensor | None:
    usable = has_flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT) & (heads["active_channels"] == coils)
    parts = [_samples(dataset[number]) for number in np.flatnonzero(usable)[:_MOST_NOISE_READOUTS]]
    return torch.from_numpy(np.concatenate(parts, axis=1)) if parts else None
