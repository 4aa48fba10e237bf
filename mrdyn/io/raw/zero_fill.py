"""Leave out the zeros that a file stores in place of samples which were skipped.

They can be recognised because a measured sample is hardly ever zero in every coil.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.raw.data import Load, RawData, filled, series_trajectory
from mrdyn.sampling.trajectory import Trajectory, of_frames

_CHANCE_ZEROS = 0.02  # share of zero samples that rounding to integers may explain
# With a smaller share of non-zero samples than this, the signal itself is sparse, as that of a uniform test image is.
_FEWEST_KEPT = 0.02


def acquired_samples(load: Load, slices: int, frames: int) -> np.ndarray | None:
    """Return a mask of the samples that were acquired, `(frames, echoes, samples)`; None if none seem skipped."""

    def in_slice(index: int, frame: int) -> np.ndarray:
        values = load(index, range(frame, frame + 1))[0]
        return (values != 0).any(1).cpu().numpy() if isinstance(values, Tensor) else (values != 0).any(1)

    def in_frame(frame: int, indices: range | list[int]) -> np.ndarray:
        return np.any([in_slice(index, frame) for index in indices], 0)

    # Only the first, middle and last slices and frames are checked at first, so that a file that skips nothing
    # is not read in full.
    seen = [in_frame(frame, sorted({0, slices // 2, slices - 1})) for frame in sorted({0, frames // 2, frames - 1})]
    if not any(_FEWEST_KEPT < echo.mean() < 1 - _CHANCE_ZEROS for mask in seen for echo in mask):
        return None
    acquired = np.stack([in_frame(frame, range(slices)) for frame in range(frames)])
    share = acquired.mean(2, keepdims=True)
    # An image with hardly any zeros, or hardly anything else, keeps all of its samples.
    return acquired | (share <= _FEWEST_KEPT) | (share >= 1 - _CHANCE_ZEROS)


def without_zero_fill(scan: RawData) -> RawData:
    """Return the scan with only the samples that were acquired, in both its k-space and its trajectories."""
    acquired = acquired_samples(scan.load, scan.geometry.slices, scan.frames)
    if acquired is None or acquired.all():
        return scan
    if scan.camera is not None:
        raise InputError("It has a field camera's trajectory, and samples that are zero; leave those out of both.")
    counts = acquired.sum(2)
    length = int(counts.max())

    def kept(frame: int, echo: int) -> np.ndarray:
        return np.flatnonzero(acquired[frame, echo])[filled(counts[frame, echo], length)]

    def thinned(frame: int, echo: int) -> Trajectory:
        whole = of_frames(scan.trajectories[echo], frame)
        indices = kept(frame, echo)
        return Trajectory(whole.k[indices], whole.times[indices])

    def load(index: int, frames: range) -> Tensor:
        images = []
        for frame, kspace in zip(frames, torch.as_tensor(scan.load(index, frames))):
            images.append(torch.stack([samples[:, kept(frame, echo)] for echo, samples in enumerate(kspace)]))
        values = torch.stack(images)
        share = (values != 0).any(2).float().mean(2)
        if ((share > _FEWEST_KEPT) & (share < 1 - 3 * _CHANCE_ZEROS)).any():
            raise InputError(f"Slice {index} skips samples that other slices hold; save each slice as its own file.")
        return values

    echoes = range(len(scan.trajectories))
    trajectories = [
        series_trajectory([thinned(frame, echo) for frame in range(scan.frames)], length) for echo in echoes
    ]
    note = f"{1 - acquired.mean():.0%} of the samples are zero in every coil, and are taken for skipped, not for data."
    return dataclasses.replace(scan, trajectories=trajectories, load=load, shots=None, remarks=[*scan.remarks, note])
