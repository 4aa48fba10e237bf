"""The operator and the solver under torch.func, forward mode and torch.compile."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from mrdyn import FieldCorrectedNufft, InputError, Penalty, Roughness, Trajectory, reconstruct
from tests.truth import direct_matrix, error, make_case, random_complex

NAMES = ("image", "field_map", "r2star", "coil_maps", "k", "times")
SCALES = {"times": 1e-3}


def pair(case, name, method="forward"):
    """The operator and the direct sum as functions of one tensor, and that tensor."""
    grid, trajectory, maps = make_case(case)
    shape = (3, len(trajectory.times)) if method == "adjoint" else grid.shape
    values = maps | {"image": random_complex(*shape), "k": trajectory.k, "times": trajectory.times}

    def ours(value):
        given = values | {name: value}
        image, path = given.pop("image"), Trajectory(given.pop("k"), given.pop("times"))
        return getattr(FieldCorrectedNufft(grid, path, **given, tolerance=1e-9), method)(image)

    def exact(value):
        given = values | {name: value}
        image = given.pop("image").flatten()
        matrix = direct_matrix(grid, **given).flatten(0, 1)
        if method == "forward":
            return (matrix @ image).reshape(3, -1)
        return (matrix.mH @ (matrix @ image if method == "normal" else image)).reshape(grid.shape)

    return ours, exact, values[name]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("case", "method"), [("in", "forward"), ("3d", "adjoint"), ("out", "normal")])
def test_forward_derivatives_match_the_direct_sum(case, method, name):
    ours, exact, value = pair(case, name, method)
    tangent = torch.randn_like(value)
    expected = func.jvp(exact, (value,), (tangent,))[1]
    assert error(func.jvp(ours, (value,), (tangent,))[1], expected) < 1e-7
    with forward_ad.dual_level():
        assert error(forward_ad.unpack_dual(ours(forward_ad.make_dual(value, tangent))).tangent, expected) < 1e-7


@pytest.mark.parametrize("name", NAMES)
def test_gradients_for_each_example_and_second_derivatives_match_the_direct_sum(name):
    *functions, value = pair("out", name)
    steps = torch.randn(2, *value.shape, dtype=value.dtype) * SCALES.get(name, 1)
    ours, exact = (func.grad(lambda v, f=f: (f(v) - 1).abs().square().sum()) for f in functions)
    assert error(func.vmap(ours)(value + steps), torch.stack([exact(value + step) for step in steps])) < 1e-6
    expected = func.jvp(exact, (value,), (steps[0],))[1]
    assert error(func.jvp(ours, (value,), (steps[0],))[1], expected) < 1e-6
    assert error(func.vjp(ours, value)[1](steps[0])[0], expected) < 1e-6


def test_vmap_puts_its_axis_before_those_of_the_maps():
    grid, trajectory, maps = make_case("in")
    fields = torch.stack([maps["field_map"], maps["field_map"] / 2])
    A, images = FieldCorrectedNufft(grid, trajectory, field_map=fields, tolerance=1e-9), random_complex(2, *grid.shape)
    assert error(func.vmap(A, in_dims=2)(images.movedim(0, 2)), torch.stack([A(image) for image in images])) < 1e-9


def solver(name):
    grid, trajectory, maps = make_case("out")
    kspace = random_complex(3, len(trajectory.times))
    values = maps | {"kspace": kspace, "weight": torch.tensor(0.5).double(), "own": torch.tensor(0.2).double()}
    values["sample_weights"] = torch.rand(len(trajectory.times)).double() + 0.5

    def solve(value):
        given = values | {name: value}
        own, kspace, weights = given.pop("own"), given.pop("kspace"), given.pop("sample_weights")
        penalty = Roughness(given.pop("weight"), potential="fair", delta=0.5)
        if name == "own":
            penalty += Penalty(value=lambda x: own * (x.real**2 + x.imag**2 + 0.1).sqrt())
        A = FieldCorrectedNufft(grid, trajectory, **given, tolerance=1e-10)
        return reconstruct(A, kspace, penalty=penalty, tolerance=1e-10, sample_weights=weights).value

    return solve, values[name]


@pytest.mark.parametrize("name", ["kspace", "field_map", "coil_maps", "weight", "own", "sample_weights"])
def test_a_solve_under_jvp_and_grad_matches_finite_differences(name):
    solve, value = solver(name)
    tangent = torch.randn_like(value)
    expected = (solve(value + 1e-4 * tangent) - solve(value - 1e-4 * tangent)) / 2e-4
    assert error(func.jvp(solve, (value,), (tangent,))[1], expected) < 1e-4
    with forward_ad.dual_level(), torch.no_grad():
        assert error(forward_ad.unpack_dual(solve(forward_ad.make_dual(value, tangent))).tangent, expected) < 1e-4
    gradient = func.grad(lambda v: solve(v).real.sum())(value)
    assert error((gradient.conj() * tangent).real.sum(), expected.real.sum()) < 1e-3


def test_jacobians_of_a_solve_agree_and_what_is_not_supported_raises():
    solve, weight = solver("weight")
    backward, forward = (jacobian(lambda w: solve(w).real[5, 5:7])(weight) for jacobian in (func.jacrev, func.jacfwd))
    assert error(backward, forward) < 1e-6
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        func.grad(func.grad(lambda w: solve(w).real.sum()))(weight)
    with pytest.raises(InputError, match="leading axis"):
        func.vmap(solve)(weight.repeat(2))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler's own look at its inputs
def test_the_compiler_sees_the_code_around_the_physics_and_none_of_it():
    grid, trajectory, maps = make_case("in")
    A, graphs = FieldCorrectedNufft(grid, trajectory, **maps), []

    def step(parts):
        kspace = A(torch.view_as_complex(parts.tanh()))
        return reconstruct(A.with_maps(r2star=None), kspace, penalty=Roughness(0.1)).value.real.sin().sum()

    parts = torch.randn(*grid.shape, 2, requires_grad=True)
    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    assert error(*(torch.autograd.grad(function(parts), parts)[0] for function in (compiled, step))) < 1e-4
    assert 1 <= len(graphs) <= 3
