"""The reference scan (`prior`) as a volume that moves with the head, while the coils' phase stays with the scanner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.maps.echo_phase import flatness, reliability, smooth_phase
from mrdyn.maps.splines import spline_of
from mrdyn.motion.rigid import Stack


@dataclass(frozen=True)
class ReferenceImage:
    """One slice of the reference, at rest `(nx, ny)` or as each frame would have it `(frames, nx, ny)`.

    Attributes:
        image: complex, at the series' echo time.
        field_map: the field when the image was acquired, in Hz.
        static_map: the map with which the series is first reconstructed, in Hz. It differs only if one was given.
    """

    image: Tensor
    field_map: Tensor
    static_map: Tensor


@dataclass(frozen=True)
class PhaseSplit:
    """A slice's image at t = 0 as `coil_phase * anatomy`: a smooth phasor that stays, and the rest, which moves."""

    coil_phase: Tensor
    anatomy: Tensor


@dataclass(frozen=True)
class ReferenceVolume:
    """All slices of the reference, `(nx, ny, nz)`.

    Attributes:
        magnitude: to which frames are registered.
        static_map: in Hz.
        trust: from 0 to 1, how much each voxel counts in a registration.
        spline: the coefficients that `moved_reference` interpolates, with a first axis for its four quantities.
    """

    magnitude: Tensor
    static_map: Tensor
    trust: Tensor
    spline: Tensor


def split_phase(reference: ReferenceImage, echo_time: float) -> PhaseSplit:
    """Take the field's phase out of the image, since it wraps within a few voxels and cannot be interpolated."""
    at_zero = reference.image * torch.exp(2j * math.pi * echo_time * reference.field_map)
    trust = reliability(at_zero, reference.field_map * echo_time)[1]
    coil_phase = smooth_phase(at_zero.sgn(), trust)
    return PhaseSplit(coil_phase, at_zero * coil_phase.conj())


def reference_volume(
    geometry: Geometry, slices: Sequence[tuple[ReferenceImage, PhaseSplit]], is_sound: Sequence[bool], echo_time: float
) -> ReferenceVolume:
    """Stack the `slices`. One that is not sound only stands in for a slice that failed, and gets no trust."""
    anatomy = torch.stack([split.anatomy for _, split in slices], -1)
    static_map = torch.stack([own.static_map for own, _ in slices], -1)
    field_map = torch.stack([own.field_map for own, _ in slices], -1)
    # Where the field is steep, the magnitude changes with the pose.
    in_plane = Stack(geometry.shape, geometry.affine, anatomy.real).in_plane
    trust = flatness(field_map * echo_time, by_slice=in_plane)
    quantities = [static_map.to(anatomy.real), field_map.to(anatomy.real), anatomy.real, anatomy.imag]
    return ReferenceVolume(
        anatomy.abs(), static_map, trust * trust.new_tensor(is_sound), spline_of(torch.stack(quantities))
    )


def moved_reference(
    geometry: Geometry, volume: ReferenceVolume, coil_phase: Tensor, poses: Tensor, index: int | slice, echo_time: float
) -> ReferenceImage:
    """The slice or slices `index` of the reference, as it would be with the head at each of `poses`, `(frames, 6)`."""
    stack = Stack(geometry.shape, geometry.affine, volume.spline)
    static_map, field_map, real, imaginary = stack.moved(volume.spline, poses, index)
    phase = coil_phase * torch.exp(-2j * math.pi * echo_time * field_map)
    return ReferenceImage(torch.complex(real, imaginary) * phase, field_map, static_map)
