"""Join the signals of single slices into those of a multiband or a 3D scan."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.bands import MOST_BANDS
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.simulation.settings import Protocol

_BREATH = 4.2  # s


class EncodedSeries(NamedTuple):
    """A series' `geometry`, `trajectories` and `kspace`, `(slices or sets, frames, echoes, coils, samples)`."""

    geometry: Geometry
    trajectories: list[Trajectory]
    kspace: Tensor


def require_encodable(protocol: Protocol) -> None:
    """Refuse bands, partitions or a GRE that the rest of the protocol does not allow."""
    bands = protocol.bands
    if not 1 <= bands <= MOST_BANDS or protocol.slices % bands or (bands > 1 and protocol.direction != "epi"):
        raise InputError(f"Simulated bands need direction=epi, and must be 1 to {MOST_BANDS} and divide the slices.")
    if protocol.volume and (bands > 1 or protocol.frame_rotation or protocol.slices < 2):
        raise InputError("A simulated volume needs several slices, one band and no frame_rotation; set them so.")
    if protocol.gre_matrix and not 16 <= protocol.gre_matrix <= 2 * protocol.matrix:
        raise InputError("gre_matrix must be from 16 to twice the matrix, or 0 for a prior with the series' readout.")


def band_gap(protocol: Protocol) -> float:
    """The distance between slices that are excited together, in m."""
    return protocol.slice_spacing * (protocol.slices // protocol.bands)


def encoded(slices: EncodedSeries, protocol: Protocol, breathing: float) -> EncodedSeries:
    """The series of single `slices` as `protocol` records it. `breathing` is the amplitude between shots, in Hz."""
    if protocol.volume:
        return _as_volume(slices, protocol, breathing)
    if protocol.bands == 1:
        return slices
    across = slices.trajectories[0].k[:, 1] * protocol.fov / protocol.undersampling  # lines from the centre
    cycles = protocol.caipi_shift * torch.arange(protocol.bands)[:, None] * across.round()
    phasors = torch.exp(2j * math.pi * cycles).to(slices.kspace)[:, None, None, None, None]
    kspace = (slices.kspace.unflatten(0, (protocol.bands, -1)) * phasors).sum(0)
    return EncodedSeries(
        Geometry(slices.geometry.grid, len(kspace), slices.geometry.affine), slices.trajectories, kspace
    )


def _as_volume(slices: EncodedSeries, protocol: Protocol, breathing: float) -> EncodedSeries:
    """The partitions follow each other evenly over a frame. The true maps are those of the central one."""
    count, flat = protocol.slices, slices.geometry.grid
    grid = Grid((*flat.shape, count), (*flat.fov, count * protocol.slice_spacing))
    steps = torch.arange(count, dtype=torch.float64) - count // 2
    waves = torch.exp(-2j * math.pi * steps[:, None] * steps / count) / math.sqrt(count)
    kspace = torch.tensordot(waves.to(slices.kspace), slices.kspace, 1)

    starts = (torch.arange(protocol.frames) + steps[:, None] / count) * protocol.repetition_time
    frequencies = breathing * torch.sin(math.tau * starts / _BREATH)
    times = torch.stack([trajectory.times for trajectory in slices.trajectories])[:, None]
    angles = -math.tau * (frequencies - frequencies[count // 2])[..., None, None, None] * times
    kspace = (kspace * torch.exp(1j * angles).to(kspace)).permute(1, 2, 3, 0, 4).flatten(3)

    def stacked(part: Trajectory) -> Trajectory:
        kz = steps.repeat_interleave(len(part.k))[:, None] / grid.fov[2]
        return Trajectory(torch.cat([part.k.repeat(count, 1), kz], 1), part.times.repeat(count))

    return EncodedSeries(
        Geometry(grid, 1, slices.geometry.affine), list(map(stacked, slices.trajectories)), kspace[None]
    )
