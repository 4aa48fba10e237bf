"""Undo the distortion of EPI and the motion of the head, in one resampling."""

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, broadcast_leading, public, require_all_finite, require_choice, require_trailing
from mrdyn.maps.distortion import DISTORTED, UNDISTORTED, PhaseEncoding, axis_of
from mrdyn.maps.splines import Splines, spline_of
from mrdyn.motion.rigid import Stack, frames_at_once, rotation_matrices


@public
def unwarp(
    images: Tensor,
    field_map: Tensor,
    direction: str,
    total_readout_time: float,
    *,
    map_space: str = UNDISTORTED,
    poses: Tensor | None = None,
    affine: np.ndarray | Tensor | None = None,
    jacobian: bool = True,
) -> Tensor:
    """Correct the distortion of EPI images, and with `poses` the head's motion too, in one cubic resampling.

    Off-resonance f shifts the image by f T n / (n - 1) voxels, for a total readout time T and n voxels along the phase
    encoding. The result is differentiable by the images, the map and the poses.

    Args:
        images: real or complex, `(..., nx, ny, nz)`. A single slice has `nz` = 1.
        field_map: `(..., nx, ny, nz)` in Hz, with the head where it lay in each image. Its leading axes broadcast.
        direction: BIDS' `PhaseEncodingDirection`, such as "j-": the way in which a positive field shifts the image.
        total_readout_time: BIDS' `TotalReadoutTime`, in s.
        map_space: "undistorted", as the map of a GRE is; or "distorted", as one from the images' own phase is.
        poses: `(..., 6)`, a translation in m and a rotation vector in radians, in RAS and about its origin. They
            take the head from where the result shows it to where it lay in each image.
        affine: with `poses`, the images' 4 x 4 matrix from voxel indices to RAS in mm, as in NIfTI.
        jacobian: whether signal that was piled up or spread out gets its brightness back.

    Returns:
        The corrected images, `(..., nx, ny, nz)`. Beyond the edge of an image, its outermost values are repeated.
    """
    _check(images, field_map, map_space, poses, affine)
    shape, real = images.shape[-3:], torch.promote_types(images.real.dtype, torch.float32)
    encoding = PhaseEncoding.from_bids(direction, float(total_readout_time), shape[axis_of(direction)])
    leading = broadcast_leading(
        images=images.shape[:-3], field_map=field_map.shape[:-3], poses=() if poses is None else poses.shape[:-1]
    )
    parts = (torch.stack([images.real, images.imag], -4) if images.is_complex() else images.unsqueeze(-4)).to(real)
    field_map = field_map.to(real)
    field_map = encoding.undistorted(field_map) if map_space == DISTORTED else field_map
    parts = parts.expand(*leading, *parts.shape[-4:]).reshape(-1, *parts.shape[-4:])
    field_maps = field_map.expand(*leading, *shape).reshape(-1, *shape)
    if poses is None:
        found = (encoding.unwarped if jacobian else encoding.pulled_back)(parts, field_maps[:, None])
    else:
        stack = Stack(tuple(shape), np.asarray(affine.cpu() if isinstance(affine, Tensor) else affine, float), parts)
        poses = poses.to(real).expand(*leading, 6).reshape(-1, 6)
        found = unwarped_and_realigned(stack, encoding, parts, field_maps, poses, jacobian=jacobian)
    return (torch.complex(*found.unbind(1)) if images.is_complex() else found).reshape(*leading, *shape)


def unwarped_and_realigned(
    stack: Stack, encoding: PhaseEncoding, images: Tensor, field_maps: Tensor, poses: Tensor, *, jacobian: bool = True
) -> Tensor:
    """Resample real `images`, `(frames, channels, nx, ny, nz)`, to the undistorted head at rest.

    `field_maps`, `(frames, nx, ny, nz)` in Hz, lie in the undistorted space with the head at `poses`, `(frames, 6)`.
    """
    along_axis = torch.eye(3, device=images.device, dtype=images.dtype)[encoding.axis] * encoding.voxels_per_hertz
    count, parts = frames_at_once(images, field_maps[0].numel()), []
    for some, maps, pose in zip(images.split(count), field_maps.split(count), poses.split(count)):
        # The phase encoding stays with the scanner, so each voxel first moves with the head, and then by its field.
        moved = stack.carried(stack.voxels, rotation_matrices(pose[:, 3:]), pose[:, :3])
        field, stretch = Splines(spline_of(torch.stack([maps, encoding.jacobian(maps)], 1)))(moved).unbind(1)
        values = Splines(spline_of(some))(moved + field[..., None] * along_axis)
        parts.append(values * stretch.clamp_min(0)[:, None] if jacobian else values)
    return torch.cat(parts)


def _check(
    images: Tensor, field_map: Tensor, map_space: str, poses: Tensor | None, affine: np.ndarray | Tensor | None
) -> None:
    require_choice("map_space", map_space, (UNDISTORTED, DISTORTED))
    if images.ndim < 3 or field_map.is_complex():
        raise InputError("Give images as (..., nx, ny, nz), with nz = 1 for a single slice, and a real field map.")
    require_trailing("field_map", field_map, images.shape[-3:], "the images' size")
    named = {"images": images, "field_map": field_map}
    if poses is not None:
        require_trailing("poses", poses, (6,), "a translation and a rotation vector")
        named["poses"] = poses
        if affine is None or tuple(np.shape(affine)) != (4, 4):
            raise InputError("poses are in RAS, so they need the images' 4 x 4 affine; give it as affine=.")
    if len({values.device for values in named.values()}) > 1:
        raise InputError(f"{', '.join(named)} are on different devices; move them to one.")
    require_all_finite(named)
