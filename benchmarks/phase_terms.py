"""A solve with a field camera's measured higher orders: the low-rank form against the direct sum."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.common import error, hardware, print_headings, print_row, public_data
from mrdyn import FieldCorrectedNufft, Grid, LinearOperator, Roughness, Solution, Trajectory, reconstruct
from mrdyn.io.raw.camera import Camera

GRID = Grid((128, 128), (0.194, 0.194))  # the spiral reaches 1.52 mm
HEIGHT = 0.03  # m of the slice above the isocentre
PENALTY = Roughness(0.003)
ACCURACY = 0.005  # of every timed image, against a tight solve with the direct sum
SOLVER_TOLERANCES = (1.2e-3, 6e-4, 3e-4)
OPERATOR_TOLERANCES = (1e-2, 3e-3, 1e-3)
VOXELS_AT_ONCE = 64  # the fastest block for the direct sum on a CPU, whose cache then holds the waves


class DirectSum(LinearOperator):
    """The model summed over the voxels in the mask. With `stored`, its matrix is made once and kept."""

    def __init__(self, operator: FieldCorrectedNufft, *, stored: bool) -> None:
        super().__init__(GRID)
        self.mask = operator.mask
        self.coil_maps = operator.coil_maps[:, self.mask] / math.sqrt(GRID.size)
        voxels = torch.cat([GRID.coordinates().movedim(-1, 0), operator.field_map[None], operator.phase_basis])
        self.voxels = (math.tau * voxels[:, self.mask].T).float().split(VOXELS_AT_ONCE)
        self.samples = torch.cat([operator.k, operator.times[:, None], operator.phase_coefficients], 1).float().T
        self.matrix = torch.cat(list(map(self.waves, self.voxels))) if stored else None

    def waves(self, voxels: Tensor) -> Tensor:
        angles = -voxels @ self.samples
        return torch.complex(angles.cos(), angles.sin())

    def forward(self, image: Tensor) -> Tensor:
        weighted = image[self.mask] * self.coil_maps
        if self.matrix is not None:
            return weighted @ self.matrix
        return sum(part @ self.waves(voxels) for part, voxels in zip(weighted.split(VOXELS_AT_ONCE, 1), self.voxels))

    def adjoint(self, kspace: Tensor) -> Tensor:
        blocks = map(self.waves, self.voxels) if self.matrix is None else [self.matrix]
        images = torch.cat([block @ kspace.mH for block in blocks]).mH
        return kspace.new_zeros(GRID.shape).masked_scatter(self.mask, (images * self.coil_maps.conj()).sum(0))

    def _support(self) -> Tensor:
        return self.mask


class PlainSum(DirectSum):
    """The same with torch's complex exponential, as one would first write it."""

    def waves(self, voxels: Tensor) -> Tensor:
        return torch.exp(-1j * (voxels @ self.samples))


def problem(data: Path) -> tuple[FieldCorrectedNufft, Tensor]:
    """The operator of the measured spiral on a measured slice with 16 coils, and that slice's image."""
    measured = scipy.io.loadmat(data / "field-camera/spiral.mat")
    microseconds = measured["datatime"].ravel()
    columns = np.c_[measured["phs_spha"], measured["phs_conc"]].T
    rows = np.stack([np.interp(50 + microseconds, np.arange(columns.shape[1]), column) for column in columns])
    camera = Camera(lambda *_: rows[None, None], np.eye(3), np.array([[0, 0, HEIGHT]]))
    coefficients, basis = camera.phase_terms(GRID, 0, [0])
    trajectory = Trajectory(torch.from_numpy(rows[1:3].T / math.tau), torch.from_numpy(microseconds / 1e6))

    def resized(name: str) -> Tensor:
        values = torch.from_numpy(np.load(data / "heads/slice_16_coils.npz")[name]).to(torch.complex64)
        parts = functional.pad(torch.view_as_real(values).movedim(-1, 0), (0, 0, 21, 21))
        parts = functional.interpolate(parts.reshape(2, -1, 166, 166), GRID.shape, mode="bilinear")
        return torch.complex(*parts).squeeze(0)

    image, coil_maps = resized("image"), resized("coil_maps")
    mask = image.abs() > 0.1 * image.abs().quantile(0.95)
    maps = {"field_map": resized("field_map").real.clamp(-300, 300), "coil_maps": coil_maps, "mask": mask}
    return FieldCorrectedNufft(GRID, trajectory, **maps, phase_coefficients=coefficients[0], phase_basis=basis), image


def timed(make: Callable[[], LinearOperator], kspace: Tensor, tolerance: float) -> tuple[Solution, float]:
    start = time.process_time()
    return reconstruct(make(), kspace, penalty=PENALTY, tolerance=tolerance), time.process_time() - start


def fastest(make: Callable[[], LinearOperator], kspace: Tensor, wanted: Tensor) -> tuple[float, Solution, float] | None:
    """The loosest solver tolerance that is accurate enough, with its solution and time."""
    for tolerance in SOLVER_TOLERANCES:
        solution, duration = timed(make, kspace, tolerance)
        if error(solution.value, wanted) < ACCURACY:
            return tolerance, solution, duration
    return None


def compare(name: str, operator: FieldCorrectedNufft, image: Tensor) -> None:
    exact = DirectSum(operator, stored=True)
    kspace = exact(image)
    wanted = reconstruct(exact, kspace, penalty=PENALTY, tolerance=3e-5).value
    without = operator.with_maps(phase_coefficients=None, phase_basis=None)
    errors = (f"{error(part(image), kspace):.2g}" for part in (operator, without))
    print("\n{}: the operator errs by {} at its default tolerance, and by {} without the terms".format(name, *errors))

    def ours(tolerance: float) -> FieldCorrectedNufft:
        maps = ("field_map", "coil_maps", "mask", "phase_coefficients", "phase_basis")
        given = {name: getattr(operator, name) for name in maps}
        return FieldCorrectedNufft(GRID, operator.trajectory, **given, tolerance=tolerance)

    low_rank = next(filter(None, (fastest(partial(ours, value), kspace, wanted) for value in OPERATOR_TOLERANCES)))
    tolerance, *stored = fastest(partial(DirectSum, operator, stored=True), kspace, wanted)
    rows = {
        "low-rank form": low_rank[1:],
        "direct sum, plainly written": timed(partial(PlainSum, operator, stored=False), kspace, tolerance),
        "direct sum, tuned": timed(partial(DirectSum, operator, stored=False), kspace, tolerance),
        "direct sum, matrix stored": stored,
    }
    print_headings(["Operator", "Iterations", "Image error", "CPU time (s)", "Over the low-rank form's"])
    for label, (solution, duration) in rows.items():
        print_row(label, int(solution.iterations), error(solution.value, wanted), duration, duration / low_rank[2])


def main() -> None:
    if (data := public_data()) is None:
        return
    operator, image = problem(data)
    print(f"{hardware(image.device)}; {int(operator.mask.sum())} voxels, {len(operator.k)} samples")
    compare("Camera terms alone", operator.with_maps(field_map=0 * operator.field_map), image)
    compare("With the measured field", operator, image)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    with torch.no_grad():
        main()
