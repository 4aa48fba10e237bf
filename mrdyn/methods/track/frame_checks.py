"""Judge a frame: its shape and its pose before the fit, and its residual after."""

import math

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_finite
from mrdyn.physics.operator import FieldCorrectedNufft, as_kspace
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import Grid

# A frame is flagged if its residual exceeds the usual one, which is mostly noise, by more than chance and by
# more than this share of the first frame's norm.
_UNEXPLAINED_SHARE = 0.025
# Chance may raise the squared residual over the usual one by the factor margin + spread / sqrt(values in a frame).
_CHANCE_MARGIN = 1.1
_CHANCE_SPREAD = 8
_LEFT_OF_MOTION = 0.5  # the share of a movement's effect that may stay unexplained, as detail within the voxels does
_LARGEST_SHIFT = 0.25  # of the field of view; more is a translation in mm
_LARGEST_TURN = math.pi / 4  # more is a rotation in degrees


def checked_frame(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    """One frame of finite k-space, `(coils, samples)`."""
    kspace = as_kspace(operator, kspace)
    if kspace.ndim != 2:
        raise InputError(f"The frame has shape {tuple(kspace.shape)}; give one at a time, as (coils, samples).")
    require_finite("k-space", kspace)
    return kspace


def checked_pose(grid: Grid, pose: Tensor) -> Tensor:
    """A pose of `RigidMotion`'s form as `(6,)`."""
    size = 3 * grid.ndim - 3
    if pose.shape != (size,) or pose.is_complex():
        form = "x and y in m, and an angle" if grid.ndim == 2 else "a translation in m, and a rotation vector"
        raise InputError(f"A pose has shape {tuple(pose.shape)}; give {size} real numbers: {form} in radians.")
    require_finite("The pose", pose)
    if grid.ndim == 2:
        pose = torch.cat([pose[:2], pose.new_zeros(3), pose[2:]])
    if pose[:3].norm() > _LARGEST_SHIFT * max(grid.fov) or pose[3:].norm() > _LARGEST_TURN:
        raise InputError("The pose is too large for a head in a coil; give it in m and radians, not in mm and degrees.")
    return pose


def is_unexplained(misfit: Tensor, usual: Tensor | None, moved: Tensor | float = 0.0) -> bool:
    """Whether a `misfit` relative to the first frame's norm is too large beside the `usual` norm. A NaN is.

    `moved` is the share of the magnetisation that the frame's pose has changed.
    """
    if usual is None:
        # With no history, the noise is read from each coil's median, which spikes and motion hardly move.
        # For complex Gaussian noise, the squared median magnitude is ln 2 times the variance.
        usual = (misfit.abs().median(1).values.square().sum() * misfit.shape[1] / math.log(2)).sqrt()
    chance = _CHANCE_MARGIN + _CHANCE_SPREAD / math.sqrt(misfit.numel())
    allowed = chance * usual.square() + (_UNEXPLAINED_SHARE + _LEFT_OF_MOTION * moved) ** 2
    return not squared_magnitude(misfit).sum() <= allowed
