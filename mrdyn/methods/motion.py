"""Rigid head motion: estimate it from magnitudes, and move volumes by it.

A pose is `(6,)`: a translation t in m and a rotation vector in radians, in RAS and about its origin. What lay at x
lies at R x + t. Volumes are `(..., nx, ny, nz)`.
"""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.calibration.smoothing import along_axes, blur
from mrdyn.physics.precision import full_precision
from mrdyn.solvers.scaling import typical

_FEWEST_SLICES, _WIDEST_SPACING = 6, 0.0065  # m; with fewer or sparser slices, motion through them cannot be seen
_LEVELS = ((2.5, 4, 6000), (1.0, 6, 30000))  # blur in voxels, Gauss-Newton steps, most voxels used
HEAD_RADIUS = 0.05  # m, as in framewise displacement (Power et al., NeuroImage 59, 2012)


def spline_of(volumes: Tensor) -> Tensor:
    """The coefficients of the cubic spline through real `volumes`, whose edges continue beyond them."""
    inverses = []
    for size in volumes.shape[-3:]:
        eye = torch.eye(size, device=volumes.device, dtype=volumes.dtype)
        taps = (4 * eye + torch.cat([eye[:1], eye[:-1]]) + torch.cat([eye[1:], eye[-1:]])) / 6
        inverse = torch.linalg.inv(taps)
        inverses.append(inverse * (inverse.abs() > 1e-12))  # denormal numbers are slow
    return along_axes(volumes, inverses)


def spline_at(spline: Tensor, voxels: Tensor) -> Tensor:
    """`(channels, nx, ny, nz)` at `voxels`, `(..., 3)`, as `(channels, ...)`.

    Each pair of taps is one linear lookup (Sigg and Hadwiger, GPU Gems 2, 2005), so 8 lookups serve 64 taps.
    """
    size = voxels.new_tensor(spline.shape[1:])
    points = torch.minimum(voxels.reshape(-1, 3).clamp_min(0), size - 1)
    whole = points.detach().floor()
    part = points - whole
    second, last = (4 - 6 * part**2 + 3 * part**3) / 6, part**3 / 6
    before = (1 - part) ** 3 / 6 + second
    weights, places = (before, 1 - before), (whole - 1 + second / before, whole + 1 + last / (1 - before))
    units, total = [(2 * place + 1) / size - 1 for place in places], spline.new_zeros(())
    for i, j, k in itertools.product((0, 1), repeat=3):
        grid = torch.stack([units[k][:, 2], units[j][:, 1], units[i][:, 0]], -1)[None, None, None]
        values = functional.grid_sample(spline[None], grid, padding_mode="border", align_corners=False)
        total = total + values[0, :, 0, 0] * (weights[i][:, 0] * weights[j][:, 1] * weights[k][:, 2])
    return total.reshape(len(spline), *voxels.shape[:-1])


def framewise_displacement(poses: Tensor) -> Tensor:
    """In m, of `(frames, 6)`; NaN for the first frame."""
    steps = poses.diff(dim=0, prepend=torch.full_like(poses[:1], torch.nan)).abs()
    return steps[:, :3].sum(1) + HEAD_RADIUS * steps[:, 3:].sum(1)


class Stack:
    """Slices of `shape` `(nx, ny, nz)` whose `affine` leads from voxels to RAS in mm, in the precision of `like`."""

    def __init__(self, shape: tuple[int, ...], affine: np.ndarray, like: Tensor) -> None:
        self.shape, self.in_plane = shape, is_planar(shape, affine)
        self.axes, self.origin = like.new_tensor(affine[:3, :3] / 1e3), like.new_tensor(affine[:3, 3] / 1e3)
        self.inverse = like.new_tensor(np.linalg.inv(affine[:3, :3] / 1e3))
        indices = (torch.arange(size, device=like.device, dtype=like.dtype) for size in shape)
        self.voxels = torch.stack(torch.meshgrid(*indices, indexing="ij"), -1)

    @full_precision()
    def positions(self, voxels: Tensor) -> Tensor:
        """RAS in m, `(..., 3)`."""
        return voxels @ self.axes.T + self.origin

    @full_precision()
    def carried(self, voxels: Tensor, rotation: Tensor, translation: Tensor) -> Tensor:
        """Where `voxels` go under x → R x + t, in voxels."""
        points = self.positions(voxels)
        return voxels + (points @ rotation.T - points + translation) @ self.inverse.T

    @full_precision()
    def moved(self, spline: Tensor, pose: Tensor, index: int) -> Tensor:
        """Slice `index` of a head at `pose`, `(channels, nx, ny)`, from the spline of its volumes at rest."""
        rotation = _rotation(pose[3:])
        return spline_at(spline, self.carried(self.voxels[:, :, index], rotation.T, -rotation.T @ pose[:3]))

    def realigned(self, volume: Tensor, pose: Tensor) -> Tensor:
        """A `volume` that was acquired at `pose`, as at rest. What has left the stack is taken from its edge."""
        return spline_at(spline_of(volume[None]), self.carried(self.voxels, _rotation(pose[3:]), pose[:3]))[0]


def is_planar(shape: tuple[int, ...], affine: np.ndarray) -> bool:
    """Whether only motion in the plane of the slices can be estimated."""
    return bool(shape[2] < _FEWEST_SLICES or np.linalg.norm(affine[:3, 2]) / 1e3 > _WIDEST_SPACING)


@full_precision()
def estimate_poses(stack: Stack, reference: Tensor, frames: Tensor, trust: Tensor) -> Tensor:
    """The poses of the magnitudes `frames`, `(frames, nx, ny, nz)`, since `reference`, whose voxels count by `trust`.

    It is the inverse compositional form of Gauss-Newton, with a smooth gain, since the coils' shading stays with
    the scanner, and Cauchy's weights against artefacts and activation.
    """
    levels = [_Level(stack, reference, trust, *level) for level in _LEVELS]
    poses = []
    for frame in frames:
        rotation, translation = torch.eye(3, device=frame.device, dtype=frame.dtype), frame.new_zeros(3)
        for level in levels:
            rotation, translation = level.improved(frame, rotation, translation)
        poses.append(torch.cat([translation, _rotation_vector(rotation)]))
    return torch.stack(poses)


class _Level:
    def __init__(self, stack: Stack, reference: Tensor, trust: Tensor, width: float, steps: int, most: int) -> None:
        self.stack, self.width, self.steps = stack, width, steps
        smooth = self._smooth(reference)
        slopes = [
            torch.gradient(smooth, dim=a)[0] if size > 1 and (a < 2 or not stack.in_plane) else torch.zeros_like(smooth)
            for a, size in enumerate(stack.shape)
        ]
        usable = ((smooth > 0.1) & (trust > 0.02)).flatten().nonzero()[:, 0]
        chosen = usable[:: (len(usable) // most + 1) | 1]
        self.voxels, self.values = stack.voxels.reshape(-1, 3)[chosen], smooth.flatten()[chosen]
        self.trust, points = trust.flatten()[chosen], stack.positions(self.voxels)
        self.centre = points.mean(0)
        gradient = torch.stack(slopes, -1).reshape(-1, 3)[chosen] @ stack.inverse
        # Each unknown is in mm, at the centre or on the head's surface.
        self.twists = torch.diag(smooth.new_tensor([1e-3] * 3 + [1e-3 / HEAD_RADIUS] * 3))
        if stack.in_plane:
            across = functional.normalize(stack.axes[:, :2], dim=0)
            normal = functional.normalize(torch.linalg.cross(*across.T), dim=0)
            self.twists = self.twists @ torch.block_diag(across, normal[:, None])
        relative = points - self.centre
        motion = torch.cat([gradient, torch.linalg.cross(relative, gradient)], 1) @ self.twists
        terms = [torch.ones_like(self.values), *(relative / 0.1).T]
        gains = [first * second for first, second in itertools.combinations_with_replacement(terms, 2)]
        self.columns = torch.cat([motion, torch.stack(gains, 1) * self.values[:, None]], 1)

    def improved(self, frame: Tensor, rotation: Tensor, translation: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.values) < 4 * self.columns.shape[1]:
            return rotation, translation
        spline, count = spline_of(self._smooth(frame)[None]), self.twists.shape[1]
        gain, last = frame.new_zeros(self.columns.shape[1] - count), self.stack.shape[2] - 1
        for step in range(self.steps):
            voxels = self.stack.carried(self.voxels, rotation, translation)
            left = spline_at(spline, voxels)[0] - self.values - self.columns[:, count:] @ gain
            weights = self.trust / (1 + (left / ((3 if step else 10) * left.abs().mean() + 1e-4)).square())
            if not self.stack.in_plane:
                # The blur of the end slices is one-sided, and stays with the scanner.
                for height in (voxels[:, 2], self.voxels[:, 2]):
                    weights = weights * (torch.minimum(height, last - height) - 0.5).clamp(0, 1)
            weighted = (self.columns * weights[:, None]).T
            matrix = (weighted @ self.columns).double()
            matrix = matrix + torch.diag(1e-6 * matrix.diagonal()[:count].mean() + 1e-5 * matrix.diagonal() + 1e-9)
            change = torch.linalg.solve(matrix, (weighted @ left).double()).to(left.dtype)
            twist, gain = -self.twists @ change[:count], gain + change[count:]
            turn = _rotation(twist[3:])
            translation = translation + rotation @ (self.centre - turn @ self.centre + twist[:3])
            rotation = rotation @ turn
        return rotation, translation

    def _smooth(self, volume: Tensor) -> Tensor:
        ndim, slices = 2 if self.stack.in_plane else 3, volume.movedim(2, 0)
        smooth = (blur(slices, self.width, ndim) / blur(torch.ones_like(slices), self.width, ndim)).movedim(0, 2)
        return smooth / typical(smooth).clamp_min(1e-30)


def _rotation(vector: Tensor) -> Tensor:
    eye = torch.eye(3, device=vector.device, dtype=vector.dtype)
    return torch.linalg.matrix_exp(torch.linalg.cross(eye, vector.expand(3, 3)))


def _rotation_vector(rotation: Tensor) -> Tensor:
    skew = (rotation - rotation.T) / 2
    axis = torch.stack([skew[2, 1], skew[0, 2], skew[1, 0]])
    sine = (axis.square().sum() + 1e-20).sqrt()
    return axis * torch.atan2(sine, (rotation.diagonal().sum() - 1) / 2) / sine
