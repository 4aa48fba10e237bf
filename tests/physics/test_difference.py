import math

import pytest

from mrdyn import FieldCorrectedNufft, SignalDifference
from tests.truth import direct_matrix, direct_sum, error, make_case, random_complex


@pytest.mark.parametrize("case", ["out", "3d"])
@pytest.mark.parametrize("form", ["forward_adjoint", "toeplitz", "dense"])
def test_matches_the_jacobian_of_the_direct_sum(device, case, form):
    grid, trajectory, maps = make_case(case, device)
    x, change = random_complex(2, *grid.shape, device=device)
    y = random_complex(3, len(trajectory.k), device=device)
    D = SignalDifference(FieldCorrectedNufft(grid, trajectory, **maps, normal_form=form, tolerance=1e-5), x)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps) * x.flatten() * -trajectory.times[:, None]
    matrix = matrix.flatten(0, 1)
    assert error(D(change).flatten(), matrix @ change.flatten()) < 1e-5
    assert error(D.adjoint(y).flatten(), matrix.mH @ y.flatten()) < 1e-5
    assert error(D.normal(change).flatten(), matrix.mH @ matrix @ change.flatten()) < 1e-5


def test_linearisation_error_falls_as_the_square_of_the_step():
    grid, trajectory, maps = make_case("out")
    x, direction = random_complex(2, *grid.shape)
    D = SignalDifference(FieldCorrectedNufft(grid, trajectory, **maps, tolerance=1e-8), x)
    misses = []
    for step in (2.0, 1.0, 0.5):
        change = step * direction
        moved = {"r2star": maps["r2star"] + change.real, "field_map": maps["field_map"] + change.imag / (2 * math.pi)}
        exact = direct_sum(grid, trajectory, x, **maps | moved) - direct_sum(grid, trajectory, x, **maps)
        misses.append(float((D(change) - exact).norm()))
    assert [misses[0] / misses[1], misses[1] / misses[2]] == pytest.approx([4, 4], rel=0.02)
