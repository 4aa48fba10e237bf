"""The one type that every raw-data reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_within
from mrdyn.sampling.trajectory import Trajectory, coverage, echo_time_of


@dataclass(frozen=True, eq=False)
class RawData:
    """Raw data that is read piece by piece.

    Attributes:
        path: the file; None for tensors.
        geometry: of the images.
        trajectories: one for each echo, of equal length, with times since excitation.
        frames: how many complete ones there are.
        coils: how many.
        repetition_time: between frames in s, if known.
        _load: the format's own, unchecked half of `read`.
        noise: `(coils, count)` samples without signal, if there are any.
        notes: how the file was interpreted.
        warnings: what is missing or doubtful.
    """

    path: Path | None
    geometry: Geometry
    trajectories: list[Trajectory]
    frames: int
    coils: int
    repetition_time: float | None
    _load: Callable[[int, range], np.ndarray | Tensor]
    noise: Tensor | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_within("coils", self.coils)
        require_within("samples in one frame, over all coils", self.frame_samples)
        if self.repetition_time is not None and not 0 < self.repetition_time < 60:
            raise InputError(f"The repetition time is {self.repetition_time} s; set data.repetition_time in s.")

    @property
    def name(self) -> str:
        """What messages call it."""
        return "given as tensors" if self.path is None else self.path.name

    @property
    def echo_times(self) -> list[float]:
        """In s."""
        return [round(echo_time_of(trajectory), 9) for trajectory in self.trajectories]

    @property
    def frame_samples(self) -> int:
        """Complex numbers in one frame of one slice."""
        return self.coils * sum(len(trajectory.times) for trajectory in self.trajectories)

    def facts(self) -> dict[str, str]:
        """The scan in a few lines."""
        first, repetition = self.trajectories[0], f"{self.repetition_time:g} s" if self.repetition_time else "unknown"
        start, end = first.times.aminmax()
        return {
            "Geometry": str(self.geometry),
            "Series": f"{self.frames} frame(s), {self.coils} coil(s), TR {repetition}",
            "Echo times": ", ".join(f"{time * 1e3:.4g} ms" for time in self.echo_times),
            "Readout": f"{len(first.times)} samples, {start * 1e3:.4g} to {end * 1e3:.4g} ms, "
            f"reaching {coverage(self.geometry.grid, first.k):.0%} of the grid's k-space",
            "Noise": "no noise scan" if self.noise is None else f"{self.noise.shape[1]} samples for whitening",
        }

    def read(self, slice_index: int, frames: Sequence[int]) -> Tensor:
        """K-space, `(frames, echoes, coils, samples)`, of a file in complex64 on the CPU."""
        if not isinstance(frames, range) or frames.step != 1:
            return torch.cat([self.read(slice_index, range(frame, frame + 1)) for frame in frames])
        if self.path is None:
            return torch.as_tensor(self._load(slice_index, frames))
        with reading(self.path, "raw data"):
            kspace = torch.from_numpy(np.array(self._load(slice_index, frames), dtype=np.complex64, order="C"))
            bad = ~torch.isfinite(kspace).flatten(1).all(1)
            if bad.any():
                raise InputError(
                    f"k-space holds NaN or infinite values in slice {slice_index}, frame "
                    f"{frames[int(bad.nonzero()[0])]}; export it again or replace them."
                )
        return kspace
