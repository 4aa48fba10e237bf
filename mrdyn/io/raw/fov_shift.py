"""A slice that lies off centre, on a trajectory that is not Cartesian.

Most scanners shift the field of view to the slice's centre while they receive. Some raw files of spirals lack that
shift, and the format does not say which kind a file is.
"""

import dataclasses

import numpy as np
import torch

from mrdyn.io.raw.data import RawData
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import of_frames

_LEAST_OFFSET = 1e-4  # m; a smaller one is not worth a word


def with_fov_shift(scan: RawData, applies: bool) -> RawData:
    """`scan` with a note on which kind it is taken for. If this `applies` the shift, its k-space gets that too."""
    geometry, ndim = scan.geometry, scan.geometry.grid.ndim
    if not geometry.oriented or scan.camera is not None or find_lines(scan.trajectories[0].k) is not None:
        return scan
    axes = geometry.affine[:3, :ndim] / np.linalg.norm(geometry.affine[:3, :ndim], axis=0)
    centres = np.array([[*(size // 2 for size in geometry.grid.shape), index][:3] for index in range(geometry.slices)])
    offsets = (centres @ geometry.affine[:3, :3].T + geometry.affine[:3, 3]) @ axes / 1e3  # `(slices, dims)` in m
    distance = np.linalg.norm(offsets, axis=1).max()
    if distance < _LEAST_OFFSET:
        return scan
    found = f"The field of view lies {1e3 * distance:.3g} mm off centre"
    if not applies:
        note = f"{found}, and its k-space is taken as shifted there; if it is not, set data.apply_fov_shift=true."
        return dataclasses.replace(scan, remarks=[*scan.remarks, note])

    def load(index: int, frames: range) -> np.ndarray:
        k = torch.stack([of_frames(part, frames).k.expand(len(frames), -1, -1) for part in scan.trajectories], 1)
        # `RawData.read` conjugates the product later, so the factor must be in the file's convention.
        cycles = k.numpy() @ offsets[index] * (-1 if scan.is_conjugate else 1)
        return np.asarray(scan.load(index, frames)) * np.exp(2j * np.pi * cycles)[:, :, None].astype(np.complex64)

    note = f"{found}, and its k-space is shifted there, as data.apply_fov_shift asks."
    return dataclasses.replace(scan, load=load, remarks=[*scan.remarks, note])
