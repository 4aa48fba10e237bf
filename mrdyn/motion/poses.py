"""Estimate the head's pose in each frame from magnitude images. `motion.rigid` defines a pose."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.maps.smoothing import blur
from mrdyn.maps.splines import Splines, spline_of
from mrdyn.motion.rigid import HEAD_RADIUS, Stack, frames_at_once, rotated, rotation_matrices, rotation_vectors
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import full_precision

# The levels of the registration, from coarse to fine. Each has the standard deviation of its blur in voxels, its
# number of Gauss-Newton steps, and the most voxels that it compares.
_LEVELS = ((2.5, 4, 6000), (1.0, 6, 30000))
_LEAST_SIGNAL = 0.1  # a share of the typical magnitude; darker voxels of the reference are not compared
_LEAST_TRUST = 0.02  # voxels with a smaller weight are not compared
_GAIN_LENGTH = 0.1  # m: the unit of position in the polynomial that models the gain
_LARGEST_SHIFT = 3  # voxels by which distortion and motion may part two images of one head
_LEAST_VOXELS_PER_UNKNOWN = 4  # a level with fewer usable voxels is skipped


class Registrar:
    """Registers magnitudes to a `reference`, each voxel of which `trust` weights. Both are `(nx, ny, nz)`.

    The method is the inverse compositional form of Gauss-Newton. It also fits a smooth gain, since the coils' shading
    stays with the scanner, and uses Cauchy weights so that artefacts and activation count little.
    """

    @full_precision()
    def __init__(self, stack: Stack, reference: Tensor, trust: Tensor) -> None:
        self.reference = reference
        self.levels = [_RegistrationLevel(stack, reference, trust, *level) for level in _LEVELS]

    @full_precision()
    def __call__(self, frames: Tensor, start: Tensor | None = None) -> Tensor:
        """The poses, `(frames, 6)`, of `frames`, `(frames, nx, ny, nz)`. A near `start` spares the coarse level."""
        levels = self.levels if start is None else self.levels[-1:]
        start = frames.new_zeros((len(frames), 6)) if start is None else start
        count, poses = frames_at_once(frames, self.reference.numel()), []
        for chunk, first in zip(frames.split(count), start.split(count)):
            rotations, translations = rotation_matrices(first[:, 3:]), first[:, :3]
            for level in levels:
                rotations, translations = level.improved(chunk, rotations, translations)
            poses.append(torch.cat([translations, rotation_vectors(rotations)], 1))
        return torch.cat(poses)


def estimate_poses(stack: Stack, reference: Tensor, frames: Tensor, trust: Tensor) -> Tensor:
    """The poses, `(frames, 6)`, of the magnitudes `frames`, by a `Registrar` that is used once."""
    return Registrar(stack, reference, trust)(frames)


def likeness(first: Tensor, second: Tensor) -> float:
    """Return the correlation of the fine detail in two magnitude volumes, `(nx, ny, nz)`.

    Shading and contrast change it little.
    """
    one, other = _detail(first, 0.8, 2.0), _detail(second, 0.8, 2.0)
    return float((one * other).sum() / (one.norm() * other.norm()).clamp_min(1e-30))


def resemblance(first: Tensor, second: Tensor) -> float:
    """Like `likeness`, for volumes of different sequences: on coarser detail, and at the best of all small shifts."""
    one, other = (_detail(volume, 1.0, 3.0) for volume in (first, second))
    products = torch.fft.irfft2((torch.fft.rfft2(one) * torch.fft.rfft2(other).conj()).sum(0), one.shape[1:])
    near = products.roll((_LARGEST_SHIFT,) * 2, (0, 1))[: 2 * _LARGEST_SHIFT + 1, : 2 * _LARGEST_SHIFT + 1]
    return float(near.max() / (one.norm() * other.norm()))


def _detail(volume: Tensor, fine_width: float, broad_width: float) -> Tensor:
    """What lies between two widths of blur (voxels), as a share of the local brightness: `(nz, nx, ny)`."""
    slices = volume.movedim(-1, 0) / typical(volume, 3).clamp_min(1e-30)
    broad = blur(slices, broad_width, 2)
    return (blur(slices, fine_width, 2) - broad) / (broad + 0.3)


class _RegistrationLevel:
    """The registration at one width of blur. Its Jacobian depends only on the reference, so all frames share it."""

    def __init__(
        self, stack: Stack, reference: Tensor, trust: Tensor, blur_width: float, steps: int, most_voxels: int
    ) -> None:
        self.stack = stack
        self.blur_width = blur_width
        self.steps = steps
        smooth = self._smooth(reference)
        slopes = []
        for axis, size in enumerate(stack.shape):
            has_slope = size > 1 and (axis < 2 or not stack.in_plane)
            slopes.append(torch.gradient(smooth, dim=axis)[0] if has_slope else torch.zeros_like(smooth))

        usable = ((smooth > _LEAST_SIGNAL) & (trust > _LEAST_TRUST)).flatten().nonzero()[:, 0]
        odd_stride = (len(usable) // most_voxels + 1) | 1
        chosen = usable[::odd_stride]
        self.voxels = stack.voxels.reshape(-1, 3)[chosen]
        self.values = smooth.flatten()[chosen]
        self.trust = trust.flatten()[chosen]
        points = stack.positions(self.voxels)
        self.centre = points.mean(0)
        gradient = torch.stack(slopes, -1).reshape(-1, 3)[chosen] @ stack.inverse

        # Each unknown of the motion is in mm: a translation of the centre, or a rotation's arc on the head's surface.
        # The basis turns the unknowns into a translation in m and a rotation vector in radians.
        self.motion_basis = torch.diag(smooth.new_tensor([1e-3] * 3 + [1e-3 / HEAD_RADIUS] * 3))
        if stack.in_plane:
            # Three unknowns remain: two translations within the slices, and the rotation about their normal.
            plane_axes = functional.normalize(stack.axes[:, :2], dim=0)
            normal = functional.normalize(torch.linalg.cross(*plane_axes.T), dim=0)
            self.motion_basis = self.motion_basis @ torch.block_diag(plane_axes, normal[:, None])
        relative = points - self.centre
        motion_columns = torch.cat([gradient, torch.linalg.cross(relative, gradient)], 1) @ self.motion_basis
        # The gain is a polynomial of second order in the position.
        linear_terms = [torch.ones_like(self.values), *(relative / _GAIN_LENGTH).T]
        gain_terms = [first * second for first, second in itertools.combinations_with_replacement(linear_terms, 2)]
        self.jacobian = torch.cat([motion_columns, torch.stack(gain_terms, 1) * self.values[:, None]], 1)

    def improved(self, frames: Tensor, rotations: Tensor, translations: Tensor) -> tuple[Tensor, Tensor]:
        """Refine the rotation matrices, `(frames, 3, 3)`, and the translations in m, `(frames, 3)`, of `frames`."""
        if len(self.values) < _LEAST_VOXELS_PER_UNKNOWN * self.jacobian.shape[1]:
            return rotations, translations
        splines = Splines(spline_of(self._smooth(frames)[:, None]))
        motion_unknowns = self.motion_basis.shape[1]
        gains = frames.new_zeros((len(frames), self.jacobian.shape[1] - motion_unknowns))
        last_slice = self.stack.shape[2] - 1
        for step in range(self.steps):
            voxels = self.stack.carried(self.voxels, rotations, translations)
            residual = splines(voxels)[:, 0] - self.values - gains @ self.jacobian[:, motion_unknowns:].T
            cauchy_scale = (10 if step == 0 else 3) * residual.abs().mean(1, keepdim=True) + 1e-4
            weights = self.trust / (1 + (residual / cauchy_scale).square())
            if not self.stack.in_plane:
                # The blur of the end slices is one-sided and stays with the scanner, so their weight fades to zero.
                for height in (voxels[..., 2], self.voxels[:, 2]):
                    weights = weights * (torch.minimum(height, last_slice - height) - 0.5).clamp(0, 1)

            hessians = ((self.jacobian * weights[..., None]).mT @ self.jacobian).double()
            diagonals = hessians.diagonal(dim1=1, dim2=2)
            damping = 1e-6 * diagonals[:, :motion_unknowns].mean(1, keepdim=True) + 1e-5 * diagonals + 1e-9
            right_sides = ((weights * residual) @ self.jacobian).double()[..., None]
            change = torch.linalg.solve_ex(hessians + damping.diag_embed(), right_sides)[0][..., 0].to(residual.dtype)
            gains = gains + change[:, motion_unknowns:]

            # The fitted motion is that of the reference about `centre`, so the pose is composed with its inverse.
            pose_steps = -change[:, :motion_unknowns] @ self.motion_basis.T
            turns = rotation_matrices(pose_steps[:, 3:])
            translations = translations + rotated(rotations, self.centre - turns @ self.centre + pose_steps[:, :3])
            rotations = rotations @ turns
        return rotations, translations

    def _smooth(self, volumes: Tensor) -> Tensor:
        """Blur `volumes`, `(..., nx, ny, nz)`, without darkening their edges; scale each to a typical value of 1."""
        ndim = 2 if self.stack.in_plane else 3
        slices = volumes.movedim(-1, -3)
        smooth = blur(slices, self.blur_width, ndim) / blur(slices.new_ones(slices.shape[-3:]), self.blur_width, ndim)
        return smooth.movedim(-3, -1) / typical(smooth, 3).clamp_min(1e-30)
