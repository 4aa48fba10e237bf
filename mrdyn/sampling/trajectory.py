"""A k-space trajectory with the time of each sample."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.checks import InputError, broadcast_leading, opaque, plain, require_all_finite, require_seconds
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.read_only import ReadOnly


@dataclass(eq=False)
class Trajectory(ReadOnly):
    """Sample positions and times, shots concatenated.

    Leading axes give each frame or example its own trajectory, and broadcast like those of a map.

    Attributes:
        k: `(..., samples, dims)` in cycles/m; column d goes with image axis d.
        times: `(..., samples)` in s since excitation.
    """

    k: Tensor
    times: Tensor

    @opaque
    def __post_init__(self) -> None:
        for name, values in (("k", self.k), ("times", self.times)):
            if not isinstance(values, Tensor) or not values.is_floating_point():
                raise InputError(
                    f"The trajectory's {name} must be a real floating-point tensor; torch.as_tensor converts an "
                    "array, and torch.view_as_real converts kx + i ky."
                )
        require_all_finite({"The trajectory's k": self.k, "The trajectory's times": self.times})
        if self.k.ndim < 2 or self.k.shape[-1] not in (2, 3) or not self.k.numel():
            raise InputError(f"k has shape {tuple(self.k.shape)}; give it as (..., samples, 2) or (..., samples, 3).")
        if self.times.shape[-1:] != self.k.shape[-2:-1] or not self.times.numel():
            raise InputError(
                f"times has shape {tuple(self.times.shape)} but k has {self.k.shape[-2]} samples; "
                "give one time for each sample."
            )
        leading_axes(self)
        require_seconds("The sample times", float(plain(self.times).abs().max()))

    def to(self, device: torch.device | str) -> "Trajectory":
        """The same trajectory on another device."""
        return _derived(self, self.k.to(device), self.times.to(device))

    def shifted(self, origin: float) -> "Trajectory":
        """Count times from `origin` (s). Shifted by TE, a reconstruction gives the image at the echo."""
        if isinstance(origin, float) and abs(origin) < 0.5:
            return _derived(self, self.k, self.times - origin)
        return Trajectory(self.k, self.times - origin)

    @staticmethod
    def concatenate(parts: Sequence["Trajectory"]) -> "Trajectory":
        """Several shots or echoes as one trajectory."""
        return Trajectory(
            joined([part.k for part in parts], -2, own_axes=2), joined([part.times for part in parts], -1, own_axes=1)
        )


@dataclass(eq=False)
class MonitoredTrajectory(Trajectory):
    """Some frames of one slice's readout, with the `phase_terms` of `FieldCorrectedNufft` that a camera measured."""

    phase_terms: dict[str, Tensor]


@opaque
def _derived(checked: Trajectory, k: Tensor, times: Tensor) -> Trajectory:
    """A copy of `checked` with parts taken from its own. Checking their values again would make a GPU wait."""
    trajectory = copy.copy(checked)
    vars(trajectory).update(k=k, times=times)
    return trajectory


def joined(parts: list[Tensor], axis: int, *, own_axes: int) -> Tensor:
    """`parts`, concatenated along `axis`. All but their last `own_axes` axes are broadcast."""
    leading = broadcast_leading(**{f"part {number}": part.shape[:-own_axes] for number, part in enumerate(parts)})
    return torch.cat([part.expand(*leading, *part.shape[-own_axes:]) for part in parts], axis)


def leading_axes(trajectory: Trajectory) -> tuple[int, ...]:
    """The axes along which the trajectory differs; none if it is the same for all frames."""
    return broadcast_leading(k=trajectory.k.shape[:-2], times=trajectory.times.shape[:-1])


def of_frames(trajectory: Trajectory, frames: int | Sequence[int]) -> Trajectory:
    """The part of a series' trajectory that one frame, or some frames, follow."""
    k, times = trajectory.k, trajectory.times
    key = frames if isinstance(frames, int) else list(frames)
    return _derived(trajectory, k[key] if k.ndim > 2 else k, times[key] if times.ndim > 1 else times)


def readout_duration(trajectory: Trajectory) -> float:
    """The time from the first sample to the last, in s, in the first frame."""
    times = first_of(trajectory).times
    return float(times.max() - times.min())


def first_of(trajectory: Trajectory) -> Trajectory:
    """The trajectory of the first frame or example."""
    k, times = trajectory.k, trajectory.times
    return _derived(trajectory, k[(0,) * (k.ndim - 2)], times[(0,) * (times.ndim - 1)])


def require_shared(trajectory: Trajectory, user: str) -> None:
    """Refuse a trajectory for each frame where only one for all will do."""
    if leading := leading_axes(trajectory):
        raise InputError(
            f"{user} needs one trajectory for all frames, and this one has the leading axes {leading}; "
            "give it the frames that share one."
        )


def echo_time_of(trajectory: Trajectory) -> float:
    """The time, in s, at which the centre of k-space is sampled; in the first frame, if frames differ."""
    first = first_of(trajectory)
    k, times = first.k.detach(), first.times.detach()
    return float(times.take(centre_sample(k, times)))


def centre_sample(k: Tensor, times: Tensor) -> Tensor:
    """Which sample is nearest k = 0, leaving aside a rewinder or prephaser, which only darts through the centre."""
    radius = k.norm(dim=1)
    is_central = radius < radius.min() + 0.3 * (radius.max() - radius.min())
    breaks = (is_central[1:] != is_central[:-1]) | (times.diff() < 0)
    visit = torch.cat([breaks.new_zeros(1), breaks]).cumsum(0)
    lengths = torch.zeros_like(visit).scatter_add(0, visit, torch.ones_like(visit))
    stay = lengths[visit] * (radius <= radius.min() + 0.02 * radius.max())
    return torch.where(stay >= 0.8 * stay.max(), radius, torch.inf).argmin()


def coverage(grid: Grid, k: Tensor) -> float:
    """How far `k` (..., samples, dims) reaches along its best-covered axis, as a share of the grid's k-space."""
    reach = torch.stack([plain(column).abs().max() for column in k.unbind(-1)]).tolist()
    return max(2 * extent * step for extent, step in zip(reach, grid.voxel_size))


def require_match(grid: Grid, trajectory: Trajectory) -> None:
    """Refuse a trajectory whose dimension or scale cannot belong to `grid`."""
    samples, dims = trajectory.k.shape[-2:]
    if dims != grid.ndim:
        raise InputError(f"k has {dims} columns but the grid has {grid.ndim} axes; give one for each axis.")
    share = coverage(grid, trajectory.k)
    within_one_cycle = 0 < share * max(grid.shape) < 2 and min(samples, max(grid.shape)) > 16
    if share > 3 or within_one_cycle:
        raise InputError(
            f"The trajectory reaches {share:.3g} times the edge of the grid's k-space, far "
            f"{'inside' if within_one_cycle else 'outside'} it; give k in cycles/m and the fov in m."
        )
