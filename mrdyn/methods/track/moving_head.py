"""The baseline as a head that can be moved, while the coils stay.

A still head is tracked by differences of k-space, in which the errors of the baseline cancel. Under motion they cancel
only if they move too. So the first frame's own image of each echo moves with the maps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.maps.echo_phase import reliability, smooth_phase
from mrdyn.maps.splines import spline_at, spline_of
from mrdyn.motion.rigid import Stack
from mrdyn.physics.encoding.segmentation import exponential
from mrdyn.sampling.grid import Grid, per_frame

_FINENESS = (2, 2, 1)  # of the voxels of `_twice_as_fine`, along each axis
_SPLINE_REACH = 5  # slices beyond which a value has no effect on a cubic spline


@dataclass(frozen=True)
class Anatomy:
    """What moves with the head.

    Attributes:
        image: the magnetisation without the coils' phase, as it has decayed by the middle of the readout. Errors of
            R2* and of the magnetisation cancel at that time.
        rates: R2* + i 2π f, in 1/s.
    """

    image: Tensor
    rates: Tensor


class MovedBaseline(NamedTuple):
    """The `magnetization` at t = 0, the `rates`, and the images of the first frame's `echoes`, at one pose."""

    magnetization: Tensor
    rates: Tensor
    echoes: Tensor


@dataclass(frozen=True)
class SplitBaseline:
    """The `anatomy`, the smooth `coil_phase` that stays with the scanner, and the middle `time` of the readout in s."""

    anatomy: Anatomy
    coil_phase: Tensor
    time: Tensor

    @staticmethod
    def of(magnetization: Tensor, rates: Tensor, times: Tensor) -> "SplitBaseline":
        """Split a baseline. `times` are those of the samples."""
        rates, time = rates.to(magnetization.dtype).expand(magnetization.shape), times.mean().to(magnetization.real)
        image = magnetization * torch.exp(-time * rates.real)
        coil_phase = smooth_phase(image.sgn(), reliability(image, rates.imag * time / math.tau)[1])
        return SplitBaseline(Anatomy(image * coil_phase.conj(), rates), coil_phase, time)

    def magnetization(self, anatomy: Anatomy) -> Tensor:
        """That of an `anatomy` of this slice, at t = 0 and with the coils' phase."""
        return anatomy.image * self.coil_phase * torch.exp(self.time * anatomy.rates.real)

    def joined(self, moved: "MovedHead") -> MovedBaseline:
        """The baseline of a head that has `moved`."""
        return MovedBaseline(self.magnetization(moved.anatomy), moved.anatomy.rates, moved.echoes * self.coil_phase)


@dataclass(frozen=True)
class MovableHead:
    """A volume at the first frame.

    Attributes:
        anatomy: `(nx, ny, nz)`.
        echoes: that frame's images without the coils' phase, `(echoes, nx, ny, nz)`.
        echo_times: `(echoes,)` in s.
    """

    anatomy: Anatomy
    echoes: Tensor
    echo_times: Tensor


@dataclass(frozen=True)
class MovedHead:
    """The `anatomy` and the `echoes` of a `MovableHead` at some poses, which are their first axis."""

    anatomy: Anatomy
    echoes: Tensor


def moved_anatomy(stack: Stack, volume: Anatomy, poses: Tensor, slices: slice = slice(None)) -> Anatomy:
    """Some `slices` of a `volume`, `(nx, ny, nz)`, at `poses`, `(frames, 6)`. The frames become the first axis."""
    slab, places = _sources(stack, poses, slices)
    # The image has detail up to the edge of k-space, which a spline would blur on its own voxels.
    image = _interpolated(_twice_as_fine(volume.image[None, ..., slab]), places * places.new_tensor(_FINENESS))
    return Anatomy(image[0], _interpolated(volume.rates[None, ..., slab], places)[0])


def moved_head(stack: Stack, head: MovableHead, poses: Tensor, slices: slice = slice(None)) -> MovedHead:
    """As `moved_anatomy`, with the echoes.

    They are band-limited with the field's phase in them, so they are made finer as they are. But that phase may wrap
    from one slice to the next, so the spline goes through the finer images without it.
    """
    anatomy = moved_anatomy(stack, head.anatomy, poses, slices)
    slab, places = _sources(stack, poses, slices)
    fine, fineness = _twice_as_fine(head.echoes[..., slab]), places.new_tensor(_FINENESS)
    indices = (torch.arange(size, device=places.device, dtype=places.dtype) for size in fine.shape[1:])
    fine_places = torch.stack(torch.meshgrid(*indices, indexing="ij"), -1) / fineness
    fine_field = spline_at(spline_of(head.anatomy.rates.imag[None, ..., slab]), fine_places)
    times = per_frame(head.echo_times.to(places), 3)
    without_field = _interpolated(fine * exponential(-times, 1j * fine_field), places * fineness).transpose(0, 1)
    return MovedHead(anatomy, without_field * exponential(times, 1j * anatomy.rates.imag[:, None]))


def stack_of(grid: Grid, like: Tensor) -> Stack:
    """A 2D or 3D `grid` as a stack whose coordinates are the grid's own."""
    shape, steps = (*grid.shape, 1)[:3], np.array((*grid.voxel_size, 1e-3)[:3]) * 1e3
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = -steps * (np.array(shape) // 2)
    return Stack(shape, affine, like)


def _sources(stack: Stack, poses: Tensor, slices: slice) -> tuple[slice, Tensor]:
    """The slab of the head at rest that `poses` bring to `slices`, and each voxel's source as indices in that slab."""
    places = stack.sources(poses, slices)
    lowest, highest = map(int, places[..., 2].detach().clamp(0, stack.shape[2] - 1).aminmax())
    slab = slice(max(0, lowest - _SPLINE_REACH), highest + _SPLINE_REACH + 2)
    return slab, places - places.new_tensor([0, 0, slab.start])


def _interpolated(volumes: Tensor, places: Tensor) -> Tensor:
    """Complex `volumes`, `(channels, nx, ny, nz)`, at the indices `places`, `(..., 3)`: `(channels, ...)`."""
    return torch.complex(*spline_at(spline_of(torch.cat([volumes.real, volumes.imag])), places).chunk(2))


def _twice_as_fine(volumes: Tensor) -> Tensor:
    """`(..., nx, ny, nz)` on twice as many voxels in the plane, by Fourier interpolation."""
    for dim in (-3, -2):
        spectrum, size = torch.fft.fft(volumes, dim=dim), volumes.shape[dim]
        positive, negative = spectrum.split([(size + 1) // 2, size // 2], dim)
        volumes = 2 * torch.fft.ifft(torch.cat([positive, torch.zeros_like(spectrum), negative], dim), dim=dim)
    return volumes
