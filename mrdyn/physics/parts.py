"""Parts for forward models: a temporal subspace, rigid motion, and slices that are acquired together."""

import math

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_trailing
from mrdyn.physics.linear_operator import LinearOperator, as_operator
from mrdyn.physics.precision import as_complex, full_precision
from mrdyn.sampling.grid import Grid, per_frame


class Subspace(LinearOperator):
    """x[t] = Σ_k basis[t, k] c[k]: coefficient images `(..., rank, *grid.shape)` to `(..., frames, *grid.shape)`.

    Args:
        grid: of the images.
        basis: `(frames, rank)`, real or complex; it may be an `nn.Parameter`.

    Attributes:
        basis: as given.
    """

    basis: Tensor

    @public
    def __init__(self, grid: Grid, basis: Tensor) -> None:
        super().__init__(grid, coupled_axes=1)
        if basis.ndim != 2 or not basis.numel():
            raise InputError(f"basis has shape {tuple(basis.shape)}; give it as (frames, rank).")
        require_finite("basis", basis)
        self._hold("basis", basis)

    @public
    def forward(self, coefficients: Tensor) -> Tensor:
        """The frames."""
        require_trailing("The coefficients", coefficients, (self.basis.shape[1], *self.grid.shape), "rank, the grid")
        return self._mixed(self.basis, coefficients)

    @public
    def adjoint(self, frames: Tensor) -> Tensor:
        """The frames' inner products with the basis."""
        require_trailing("The series", frames, (len(self.basis), *self.grid.shape), "frames, the grid")
        return self._mixed(self.basis.mH, frames)

    @full_precision()
    def _mixed(self, matrix: Tensor, images: Tensor) -> Tensor:
        images = as_complex(images)
        return (matrix.to(images) @ images.flatten(-self.grid.ndim)).unflatten(-1, self.grid.shape)


class RigidMotion(LinearOperator):
    """One image, `(..., *grid.shape)`, to a moved copy for each frame or shot, `(..., frames, *grid.shape)`.

    What lay at r moves to R r + t, where r is that of `Grid.coordinates`. A rotation is three shears, each a shift by
    FFT. So the map is unitary, loses no resolution, and wraps round what leaves the field of view.

    Args:
        grid: of the image.
        poses: in 2D `(frames, 3)`, t in m and the angle from axis 0 towards axis 1 in radians; in 3D `(frames, 6)`, t
            and the rotation vector, along the image's axes. They may be an `nn.Parameter`.

    Attributes:
        poses: as given.
    """

    poses: Tensor

    @public
    def __init__(self, grid: Grid, poses: Tensor) -> None:
        super().__init__(grid)
        columns = 3 * (grid.ndim - 1)
        if poses.ndim != 2 or poses.shape[1] != columns or not len(poses) or not poses.is_floating_point():
            raise InputError(
                f"poses has shape {tuple(poses.shape)} and type {poses.dtype}; on a {grid.ndim}D grid give real "
                f"numbers as (frames, {columns}), the translation in m and then the rotation in radians."
            )
        require_finite("poses", poses)
        self._hold("poses", poses)
        self._require_modest()

    @public
    def forward(self, image: Tensor) -> Tensor:
        """The moved copies."""
        require_trailing("The image", image, self.grid.shape, "the grid")
        images = as_complex(image).unsqueeze(-self.grid.ndim - 1)
        for axis, distances in self._shears(images):
            images = self._shifted(images, axis, distances)
        return images

    @public
    def adjoint(self, copies: Tensor) -> Tensor:
        """The sum of the copies, each moved back."""
        require_trailing("The copies", copies, (len(self.poses), *self.grid.shape), "frames, the grid")
        images = as_complex(copies)
        for axis, distances in reversed(self._shears(images)):
            images = self._shifted(images, axis, -distances)
        return images.sum(-self.grid.ndim - 1)

    def _require_modest(self) -> None:
        """A pose in mm or degrees would otherwise wrap round the field of view, and still give an image."""
        translations, rotations = self.poses.detach().split([self.grid.ndim, 2 * self.grid.ndim - 3], 1)
        if (translations.abs() > translations.new_tensor(self.grid.fov) / 2).any():
            raise InputError("A translation in poses exceeds half the field of view; give it in m, not in mm.")
        if (rotations.norm(dim=1) > math.pi / 4 + 1e-6).any():
            raise InputError(
                "A rotation in poses exceeds 45°, where shears fold the image; give it in radians, not in degrees, "
                "or turn the trajectory instead."
            )

    def _shears(self, like: Tensor) -> list[tuple[int, Tensor]]:
        """The steps of the motion, in order: an axis, and how far each line along it moves, in m."""
        self._require_modest()
        ndim = self.grid.ndim
        poses = self.poses.to(like.device, like.real.dtype)
        # The position along each axis, with that axis alone longer than 1.
        positions = [
            per_frame((torch.arange(size, device=poses.device, dtype=poses.dtype) - size // 2) * step, ndim - 1 - axis)
            for axis, (size, step) in enumerate(zip(self.grid.shape, self.grid.voxel_size))
        ]
        turns = {(0, 1): poses[:, 2]} if ndim == 2 else _euler_angles(poses[:, 3:])
        shears = []
        for (first, second), angles in turns.items():
            along_first = first, per_frame(-torch.tan(angles / 2), ndim) * positions[second]
            shears += [along_first, (second, per_frame(angles.sin(), ndim) * positions[first]), along_first]
        return shears + [(axis, per_frame(poses[:, axis], ndim)) for axis in range(ndim)]

    def _shifted(self, images: Tensor, axis: int, distances: Tensor) -> Tensor:
        size, step, dim = self.grid.shape[axis], self.grid.voxel_size[axis], axis - self.grid.ndim
        frequencies = torch.fft.fftfreq(size, step, device=distances.device, dtype=distances.dtype)
        angles = -math.tau * per_frame(frequencies, -dim - 1) * distances
        return torch.fft.ifft(torch.fft.fft(images, dim=dim) * torch.complex(angles.cos(), angles.sin()), dim=dim)


@full_precision()
def _euler_angles(vectors: Tensor) -> dict[tuple[int, int], Tensor]:
    """Rotation vectors, `(frames, 3)`, as turns about x, then y, then z. Each key is the plane of a turn."""
    eye = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    matrices = torch.linalg.matrix_exp(torch.linalg.cross(eye[None], vectors[:, None]))
    return {
        (1, 2): torch.atan2(matrices[:, 2, 1], matrices[:, 2, 2]),
        (2, 0): -torch.asin(matrices[:, 2, 0]),
        (0, 1): torch.atan2(matrices[:, 1, 0], matrices[:, 0, 0]),
    }


class Multiband(LinearOperator):
    """y[c, m] = Σ_s exp(i phases[s, m]) (A x)[s, c, m]: the sum of slices that are acquired together.

    Images are `(..., slices, *grid.shape)` and k-space is `(..., coils, samples)`.

    Args:
        operator: A. The last leading axis of its maps is that of the slices.
        phases: `(slices, samples)` in radians, as CAIPI's blips give them; they may be an `nn.Parameter`. Complex
            values are taken for the factors exp(i phase) themselves. Further leading axes broadcast with the images'.

    Attributes:
        operator: as given.
        phases: as given.
    """

    phases: Tensor
    _is_encoding = True

    @public
    def __init__(self, operator: LinearOperator, phases: Tensor) -> None:
        operator = as_operator(operator)
        if operator.coupled_axes:
            raise InputError("Multiband needs an operator on single slices; compose as Multiband(A, phases) @ B.")
        super().__init__(operator.grid, coupled_axes=1)
        if phases.ndim < 2 or not phases.numel():
            raise InputError(f"phases has shape {tuple(phases.shape)}; give it as (slices, samples).")
        require_finite("phases", phases)
        self.operator = operator
        self._hold("phases", phases)

    @public
    def forward(self, images: Tensor) -> Tensor:
        """The slices' summed k-space."""
        require_trailing("The images", images, (self.phases.shape[-2], *self.grid.shape), "slices, the grid")
        kspace = self.operator(images)
        return (kspace * self._factors(kspace)).sum(-3)

    @public
    def adjoint(self, kspace: Tensor) -> Tensor:
        """An image for each slice."""
        kspace = as_complex(kspace).unsqueeze(-3)
        return self.operator.adjoint(kspace * self._factors(kspace).conj())

    def _factors(self, kspace: Tensor) -> Tensor:
        """`(..., slices, 1, samples)`, to multiply `kspace` by."""
        if kspace.shape[-1] != self.phases.shape[-1]:
            raise InputError(
                f"phases has shape {tuple(self.phases.shape)} and k-space has {kspace.shape[-1]} samples; "
                "give a phase for each slice and sample."
            )
        factors = self.phases if self.phases.is_complex() else torch.exp(1j * self.phases)
        return factors.to(kspace).unsqueeze(-2)
