"""The baseline as a head that can be moved, while the coils stay.

A still head is tracked by differences of k-space, in which the errors of the baseline cancel. Under motion they cancel
only if they move too. So the first frame is fitted as any other is. What that fit finds is the baseline's error, which
moves with the maps, and is taken from the fit of every later frame.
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
from mrdyn.sampling.grid import Grid

_SPLINE_REACH = 5  # slices beyond which a value has no effect on a cubic spline


@dataclass(frozen=True)
class Anatomy:
    """What moves with the head.

    Attributes:
        image: the magnetisation without the coils' phase, as it has decayed by the middle of the readout. Errors of
            R2* and of the magnetisation cancel at that time.
        rates: R2* + i 2π f, in 1/s.
        error: what a fit of the first frame adds to those.
    """

    image: Tensor
    rates: Tensor
    error: Tensor


class MovedBaseline(NamedTuple):
    """The `magnetization` at t = 0, the `rates` and their `error` at one pose."""

    magnetization: Tensor
    rates: Tensor
    error: Tensor


@dataclass(frozen=True)
class SplitBaseline:
    """The `anatomy`, the smooth `coil_phase` that stays with the scanner, and the middle `time` of the readout in s."""

    anatomy: Anatomy
    coil_phase: Tensor
    time: Tensor

    @staticmethod
    def of(magnetization: Tensor, rates: Tensor, times: Tensor) -> "SplitBaseline":
        """Split a baseline whose error is not known yet. `times` are those of the samples."""
        rates, time = rates.to(magnetization.dtype).expand(magnetization.shape), times.mean().to(magnetization.real)
        image = magnetization * torch.exp(-time * rates.real)
        coil_phase = smooth_phase(image.sgn(), reliability(image, rates.imag * time / math.tau)[1])
        return SplitBaseline(Anatomy(image * coil_phase.conj(), rates, torch.zeros_like(rates)), coil_phase, time)

    def joined(self, moved: Anatomy) -> MovedBaseline:
        """The baseline with its anatomy `moved`."""
        magnetization = moved.image * self.coil_phase * torch.exp(self.time * moved.rates.real)
        return MovedBaseline(magnetization, moved.rates, moved.error)


def moved_anatomy(stack: Stack, volume: Anatomy, poses: Tensor, slices: slice = slice(None)) -> Anatomy:
    """Some `slices` of a `volume`, `(nx, ny, nz)`, at `poses`, `(frames, 6)`. The frames become the first axis."""
    places = stack.sources(poses, slices)
    lowest, highest = map(int, places[..., 2].detach().clamp(0, stack.shape[2] - 1).aminmax())
    slab = slice(max(0, lowest - _SPLINE_REACH), highest + _SPLINE_REACH + 2)
    places = places - places.new_tensor([0, 0, slab.start])

    def interpolated(values: Tensor, at: Tensor) -> Tensor:
        return torch.complex(*spline_at(spline_of(torch.cat([values.real, values.imag])), at).chunk(2))

    # These have detail up to the edge of k-space, which a spline would blur on their own voxels.
    detailed = _twice_as_fine(torch.stack([volume.image, volume.error])[..., slab])
    image, error = interpolated(detailed, places * places.new_tensor([2, 2, 1]))
    return Anatomy(image, interpolated(volume.rates[None, ..., slab], places)[0], error)


def stack_of(grid: Grid, like: Tensor) -> Stack:
    """A 2D or 3D `grid` as a stack whose coordinates are the grid's own."""
    shape, steps = (*grid.shape, 1)[:3], np.array((*grid.voxel_size, 1e-3)[:3]) * 1e3
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = -steps * (np.array(shape) // 2)
    return Stack(shape, affine, like)


def _twice_as_fine(volumes: Tensor) -> Tensor:
    """`(..., nx, ny, nz)` on twice as many voxels in the plane, by Fourier interpolation."""
    for dim in (-3, -2):
        spectrum, size = torch.fft.fft(volumes, dim=dim), volumes.shape[dim]
        positive, negative = spectrum.split([(size + 1) // 2, size // 2], dim)
        volumes = 2 * torch.fft.ifft(torch.cat([positive, torch.zeros_like(spectrum), negative], dim), dim=dim)
    return volumes
