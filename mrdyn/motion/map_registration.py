"""Register a static field map to a distorted image, by the magnitude image that came with the map."""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.maps.distortion import PhaseEncoding
from mrdyn.maps.smoothing import blur
from mrdyn.maps.splines import spline_of
from mrdyn.maps.support import brain_mask, without_shading
from mrdyn.motion.poses import Registrar, likeness
from mrdyn.motion.rigid import Stack

_ROUNDS = 4  # each registers the image as the map of the round before corrects it
_REACH = 0.7  # voxels: the blur that widens the brain's mask to take in its edge


class Registration(NamedTuple):
    """A map that has moved with the head.

    Attributes:
        field_map: undistorted, in Hz.
        magnitude: the map's image, moved alike.
        pose: `(6,)`, of the head in the distorted image since the map.
        likeness: of `magnitude` and the corrected image, as `poses.likeness` defines it.
    """

    field_map: Tensor
    magnitude: Tensor
    pose: Tensor
    likeness: float


def registered_map(
    geometry: Geometry, field_map: Tensor, magnitude: Tensor, is_covered: Tensor, image: Tensor, encoding: PhaseEncoding
) -> Registration:
    """Move `field_map` and its `magnitude` to the head of the distorted `image`. All are `(nx, ny, nz)`.

    Only the voxels that the map `is_covered` in are compared. Two contrasts can mislead a registration, so a pose is
    kept only if it makes the two more alike.
    """
    stack = Stack(geometry.shape, geometry.affine, image)
    voxel_sizes = (1e3 * stack.axes.norm(dim=0)).tolist()
    spline = spline_of(torch.stack([field_map, magnitude]).to(image))

    def at(pose: Tensor) -> tuple[Registration, Tensor]:
        moved_map, moved = stack.moved(spline, pose[None])[:, 0]
        moved_map = encoding.unfolded(moved_map)
        moved, corrected = moved.clamp_min(0), encoding.unwarped(image, moved_map).clamp_min(0)
        return Registration(moved_map, moved, pose, likeness(moved * is_covered, corrected * is_covered)), corrected

    unmoved, corrected = at(image.new_zeros(6))
    # The scalp is bright in a GRE and faint in EPI, and is shifted there as fat is.
    near_brain = blur(brain_mask(corrected, voxel_sizes).to(image), _REACH, 3) > 0.1
    registrar = Registrar(stack, _edges(magnitude.to(image), min(voxel_sizes)), (is_covered & near_brain).to(image))
    poses = None
    for _ in range(_ROUNDS):
        poses = registrar(_edges(corrected, min(voxel_sizes))[None], start=poses)
        found, corrected = at(poses[0])
    return max(unmoved, found, key=lambda own: own.likeness)


def _edges(image: Tensor, voxel_size: float) -> Tensor:
    """How steep a magnitude is. Two sequences share their edges, whichever side of each is the bright one."""
    smooth = blur(without_shading(image, voxel_size).clamp_max(1), 0.6, 3)
    axes = [axis for axis, size in enumerate(smooth.shape) if size > 1]
    return torch.stack(torch.gradient(smooth, dim=axes)).norm(dim=0)
