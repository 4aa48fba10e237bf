"""Further phase terms, against the direct sum in float64."""

import math

import numpy as np
import pytest
import scipy.io
import torch

from mrdyn import FieldCorrectedNufft, Grid, InputError, Roughness, Trajectory, reconstruct
from tests.truth import (
    camera_basis,
    difference_matrix,
    direct_matrix,
    error,
    make_case,
    phantom,
    positions,
    random_complex,
)


def case(name, device="cpu"):
    grid, trajectory, maps = make_case(name, device)
    u = positions(grid, device) / torch.tensor(grid.fov, device=device)
    basis = torch.stack([u[..., 0] * u[..., 1], u[..., 0] ** 2 - u[..., -1] ** 2, u[..., 1] ** 3, u[..., 0] * 0 + 1])
    progress = torch.linspace(0, 1, len(trajectory.k), dtype=torch.float64, device=device)[:, None]
    coefficients = progress * torch.sin(progress * torch.tensor([9.0, 23.0, 4.0, 15.0], device=device))
    return grid, trajectory, maps, {"phase_coefficients": coefficients, "phase_basis": basis}


def matrix_of(grid, k, times, phase_coefficients, phase_basis, **maps):
    factors = torch.exp(-2j * math.pi * (phase_coefficients @ phase_basis.flatten(1)))
    return (direct_matrix(grid, k, times, **maps) * factors).flatten(0, 1)


@pytest.mark.parametrize("name", ["in", "3d"])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 1e-2), (torch.complex64, 1e-3), (torch.complex128, 1e-6)]
)
def test_forward_adjoint_and_normal_meet_the_tolerance(device, name, dtype, tolerance):
    grid, trajectory, maps, terms = case(name, device)
    matrix = matrix_of(grid, trajectory.k, trajectory.times, **terms, **maps)
    A = FieldCorrectedNufft(grid, trajectory, **maps, **terms, tolerance=tolerance)
    x, y = random_complex(*grid.shape, device=device), random_complex(3, len(trajectory.k), device=device)
    assert error(A(x.to(dtype)).flatten(), matrix @ x.flatten()) < tolerance
    assert error(A.adjoint(y.to(dtype)).flatten(), matrix.mH @ y.flatten()) < tolerance
    assert error(A.normal(x.to(dtype)).flatten(), matrix.mH @ (matrix @ x.flatten())) < tolerance


def test_gradients_and_tangents_are_those_of_the_direct_sum(device):
    grid, trajectory, maps, terms = case("in", device)
    mask = maps.pop("mask")
    given = {"x": random_complex(2, *grid.shape, device=device), "k": trajectory.k, "times": trajectory.times}
    given |= maps | terms

    def ours(*values):
        named = dict(zip(given, values))
        x, path = named.pop("x"), Trajectory(named.pop("k"), named.pop("times"))
        return FieldCorrectedNufft(grid, path, **named, mask=mask, tolerance=1e-7).normal(x).flatten(1)

    def exact(*values):
        named = dict(zip(given, values))
        x, matrix = named.pop("x"), matrix_of(grid, **named, mask=mask)
        return x.flatten(1) @ (matrix.mH @ matrix).T

    leaves, probe = [part.requires_grad_() for part in given.values()], random_complex(2, grid.size, device=device)
    found, wanted = (torch.autograd.grad((f(*leaves) * probe).real.sum(), leaves) for f in (ours, exact))
    assert max(map(error, found, wanted)) < 1e-4
    leaves = tuple(part.detach() for part in leaves)
    tangents = (*map(torch.zeros_like, leaves[:-2]), *map(torch.randn_like, leaves[-2:]))
    assert error(torch.func.jvp(ours, leaves, tangents)[1], torch.func.jvp(exact, leaves, tangents)[1]) < 1e-4


def test_a_solve_with_terms_and_maps_for_each_frame_is_the_dense_one():
    grid, trajectory, maps, terms = case("out")
    fields = maps["field_map"] + torch.tensor([0.0, 30.0, -20.0])[:, None, None]
    coefficients = (terms["phase_coefficients"] * torch.tensor([1.0, 1.0, -0.5])[:, None, None]).requires_grad_()
    shared = {"coil_maps": maps["coil_maps"], "phase_basis": terms["phase_basis"]}
    A = FieldCorrectedNufft(
        grid, trajectory, field_map=fields, phase_coefficients=coefficients, **shared, tolerance=1e-7
    )
    y, roughness = random_complex(3, 3, len(trajectory.k)), difference_matrix(torch.ones(grid.shape, dtype=bool), 2)
    found = reconstruct(A, y, penalty=Roughness(0.5), tolerance=1e-9, max_iterations=500).value.flatten(1)
    wanted = []
    for field, own, kspace in zip(fields, coefficients, y):
        matrix = matrix_of(grid, trajectory.k, trajectory.times, own, field_map=field, **shared)
        hessian = matrix.mH @ matrix + 0.5 * roughness.mH @ roughness
        wanted.append(torch.linalg.solve(hessian, matrix.mH @ kspace.flatten()))
    assert error(found, torch.stack(wanted)) < 1e-5
    gradients = [
        torch.autograd.grad(part.abs().square().sum(), coefficients)[0] for part in (found, torch.stack(wanted))
    ]
    assert error(*gradients) < 1e-4


def test_measured_camera_coefficients_meet_the_tolerance_in_the_worst_voxels(public_data):
    measured = scipy.io.loadmat(public_data / "field-camera/spiral.mat")
    microseconds = measured["datatime"].ravel()
    columns = np.c_[measured["phs_spha"], measured["phs_conc"]].T
    rows = torch.tensor(np.stack([np.interp(50 + microseconds, np.arange(15000), part) for part in columns], 1))
    grid = Grid((128, 128), (0.194, 0.194))
    trajectory = Trajectory(rows[:, 1:3] / math.tau, torch.from_numpy(microseconds / 1e6))
    basis = camera_basis(*positions(grid).unbind(-1), torch.full(grid.shape, 0.03).double())
    basis[1:3] = 0
    field_map = phantom(grid)["field_map"]
    A = FieldCorrectedNufft(
        grid, trajectory, field_map=field_map, phase_coefficients=rows / math.tau, phase_basis=basis
    )
    voxels = torch.tensor([0, 127, 128 * 127, 128 * 128 - 1, int(field_map.argmax()), 8256, 5000])
    points = torch.zeros(len(voxels), grid.size, dtype=torch.complex64).scatter_(1, voxels[:, None], 1)
    angles = rows @ basis.flatten(1)[:, voxels] + rows[:, 1:3] @ positions(grid).flatten(0, 1)[voxels].T
    angles = angles + math.tau * trajectory.times[:, None] * field_map.flatten()[voxels]
    assert max(map(error, A(points.unflatten(1, grid.shape))[:, 0], torch.exp(-1j * angles.T) / 128)) < 1e-3


def test_terms_that_do_not_fit_are_refused():
    grid, trajectory, _, terms = case("in")
    coefficients, basis = terms.values()
    for given, message in (
        ({"phase_basis": None}, "both phase_coefficients and phase_basis"),
        ({"phase_basis": basis[0]}, r"\(terms, \*\(15, 12\)\)"),
        ({"phase_coefficients": coefficients.T}, "samples, terms"),
        ({"phase_coefficients": coefficients * math.nan}, "phase_coefficients"),
    ):
        with pytest.raises(InputError, match=message):
            FieldCorrectedNufft(grid, trajectory, **terms | given)
    with pytest.raises(InputError, match="no phase terms"):
        FieldCorrectedNufft(grid, trajectory, **terms, normal_form="dense").normal(random_complex(*grid.shape))
