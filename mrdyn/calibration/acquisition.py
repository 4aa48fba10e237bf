"""A scan as the signal model takes it: on a device, in virtual coils and, if it is EPI, without its Nyquist ghost."""

import bisect
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mrdyn.calibration.ghosts import (
    acceleration,
    delayed,
    evened,
    ghost_of_images,
    ghost_of_navigators,
    skips_partitions,
)
from mrdyn.checks import public, require_trailing
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.sampling.lines import Lines, find_lines
from mrdyn.sampling.trajectory import Trajectory, of_frames

_FRAMES_PER_READ = 8  # bounds the memory that all physical coils take where only a few virtual ones are kept
_MOST_GHOST_ESTIMATES = 16  # frames whose own data gives a ghost; it drifts slowly, so those between are interpolated


class Acquisition:
    """Reads `scan` onto `device`.

    A ghost is a delay in samples and a phase in radians, as `calibration.ghosts` defines them. The `ghosts` of a
    slice are `(frames, echoes, 2)`, for all frames of the scan; None leaves the data as it is.

    Attributes:
        is_epi: whether the scan is EPI and its ghosts are to be corrected.
    """

    def __init__(self, scan: RawData, device: torch.device, correct_ghosts: bool) -> None:
        self.scan = scan
        self.device = device
        self.grid = scan.geometry.grid
        self.is_epi = correct_ghosts and all(_has_alternating_lines(part) for part in scan.trajectories)

    def trajectories(self, frames: Sequence[int], ghosts: Tensor | None = None) -> list[Trajectory]:
        """The trajectory of each echo. All frames get the delay of the first, so that they share their set-up."""
        nominal = [of_frames(trajectory, frames).to(self.device) for trajectory in self.scan.trajectories]
        if ghosts is None:
            return nominal
        return [delayed(part, _lines(part), ghost[0]) for part, ghost in zip(nominal, ghosts[0].to(self.device))]

    def kspace(self, index: int, frames: Sequence[int], mixing: Tensor | None, ghosts: Tensor | None = None) -> Tensor:
        """Some frames of slice `index`, `(frames, echoes, coils, samples)`, in the virtual coils of `mixing`.

        Each frame's ghost phase is removed, and so is the drift of its delay since the first frame.
        """
        parts = (self.scan.read(index, some).to(self.device) for some in _in_reads(frames))
        kspace = torch.cat([part if mixing is None else mixing.to(part) @ part for part in parts])
        if ghosts is None:
            return kspace
        ghosts = ghosts.to(self.device)
        beyond_first_delay = ghosts[list(frames)] - ghosts[0] * ghosts.new_tensor([1, 0])
        echoes = zip(kspace.unbind(1), map(_lines, self.trajectories(frames)), beyond_first_delay.unbind(1))
        return torch.stack([evened(*echo) for echo in echoes], 1)

    @torch.no_grad()
    def ghosts(
        self,
        index: int,
        mixing: Tensor | None = None,
        coil_maps: Tensor | None = None,
        *,
        frames: Sequence[int] | None = None,
        near: Tensor | None = None,
    ) -> Tensor | None:
        """Estimate the ghosts of slice `index`; None unless the scan is EPI.

        Args:
            index: the slice.
            mixing: into virtual coils, if any.
            coil_maps: of those coils, if they are known yet.
            frames: in ascending order, those that get an estimate of their own; by default all.
            near: the ghost of another scan of the slice. Of the phases that differ by whole turns, the one nearest
                to its phase is taken, so that the two scans' images can be compared.
        """
        if not self.is_epi:
            return None
        wanted = range(self.scan.frames) if frames is None else frames
        last = _MOST_GHOST_ESTIMATES - 1
        estimated = sorted({wanted[round(number * (len(wanted) - 1) / last)] for number in range(last + 1)})
        navigated = None
        if self.scan.navigators is not None:
            first = self.trajectories([0])[0]
            navigated = self._ghosts_of_navigators(index, first, wanted)
            # The images would refine the estimate, but not while they are folded in a way that it cannot model.
            is_folded = coil_maps is None and acceleration(self.grid, first.k, _lines(first)) > 1
            if is_folded or skips_partitions(self.grid, first.k, _lines(first)):
                return navigated[:, None].repeat(1, len(self.scan.trajectories), 1)
            # Navigators follow the drift. They miss what builds up during the train, which one frame's data shows.
            estimated = estimated[:1]

        start = None if navigated is None else navigated[estimated[0]]
        echoes: list[Tensor] = []
        for trajectory, kspace in zip(self.trajectories(estimated), self.kspace(index, estimated, mixing).unbind(1)):
            found = ghost_of_images(self.grid, trajectory.k, _lines(trajectory), kspace, start, coil_maps)
            if near is not None and not echoes:
                found[:, 1] += _nearest_turn(found[0, 1], near[1].to(found)) - found[0, 1]
            found[:, 1] = _nearest_turn(found[:, 1], found[0, 1])
            start = found[0]
            if navigated is None:
                echoes.append(_interpolated(estimated, found, self.scan.frames))
            else:
                echoes.append(navigated - navigated[estimated] + found)
        return torch.stack(echoes, 1)

    def _ghosts_of_navigators(self, index: int, first: Trajectory, wanted: Sequence[int]) -> Tensor:
        """The ghost that the navigators show, `(frames, 2)`. A frame that is not `wanted` gets an earlier one's."""
        assert self.scan.navigators is not None
        polarity = self.scan.navigators.polarity
        blocks = (self.scan.read_navigators(index, some).to(self.device) for some in _in_reads(range(self.scan.frames)))
        ghosts = torch.cat([ghost_of_navigators(self.grid, first.k, _lines(first), part, polarity) for part in blocks])
        ghosts = ghosts[[wanted[max(0, bisect.bisect_right(wanted, frame) - 1)] for frame in range(len(ghosts))]]
        ghosts[:, 1] = _nearest_turn(ghosts[:, 1], ghosts[0, 1])
        return ghosts


def _in_reads(frames: Sequence[int]) -> Iterator[Sequence[int]]:
    return (frames[start : start + _FRAMES_PER_READ] for start in range(0, len(frames), _FRAMES_PER_READ))


def _has_alternating_lines(trajectory: Trajectory) -> bool:
    lines = find_lines(trajectory.k)
    return lines is not None and lines.alternate


def _lines(trajectory: Trajectory) -> Lines:
    lines = find_lines(trajectory.k)
    assert lines is not None
    return lines


def _nearest_turn(phase: Tensor, reference: Tensor) -> Tensor:
    """`phase` plus the whole turns that bring it nearest to `reference`."""
    return phase - math.tau * ((phase - reference) / math.tau).round()


def _interpolated(known: list[int], values: Tensor, frames: int) -> Tensor:
    """`values` at the `known` frames, interpolated linearly to all frames."""
    rows = []
    for frame in range(frames):
        after = next((place for place, other in enumerate(known) if other >= frame), len(known) - 1)
        before = max(0, after - 1) if known[after] > frame else after
        rows.append(values[before].lerp(values[after], (frame - known[before]) / max(1, known[after] - known[before])))
    return torch.stack(rows)


@public
def correct_ghosts(
    scan: Scan, *, slice_index: int = 0, coil_maps: Tensor | None = None
) -> tuple[list[Trajectory], Tensor]:
    """One slice of an EPI scan without its Nyquist ghost, for an operator of your own; the methods do this themselves.

    The delay between forward and reversed lines goes into the trajectories, and their phase and any drift come
    out of the k-space. Any other scan is returned as it is.

    Args:
        scan: the series.
        slice_index: which slice.
        coil_maps: `(coils, *grid.shape)`. An accelerated scan without navigators needs them for a sure estimate.

    Returns:
        A trajectory for each echo, and k-space `(frames, echoes, coils, samples)`.
    """
    device = scan.kspace(slice_index=slice_index, frames=[0]).device
    acquisition = Acquisition(raw_data(scan), device, correct_ghosts=True)
    if coil_maps is not None:
        require_trailing("coil_maps", coil_maps, (scan.coils, *scan.grid.shape), "coils, the grid")
    ghosts = acquisition.ghosts(slice_index, coil_maps=coil_maps)
    frames = range(scan.frames)
    return acquisition.trajectories(frames, ghosts), acquisition.kspace(slice_index, frames, None, ghosts)
