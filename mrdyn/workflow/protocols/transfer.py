"""Carry the maps of a reference scan (`prior`) over to the voxels of the series, and to where its head lies."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.first_frame import FirstFrame
from mrdyn.calibration.static_maps import StaticMaps
from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.maps.echo_phase import flatness, phase_ramp, reliability
from mrdyn.maps.smoothing import blur
from mrdyn.motion.confounds import head_centre
from mrdyn.motion.poses import estimate_poses, likeness
from mrdyn.motion.resampling import Resampling
from mrdyn.motion.rigid import HEAD_RADIUS, Stack, about
from mrdyn.physics.intensity import typical
from mrdyn.workflow.bad_frames import in_ranges
from mrdyn.workflow.remarks import Remarks

_BRIGHT = 0.25  # of the typical magnitude
_MOST_UNCOVERED = 0.05  # the share of a slice's bright voxels that may lie beyond the reference without a warning
_FAR = 0.01  # m that the head may have moved between the scans without a warning
_ROUNDS = 2  # the second registers images that the moved map has corrected
# Hz. If the phase at the echo time differs by more from the rough frequency, the receiver's phase has changed.
_ROUGH_ERROR = 6.0
_LEAST_COHERENCE = 0.6  # of the phase over the head, below which that phase is not used
_PHASE_SMOOTHING = 0.7  # voxels
_PHASE_FLOOR = 0.05  # of the typical power, at which half of the measured phase is applied
_WORTH_A_NOTE = 8.0  # Hz; breathing and motion alone change the frequency by less


class Registered(NamedTuple):
    """The `maps` as they are in one frame of the series, and the `remarks` on how they got there."""

    maps: StaticMaps
    remarks: Remarks


def placed_beside(source: StaticMaps, target: Geometry, name: str) -> StaticMaps:
    """`source` in the coordinates of `target`. Two files that give no position are taken to share their centre."""
    own = source.geometry
    if own.matches(target) or (own.oriented and target.oriented):
        return source
    if own.oriented or target.oriented:
        raise InputError(
            f"The prior {name} has another geometry ({own}) than the series ({target}), and only one of them says "
            "where it lies; give a prior in the series' format, or one with the same slices."
        )
    if own.shape[2] != target.shape[2]:
        return source
    # Neither may know its slice spacing, so the same number of slices are taken for the same slices.
    affine = own.affine.copy()
    affine[2] = target.affine[2]
    return dataclasses.replace(source, geometry=dataclasses.replace(own, affine=affine))


def resampled(source: StaticMaps, target: Geometry, name: str) -> Registered:
    """`source`, the maps of the scan of this `name`, on the voxels of `target`."""
    resampling = Resampling(source.geometry, target, source.magnitude)
    coil_maps = torch.stack([resampling(coil) for coil in source.coil_maps.unbind(1)], 1)
    if not resampling.is_identity:
        # Where neighbouring slices disagree in phase, as beyond the head, interpolation would weaken the maps.
        coil_maps = coil_maps * (resampling(source.coil_maps.norm(dim=1)) / (coil_maps.norm(dim=1) + 1e-12))[:, None]
    maps = _moved(source, dataclasses.replace(source, geometry=target, coil_maps=coil_maps), resampling)

    is_bright = maps.magnitude > _BRIGHT * typical(source.magnitude)
    if not (is_bright & resampling.is_covered).sum() > is_bright.sum() / 2:
        raise InputError(
            f"The prior {name} ({source.geometry}) covers less than half of the head in the series ({target}); "
            "give one of the same session that covers its slices."
        )
    beyond, bright = (target.as_volume(part).sum((0, 1)) for part in (is_bright & ~resampling.is_covered, is_bright))
    remarks = Remarks()
    if slices := (beyond > _MOST_UNCOVERED * bright).nonzero().flatten().tolist():
        remarks.warnings.append(
            f"The prior {name} does not cover the head in slice(s) {in_ranges(slices)} of the series. The maps of its "
            "edge stand in, so those slices may be folded or distorted; acquire a prior that covers them."
        )
    return Registered(maps, remarks)


def registered(source: StaticMaps, frame: FirstFrame, rough: float | None, *, refines: bool) -> Registered:
    """Move the maps with the head from the reference to `frame`, and add what the scanner was re-tuned by.

    Args:
        source: the maps on their own voxels.
        frame: of the series, with those maps on its voxels.
        rough: the frame's rough frequency in Hz, if that is known.
        refines: whether the frame's phase then corrects the detail of the field map.
    """
    at_rest, geometry, echo_time = frame.maps, frame.maps.geometry, frame.echo_time
    stack, fixed = Stack(geometry.shape, geometry.affine, at_rest.magnitude), geometry.as_volume(at_rest.magnitude)
    cycles = geometry.as_volume(at_rest.field_or_zeros.detach()) * echo_time
    trust = flatness(cycles, by_slice=stack.in_plane)
    maps, pose, frequency = at_rest, fixed.new_zeros(6), rough or 0.0
    for _ in range(_ROUNDS):
        images = frame.images(maps.field_or_zeros + frequency)
        volume = geometry.as_volume(images.abs()).to(fixed)
        (found,) = estimate_poses(stack, fixed, volume[None], trust)
        moved = _moved(source, at_rest, Resampling(source.geometry, geometry, fixed, found))
        # Another contrast, or a frame too sparse to be imaged alone, can mislead the registration.
        if likeness(geometry.as_volume(moved.magnitude), volume) > likeness(fixed, volume):
            maps, pose = moved, found
        phasors = _beyond_field(images, maps.field_or_zeros.detach(), echo_time)
        frequency = _fine_frequency(phasors, echo_time, rough)

    shift, turn = (float(part.norm()) for part in about(pose[None], head_centre(geometry, fixed).to(pose))[0].chunk(2))
    note = f"The head has moved by {1e3 * shift:.1f} mm and {math.degrees(turn):.1f}° since the prior; its maps follow."
    remarks = Remarks(notes=[note], sidecar={"PriorPose": np.round(pose.tolist(), 6).tolist()})
    if max(shift, HEAD_RADIUS * turn) > _FAR:
        remarks.warnings.append(
            f"The head lies {1e3 * shift:.0f} mm and {math.degrees(turn):.0f}° from where it lay in the prior. Its "
            "field has changed on the way, or the prior is of another session; acquire one just before the series."
        )
    detail = torch.stack([_field_detail(own, echo_time) for own in phasors]) if refines else 0
    maps = dataclasses.replace(maps, field_map=maps.field_or_zeros + frequency + detail)
    return Registered(maps, remarks + _frequency_remarks(frequency, rough, echo_time))


def _moved(source: StaticMaps, maps: StaticMaps, resampling: Resampling) -> StaticMaps:
    """`maps`, with those of `source` that belong to the head resampled anew. The coils stay with the scanner."""
    return dataclasses.replace(
        maps,
        magnitude=resampling(source.magnitude).clamp_min(0),
        field_map=None if source.field_map is None else resampling(source.field_map),
        r2star=None if source.r2star is None else resampling(source.r2star).clamp_min(0),
    )


def _beyond_field(images: Tensor, field_maps: Tensor, echo_time: float) -> Tensor:
    """The phase of `images` that `field_maps` leave unexplained, as phasors that fade where it cannot be trusted."""
    images = images / typical(images.abs()).clamp_min(1e-30)
    weights = torch.stack([reliability(image, own * echo_time)[1] for image, own in zip(images, field_maps)])
    return images.sgn() * images.abs().clamp_max(1) * weights * torch.exp(2j * math.pi * echo_time * field_maps)


def _fine_frequency(phasors: Tensor, echo_time: float, rough: float | None) -> float:
    """The frequency in Hz that the phase at the echo time gives, if that agrees with the `rough` one; else that."""
    total, near = phasors.sum(), rough or 0.0
    if not total.abs() > _LEAST_COHERENCE * phasors.abs().sum() or not echo_time:
        return near
    cycles = -float(total.angle()) / math.tau - near * echo_time
    difference = (cycles - round(cycles)) / echo_time
    return near + difference if rough is None or abs(difference) < _ROUGH_ERROR else near


def _field_detail(phasors: Tensor, echo_time: float) -> Tensor:
    """What one slice's `phasors` add to its map, in Hz. Eddy currents and the receiver may have added a plane."""
    flat = phasors * phase_ramp(phasors).conj()
    # Where the map explains little of the phase, what is left has wrapped, and would only add noise.
    flat = flat * flat.sum().sgn().conj() * (flat.sum().abs() > _LEAST_COHERENCE * flat.abs().sum())
    return (blur(flat, _PHASE_SMOOTHING, phasors.ndim) + _PHASE_FLOOR).angle() / (-math.tau * echo_time)


def _frequency_remarks(frequency: float, rough: float | None, echo_time: float) -> Remarks:
    remarks = Remarks(sidecar={"FieldMapOffset": round(frequency, 2)})
    if abs(frequency) > _WORTH_A_NOTE:
        remarks.notes.append(
            f"The scanner's frequency differs from the prior's by {frequency:+.1f} Hz; that is corrected."
        )
    if rough is None:
        remarks.warnings.append(
            "Without navigators, these coils cannot decide whether the scanner was re-tuned since the prior or the "
            f"head moved, so every map may be off by a multiple of {1 / echo_time:.0f} Hz; acquire navigators."
        )
    return remarks
