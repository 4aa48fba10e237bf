"""Speed that can be counted without a clock: iterations, factorisations and the choice of form."""

import pytest

from mrdyn import FieldCorrectedNufft, Grid, Roughness, reconstruct, spiral
from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.normal.forms import choose_form
from mrdyn.physics.normal.hermitian import Hermitian
from mrdyn.physics.operator import model_of
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from tests.truth import phantom

GRID = Grid((32, 32), (0.24, 0.24))


def problem(direction="in", **options):
    truth = phantom(GRID)
    maps = {name: truth[name] for name in ("field_map", "coil_maps", "mask")}
    A = FieldCorrectedNufft(GRID, spiral(GRID, direction=direction, echo_time=0.03), **maps, **options)
    return A, A(truth["image"].cfloat())


@pytest.mark.parametrize("direction", ["in", "out"])
def test_the_circulant_saves_iterations_when_times_count_from_excitation(direction):
    A, y = problem(direction, normal_form="toeplitz")
    differences = Differences(2, 2, A.mask)
    plain = conjugate_gradient(
        lambda x: A.normal(x) + 0.02 * differences.normal(x), A.adjoint(y), 2, tolerance=1e-4, max_iterations=100
    )
    assert reconstruct(A, y, penalty=Roughness(0.02)).iterations < plain.iterations


@pytest.mark.parametrize(("weight", "delta", "factors"), [(0.005, 0.5, 1), (1.0, 0.001, 2)])
def test_only_a_strong_fair_penalty_is_factored_twice(monkeypatch, weight, delta, factors):
    (A, y), calls, factor = problem(normal_form="dense"), [], Hermitian.factor_
    monkeypatch.setattr(Hermitian, "factor_", lambda matrix: calls.append(1) or factor(matrix))
    assert reconstruct(A, y, penalty=Roughness(weight, potential="fair", delta=delta), tolerance=5e-4).converged
    assert len(calls) == factors


def test_much_work_repays_the_dense_form_if_it_fits():
    A, y = problem()
    (encoding,) = model_of(A, y).plan.encodings
    assert choose_form(encoding, 1, 1, "auto", 2**31) == "forward_adjoint"
    assert choose_form(encoding, 100, 10, "auto", 2**31) == "dense"
    assert choose_form(encoding, 100, 10, "auto", 2**20) != "dense"
