"""Zeros that stand for samples which were skipped. A measured sample is hardly ever zero in every coil."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.raw.data import Load, RawData, filled, series_trajectory
from mrdyn.sampling.trajectory import Trajectory, of_frames

_CHANCE = 0.02  # share of zeros that rounding to integers may explain
_FEWEST_KEPT = 0.02  # with fewer, the signal itself is sparse, as that of a uniform test image is


def acquired_samples(load: Load, slices: int, frames: int) -> np.ndarray | None:
    """Which samples hold data, `(frames, echoes, samples)`; None if all do."""

    def in_slice(index: int, frame: int) -> np.ndarray:
        values = load(index, range(frame, frame + 1))[0]
        return (values != 0).any(1).cpu().numpy() if isinstance(values, Tensor) else (values != 0).any(1)

    def in_frame(frame: int, indices: range | list[int]) -> np.ndarray:
        return np.any([in_slice(index, frame) for index in indices], 0)

    # A look at a few frames spares reading a whole file that skips nothing.
    seen = [in_frame(frame, sorted({0, slices // 2, slices - 1})) for frame in sorted({0, frames // 2, frames - 1})]
    if not any(_FEWEST_KEPT < echo.mean() < 1 - _CHANCE for part in seen for echo in part):
        return None
    acquired = np.stack([in_frame(frame, range(slices)) for frame in range(frames)])
    share = acquired.mean(2, keepdims=True)
    return acquired | (share <= _FEWEST_KEPT) | (share >= 1 - _CHANCE)


def without_zero_fill(scan: RawData) -> RawData:
    """The scan with only the samples that were acquired."""
    acquired = acquired_samples(scan.load, scan.geometry.slices, scan.frames)
    if acquired is None or acquired.all():
        return scan
    length, counts = int(acquired.sum(2).max()), acquired.sum(2)

    def kept(frame: int, echo: int) -> np.ndarray:
        return np.flatnonzero(acquired[frame, echo])[filled(counts[frame, echo], length)]

    def thinned(frame: int, echo: int) -> Trajectory:
        whole, indices = of_frames(scan.trajectories[echo], frame), kept(frame, echo)
        return Trajectory(whole.k[indices], whole.times[indices])

    def load(index: int, frames: range) -> Tensor:
        block = zip(frames, torch.as_tensor(scan.load(index, frames)))
        values = torch.stack(
            [torch.stack([part[:, kept(f, e)] for e, part in enumerate(echoes)]) for f, echoes in block]
        )
        share = (values != 0).any(2).float().mean(2)
        if ((share > _FEWEST_KEPT) & (share < 1 - 3 * _CHANCE)).any():
            raise InputError(f"Slice {index} skips samples that other slices hold; save each slice as its own file.")
        return values

    echoes = range(len(scan.trajectories))
    trajectories = [
        series_trajectory([thinned(frame, echo) for frame in range(scan.frames)], length) for echo in echoes
    ]
    note = f"{1 - acquired.mean():.0%} of the samples are zero in every coil, and are taken for skipped, not for data."
    return dataclasses.replace(scan, trajectories=trajectories, load=load, remarks=[*scan.remarks, note])
