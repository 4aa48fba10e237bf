"""What a competent user does for any library: compress the coils, and crop the grid to the mask."""

import bisect
import dataclasses
import math

import torch
from torch import Tensor

from benchmarks.common import error
from benchmarks.workloads import Problem
from mrdyn import Grid, reconstruct

_TOLERANCES = (1e-3, 3e-5)  # of the operator and the solver, so that nearly all of the error is the compression's


class Reduction:
    """A problem in fewer coils and on a smaller grid, and the ways there and back.

    Attributes:
        problem: the smaller one. Its model is the larger one's, but for the scale that the grid's size gives it.
    """

    def __init__(self, problem: Problem, coils: int, *, crop: bool = True) -> None:
        samples = problem.kspace[0]
        self._basis = torch.linalg.eigh((samples @ samples.mH).cdouble()).eigenvectors[:, -coils:].to(samples)
        self._grid = grid = problem.grid
        inside = problem.mask.nonzero()
        ends = zip(inside.amin(0).tolist(), inside.amax(0).tolist(), grid.shape)
        self._box = tuple(_even_range(*each) if crop else slice(0, each[2]) for each in ends)
        shape = tuple(part.stop - part.start for part in self._box)
        voxels = [part.start + size // 2 - whole // 2 for part, size, whole in zip(self._box, shape, grid.shape)]
        offset = problem.trajectory.k.new_tensor(voxels) * problem.trajectory.k.new_tensor(grid.voxel_size)
        self._shift = torch.exp(2j * math.pi * (problem.trajectory.k @ offset)).to(samples)
        maps = self.cropped(problem.coil_maps).flatten(-grid.ndim)
        self.problem = dataclasses.replace(
            problem,
            grid=Grid(shape, tuple(size * step for size, step in zip(shape, grid.voxel_size))),
            field_maps=self.cropped(problem.field_maps),
            coil_maps=(self._basis.mH @ maps.to(samples)).unflatten(-1, shape),
            mask=self.cropped(problem.mask),
            kspace=self.compressed(problem.kspace),
        )

    def cropped(self, image: Tensor) -> Tensor:
        """An image on the smaller grid."""
        return image[(..., *self._box)].contiguous()

    def padded(self, image: Tensor) -> Tensor:
        """An image on the whole grid."""
        whole = image.new_zeros(*image.shape[: -self._grid.ndim], *self._grid.shape)
        whole[(..., *self._box)] = image
        return whole

    def compressed(self, kspace: Tensor) -> Tensor:
        """K-space in the virtual coils, about the centre of the smaller grid."""
        return self._basis.mH @ kspace * self._shift

    def expanded(self, kspace: Tensor) -> Tensor:
        """K-space in the real coils."""
        return self._basis @ (kspace * self._shift.conj())


def fewest_coils(problem: Problem, exact: Tensor, allowed: float) -> int:
    """The fewest virtual coils under which the first frame's minimiser stays within `allowed` of `exact`."""
    problem, penalty = problem.frames([0]), problem.penalty()

    def suffice(coils: int) -> bool:
        fewer = Reduction(problem, coils, crop=False).problem
        operator = fewer.operator(tolerance=_TOLERANCES[0])
        solution = reconstruct(operator, fewer.kspace, penalty=penalty, tolerance=_TOLERANCES[1])
        return error(solution.value[0], exact) <= allowed

    return bisect.bisect_left(range(problem.kspace.shape[-2]), True, lo=1, key=suffice)


def _even_range(first: int, last: int, size: int) -> slice:
    """Some peers take only even sizes."""
    length = min(size, 2 * math.ceil((last + 1 - first) / 2))
    start = min(first, size - length)
    return slice(start, start + length)
