"""`Subspace`, `RigidMotion` and `Multiband`: closed forms, and the checks that every operator passes."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

from mrdyn import (
    FieldCorrectedNufft,
    Grid,
    InputError,
    Multiband,
    Proximity,
    RigidMotion,
    Subspace,
    reconstruct,
    spiral,
)
from tests.truth import direct_sum, error, phantom, positions, random_complex

GRID, VOLUME = Grid((10, 12), (0.2, 0.22)), Grid((6, 5, 7), (0.2, 0.2, 0.22))
TRAJECTORY = spiral(GRID, echo_time=0.005, max_slew=5, dwell_time=4e-5)
TRUTH = phantom(GRID, coils=3)
SAMPLES = len(TRAJECTORY.k)


def encoding(slices=None):
    maps = {name: TRUTH[name] for name in ("field_map", "coil_maps")}
    if slices:
        maps = {name: torch.stack([values.roll(3 * n, -1) for n in range(slices)]) for name, values in maps.items()}
    return FieldCorrectedNufft(GRID, TRAJECTORY, **maps, tolerance=1e-9)


def seeded(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


# For each: the operator as a function of its tensor, that tensor, and the shape of one input.
PARTS = {
    "subspace": (lambda basis: Subspace(GRID, basis), torch.complex(*seeded(2, 4, 2)), (2, *GRID.shape)),
    "real subspace": (lambda basis: encoding() @ Subspace(GRID, basis), seeded(4, 2), (2, *GRID.shape)),
    "motion": (lambda poses: encoding() @ RigidMotion(GRID, poses), 0.02 * seeded(3, 3), GRID.shape),
    "no motion": (lambda poses: RigidMotion(VOLUME, poses), torch.zeros(2, 6).double(), VOLUME.shape),
    "3D motion": (lambda poses: RigidMotion(VOLUME, poses), 0.02 * seeded(2, 6), VOLUME.shape),
    "multiband": (lambda phases: Multiband(encoding(2), phases), seeded(2, SAMPLES), (2, *GRID.shape)),
    "multiband subspace": (
        lambda basis: Multiband(encoding(2), seeded(2, SAMPLES)) @ Subspace(GRID, basis),
        seeded(2, 1),
        (1, *GRID.shape),
    ),
}


@pytest.mark.parametrize("part", PARTS)
def test_the_adjoint_belongs_to_the_forward_and_leading_axes_are_kept(device, part):
    make, tensor, shape = PARTS[part]
    operator, x = make(tensor).to(device), random_complex(2, *shape, device=device)
    y = torch.randn_like(operator(x))
    assert (
        error(torch.vdot(operator(x).flatten(), y.flatten()), torch.vdot(x.flatten(), operator.adjoint(y).flatten()))
        < 1e-8
    )
    assert error(operator(x)[1], operator(x[1])) < 1e-8
    assert operator(x.cfloat()).dtype == operator.adjoint(y.cfloat()).dtype == torch.complex64


@pytest.mark.parametrize("part", PARTS)
def test_a_solve_and_its_gradient_are_those_of_a_dense_solve_and_finite_differences(part):
    make, tensor, shape = PARTS[part]
    size, probe = math.prod(shape), random_complex(*shape)
    y = torch.randn_like(make(tensor)(probe))

    def dense(values):
        matrix = make(values)(torch.eye(size, dtype=torch.complex128).reshape(-1, *shape)).flatten(1).T
        return torch.linalg.solve(matrix.mH @ matrix + 0.3 * torch.eye(size), matrix.mH @ y.flatten()).reshape(shape)

    learned = torch.nn.Parameter(tensor.clone())
    found = reconstruct(make(learned), y, penalty=Proximity(0.3, 0 * probe), tolerance=1e-10, max_iterations=500).value
    assert error(found, dense(tensor)) < 1e-6
    (gradient,) = torch.autograd.grad((found * probe).real.sum(), learned)
    step = 1e-6 * torch.randn_like(tensor)
    change = ((dense(tensor + step) - dense(tensor - step)) * probe).real.sum() / 2
    assert error((gradient.conj() * step).real.sum(), change) < 1e-4


@pytest.mark.parametrize("grid", [Grid((48, 40), (0.24, 0.22)), Grid((41, 40, 36), (0.24, 0.22, 0.2))])
def test_a_moved_blob_is_the_blob_at_the_moved_positions(grid):
    ndim = grid.ndim
    translation, vector = torch.tensor([0.011, -0.007, 0.004]).double(), torch.tensor([0.2, -0.3, 0.35]).double()
    vector = vector * torch.tensor([ndim == 3, ndim == 3, 1])
    rotation = torch.from_numpy(Rotation.from_rotvec(vector).as_matrix())[:ndim, :ndim]

    def blob(r):
        scaled = (r - torch.tensor([0.02, -0.015, 0.01])[:ndim]) / torch.tensor([0.022, 0.016, 0.018])[:ndim]
        return torch.exp(-scaled.square().sum(-1) + 20j * r[..., 0])

    pose = torch.cat([translation[:ndim], vector[2:] if ndim == 2 else vector])
    moved = RigidMotion(grid, pose[None])(blob(positions(grid)))[0]
    assert error(moved, blob((positions(grid) - translation[:ndim]) @ rotation)) < 1e-4


def test_multiband_is_the_sum_of_its_slices_under_their_phases():
    A, phases, x = encoding(2), seeded(2, SAMPLES), random_complex(2, *GRID.shape)
    slices = [direct_sum(GRID, TRAJECTORY, x[n], A.coil_maps[n], field_map=A.field_map[n]) for n in range(2)]
    wanted = sum(kspace * torch.exp(1j * phase) for kspace, phase in zip(slices, phases))
    assert error(Multiband(A, phases)(x), wanted) < 1e-7
    assert error(Multiband(A, torch.exp(1j * phases))(x), wanted) < 1e-7


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Subspace(GRID, torch.ones(4)), r"\(frames, rank\)"),
        (lambda: Subspace(GRID, torch.ones(4, 2))(torch.ones(3, *GRID.shape)), "rank"),
        (lambda: RigidMotion(GRID, torch.zeros(2, 6)), r"\(frames, 3\)"),
        (lambda: RigidMotion(GRID, torch.tensor([[2.0, 0, 0]])), "not in mm"),
        (lambda: RigidMotion(GRID, torch.tensor([[0, 0, 3.0]])), "not in degrees"),
        (lambda: Multiband(encoding(2), torch.zeros(2, 5))(torch.ones(2, *GRID.shape)), "each slice and sample"),
        (lambda: Multiband(encoding(2), torch.zeros(2, SAMPLES))(torch.ones(GRID.shape)), "slices"),
    ],
)
def test_what_does_not_fit_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
