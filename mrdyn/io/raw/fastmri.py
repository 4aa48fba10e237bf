"""Read k-space in the HDF5 layout of the fastMRI data sets (Zbontar et al., arXiv 1811.08839).

The dataset `kspace` is `(slices, coils, readout, lines)`, or has no coil axis. Its centred inverse FFT is the image.
"""

import dataclasses
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.header import Header, parse_header
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.units import grid_from, timing_from
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory

_UNKNOWN_VOXEL_SIZE = 1e-3  # m
_IMAGES = ("reconstruction_rss", "reconstruction_esc")


def is_fastmri(path: Path) -> bool:
    """Whether an HDF5 file has this layout, and not MRD's."""
    with suppress(OSError), h5py.File(path, "r") as file:
        return isinstance(file.get("kspace"), h5py.Dataset) and "dataset" not in file
    return False


def read_fastmri(path: Path, options: ReadOptions) -> RawData:
    """Read the file's sizes and header; its k-space is read when asked for."""
    with reading(path, "a fastMRI file"), h5py.File(path, "r") as file:
        shape, dtype = file["kspace"].shape, file["kspace"].dtype
        if dtype.kind != "c" or len(shape) not in (3, 4) or not all(shape):
            raise InputError(
                f"Its kspace is {dtype} of shape {shape}; give complex (slices, coils, readout, lines), or save an "
                "array of another layout as .npy and name its data.axes."
            )
        header = parse_header(np.asarray(file["ismrmrd_header"]).item(), 0) if "ismrmrd_header" in file else None
        image_shape = next((file[name].shape[-2:] for name in _IMAGES if name in file), shape[-2:])
        grid, remarks = _grid(shape[-2:], header, image_shape, options)
        # The test sets mark the lines that were kept. Elsewhere, skipped lines are zero.
        is_acquired = np.asarray(file["mask"]).ravel() != 0 if "mask" in file else np.ones(shape[-1], bool)
        if len(is_acquired) != shape[-1] or not is_acquired.any():
            raise InputError(f"Its mask does not pick some of its {shape[-1]} lines; mend it, or leave it out.")
        timing = timing_from(options, 1, is_epi=False, echo_times=header.echo_times if header else ())

    def load(index: int, frames: range) -> np.ndarray:
        with h5py.File(path, "r") as file:
            lines = file["kspace"][index].reshape(-1, *shape[-2:])[..., is_acquired].swapaxes(1, 2)
        return _without_oversampling(lines, grid.shape[0]).reshape(1, 1, len(lines), -1)

    along, across = (np.arange(size) - size // 2 for size in grid.shape)
    k = np.stack(np.meshgrid(along / grid.fov[0], across[is_acquired] / grid.fov[1]), -1).reshape(-1, 2)
    clock = timing.echo_times[0] + along * timing.dwell_time * shape[-2] / grid.shape[0]
    trajectory = Trajectory(torch.from_numpy(k), torch.from_numpy(np.tile(clock, is_acquired.sum())))
    geometry = Geometry.unoriented(grid, shape[0], options.slice_spacing or (header.fov[2] if header else None))
    scan = RawData(path, geometry, [trajectory], 1, shape[1] if len(shape) == 4 else 1, None, load)
    return dataclasses.replace(
        scan, remarks=remarks, missing_timing=timing.missing, is_conjugate=bool(options.conjugate)
    )


def _grid(
    encoded: tuple[int, ...], header: Header | None, image_shape: tuple[int, ...], options: ReadOptions
) -> tuple[Grid, list[str]]:
    """The image's grid and remarks on it. It keeps every line's share of the field of view, so that nothing folds."""
    remarks = ["The file is read in fastMRI's layout, which gives no orientation."]
    if header is not None and all(header.matrix[:2] + header.fov[:2]):
        image_shape = tuple(header.matrix[:2])
        voxel_size = np.divide(header.fov[:2], image_shape)
    else:
        voxel_size = np.full(2, _UNKNOWN_VOXEL_SIZE)
        remarks += [] if options.fov else [Doubt("The file gives no voxel size, so 1 mm is written; set data.fov.")]
    matrix = [min(image_shape[0], encoded[0]), encoded[1]]
    if options.matrix and (options.matrix[0] > encoded[0] or options.matrix[1:] != matrix[1:]):
        raise InputError(f"Its k-space is {encoded}; data.matrix can only crop the first axis, so leave it out.")
    matrix = options.matrix or matrix
    if matrix[1] > image_shape[1]:
        remarks.append(
            f"The images keep the phase oversampling: {matrix[1]} voxels, of which fastMRI shows the middle."
        )
    return grid_from(options, matrix, (voxel_size * matrix).tolist()), remarks


def _without_oversampling(lines: np.ndarray, size: int) -> np.ndarray:
    """The samples, along the last axis, of the middle `size` voxels of each line's profile."""
    length = lines.shape[-1]
    if size == length:
        return lines
    profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(lines, -1), norm="ortho"), -1)
    middle = profiles[..., length // 2 - size // 2 :][..., :size]
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(middle, -1), norm="ortho"), -1)
