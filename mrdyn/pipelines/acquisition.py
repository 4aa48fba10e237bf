"""A scan as the signal model takes it: on a device, in virtual coils and, if it is EPI, without its ghost."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.calibration.ghosts import acceleration, delayed, evened, ghost_of_images, ghost_of_navigators
from mrdyn.checks import public, require_trailing
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.pipelines.pieces import Piece
from mrdyn.sampling.lines import Lines, find_lines
from mrdyn.sampling.trajectory import Trajectory, of_frames

_READ_AT_ONCE = 8  # frames, which bounds the memory of all coils where few are kept
_MOST_ESTIMATES = 16  # frames whose own data gives a ghost; drift is slow, so those between are interpolated


class Acquisition:
    """Reads `scan` onto `device`. Ghosts are left as they are unless `correct_ghosts`."""

    def __init__(self, scan: RawData, device: torch.device, correct_ghosts: bool) -> None:
        self.scan, self.device, self.grid = scan, device, scan.geometry.grid
        self.is_epi = correct_ghosts and all(_alternating(trajectory) for trajectory in scan.trajectories)

    def trajectories(self, frames: Sequence[int], ghosts: Tensor | None = None) -> list[Trajectory]:
        """One for each echo. All frames get the delay of the first, so that they share their set-up."""
        found = [of_frames(trajectory, frames).to(self.device) for trajectory in self.scan.trajectories]
        if ghosts is None:
            return found
        return [delayed(part, _lines(part), ghost[0]) for part, ghost in zip(found, ghosts[0].to(self.device))]

    def kspace(self, index: int, frames: Sequence[int], mixing: Tensor | None, ghosts: Tensor | None = None) -> Tensor:
        """`(frames, echoes, coils, samples)`, without each frame's ghost phase and the drift of its delay."""
        blocks = (self.scan.read(index, frames[at : at + _READ_AT_ONCE]) for at in range(0, len(frames), _READ_AT_ONCE))
        parts = (block.to(self.device) for block in blocks)
        kspace = torch.cat([part if mixing is None else mixing.to(part) @ part for part in parts])
        if ghosts is None:
            return kspace
        ghosts = ghosts.to(self.device)
        left = ghosts[list(frames)] - ghosts[0] * ghosts.new_tensor([1, 0])
        echoes = zip(kspace.unbind(1), map(_lines, self.trajectories(frames)), left.unbind(1))
        return torch.stack([evened(*echo) for echo in echoes], 1)

    @torch.no_grad()
    def ghosts(
        self, index: int, calibration: Piece, frames: Sequence[int] | None = None, near: Tensor | None = None
    ) -> Tensor:
        """The ghost of every frame and echo of a slice, `(frames, echoes, 2)`, as `calibration.ghosts` defines it.

        Args:
            index: the slice.
            calibration: its coils' `mixing` and `coil_maps`, as far as they are known.
            frames: if only these will be read, the others need no estimate of their own.
            near: the ghost of another scan of the slice, whose turn of phase is then kept.
        """
        count = self.scan.frames
        wanted = range(count) if frames is None else frames
        knots = sorted({wanted[round(n * (len(wanted) - 1) / (_MOST_ESTIMATES - 1))] for n in range(_MOST_ESTIMATES)})
        first, navigated, coil_maps = self.trajectories([0])[0], None, calibration.get("coil_maps")
        if self.scan.navigators is not None:
            blocks = (range(at, min(count, at + _READ_AT_ONCE)) for at in range(0, count, _READ_AT_ONCE))
            lines = (self.scan.read_navigators(index, block).to(self.device) for block in blocks)
            polarity = self.scan.navigators.polarity
            navigated = torch.cat(
                [ghost_of_navigators(self.grid, first.k, _lines(first), part, polarity) for part in lines]
            )
            navigated[:, 1] = _same_turn(navigated[:, 1], navigated[0, 1], 2 * math.pi)
            if coil_maps is None and acceleration(self.grid, first.k, _lines(first)) > 1:
                return navigated[:, None].repeat(1, len(self.scan.trajectories), 1)
            # Navigators follow the drift. They miss what builds up during the train, which one frame's data shows.
            knots = knots[:1]
        start, echoes = None if navigated is None else navigated[knots[0]], list[Tensor]()
        for trajectory, kspace in zip(
            self.trajectories(knots), self.kspace(index, knots, calibration.get("mixing")).unbind(1)
        ):
            found = ghost_of_images(self.grid, trajectory.k, _lines(trajectory), kspace, start, coil_maps)
            if near is not None and not echoes:
                found[:, 1] += _same_turn(found[0, 1], near[1].to(found), 2 * math.pi) - found[0, 1]
            found[:, 1] = _same_turn(found[:, 1], found[0, 1], 2 * math.pi)
            start = found[0]
            echoes.append(
                _interpolated(knots, found, count) if navigated is None else navigated - navigated[knots] + found
            )
        return torch.stack(echoes, 1)


def _alternating(trajectory: Trajectory) -> bool:
    lines = find_lines(trajectory.k)
    return lines is not None and lines.alternate


def _lines(trajectory: Trajectory) -> Lines:
    lines = find_lines(trajectory.k)
    assert lines is not None
    return lines


def _same_turn(phase: Tensor, reference: Tensor, turn: float) -> Tensor:
    return phase - turn * ((phase - reference) / turn).round()


def _interpolated(knots: list[int], values: Tensor, count: int) -> Tensor:
    """`values` at the frames `knots`, linearly to all frames."""
    rows = []
    for frame in range(count):
        after = next((place for place, knot in enumerate(knots) if knot >= frame), len(knots) - 1)
        before = max(0, after - 1) if knots[after] > frame else after
        rows.append(values[before].lerp(values[after], (frame - knots[before]) / max(1, knots[after] - knots[before])))
    return torch.stack(rows)


@public
def correct_ghosts(
    scan: Scan, *, slice_index: int = 0, coil_maps: Tensor | None = None
) -> tuple[list[Trajectory], Tensor]:
    """One slice of an EPI scan without its Nyquist ghost, for an operator of your own; the pipelines need no help.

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
    acquisition, frames = Acquisition(raw_data(scan), device, correct_ghosts=True), range(scan.frames)
    if coil_maps is not None:
        require_trailing("coil_maps", coil_maps, (scan.coils, *scan.grid.shape), "coils, the grid")
    ghosts = (
        acquisition.ghosts(slice_index, {} if coil_maps is None else {"coil_maps": coil_maps})
        if acquisition.is_epi
        else None
    )
    return acquisition.trajectories(frames, ghosts), acquisition.kspace(slice_index, frames, None, ghosts)
