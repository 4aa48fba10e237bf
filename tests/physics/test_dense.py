"""Matrices in strips, and how few of them frames with smooth offsets share."""

import pytest
import torch

from mrdyn import FieldCorrectedNufft, Grid, spiral
from mrdyn.physics.finite_differences import Curvature, Differences
from mrdyn.physics.memory import large_empty
from mrdyn.physics.normal.hermitian import Hermitian, cholesky_inverse
from mrdyn.physics.normal.preconditioners import add_curvature
from mrdyn.physics.operator import model_of
from tests.truth import difference_matrix, direct_matrix, error, phantom, positions, random_complex


@pytest.mark.parametrize("height", [1, 7, 10, 30, 64])
@pytest.mark.parametrize("is_real", [False, True])
def test_strips_multiply_and_solve_like_the_whole_matrices(height, is_real):
    roots, rows = (part.real if is_real else part for part in (random_complex(2, 30, 60), random_complex(2, 3, 30)))
    whole = roots @ roots.mH
    assert error(Hermitian.of(whole, height).whole(), whole) < 1e-14
    assert error(Hermitian.of(whole, height).times(rows), rows @ whole.mT) < 1e-14
    solve = cholesky_inverse(lambda: Hermitian.of(whole, height), 0)
    assert error(solve(rows), torch.linalg.solve(whole, rows.mT).mT) < 5e-4


def test_only_the_indefinite_matrix_is_shifted_far():
    whole = torch.eye(6).repeat(2, 1, 1)
    whole[1, 0, 5] = whole[1, 5, 0] = 1.1
    found = cholesky_inverse(lambda: Hermitian.of(whole, 4), 1e-3)(torch.eye(6).repeat(2, 1, 1))
    assert error(found[0], torch.eye(6)) < 2e-3
    assert torch.linalg.eigvalsh(found[1]).min() > 0


@pytest.mark.parametrize("order", [1, 2])
def test_a_penalty_lands_in_its_places(order):
    mask = torch.rand(7, 6) < 0.8
    voxels, differences = mask.flatten().nonzero()[:, 0], Differences(order, 2, mask)
    matrices, weights = Hermitian.of(0 * random_complex(2, len(voxels), len(voxels)), 5), torch.tensor([1.0, 3.0])
    add_curvature(matrices, voxels, Curvature(differences, [weights[:, None, None] * v for v in differences.valid]))
    rows = difference_matrix(mask, order)[:, voxels]
    assert error(matrices.whole(), weights[:, None, None] * (rows.mH @ rows)) < 1e-12


def test_a_large_array_is_like_any_other():
    values = large_empty(torch.zeros(1, dtype=torch.complex64), 3, 2**20).fill_(1j)
    assert (values.shape, values.dtype, values.data_ptr() % 64) == ((3, 2**20), torch.complex64, 0)
    assert values.sum() == 3j * 2**20


@pytest.mark.parametrize("kind", ["smooth", "outlier", "rough", "decay"])
@pytest.mark.parametrize("undersampling", [1, 3])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_frames_share_few_matrices_within_the_tolerance(kind, undersampling, tolerance):
    grid = Grid((20, 20), (0.24, 0.24))
    path = spiral(grid, echo_time=0.03, direction="in", max_slew=2, dwell_time=2e-5, undersampling=undersampling)
    truth, amounts = phantom(grid), torch.tensor([-1.0, 0.2, 1.0]).double()[:, None, None]
    offsets = 20 * positions(grid)[..., 1] + 8 * torch.randn(grid.shape) * (kind == "rough")
    offsets[7, 12] -= 40 * (kind == "outlier")
    offsets += 30  # a drift of the whole, beside which the outlier is the smallest
    maps = {
        "field_map": truth["field_map"] + amounts * offsets,
        "r2star": truth["r2star"] + amounts * 10 * (kind == "decay"),
    }
    shared = {name: truth[name] for name in ("coil_maps", "mask")}
    A = FieldCorrectedNufft(grid, path, **maps, **shared, tolerance=tolerance, normal_form="dense")
    for image in (truth["image"], random_complex(*grid.shape)):
        for found, *rates in zip(A.normal(image), *maps.values()):
            matrix = direct_matrix(grid, path.k, path.times, *rates, **shared).flatten(0, 1)
            assert error(found.flatten(), matrix.mH @ (matrix @ image.flatten())) < tolerance
    if kind == "smooth":
        assert model_of(A, image).plan.normals(())[0].terms <= (2 if tolerance > 1e-3 else 3)
