import pytest
import torch

from mrdyn import FieldCorrectedNufft, Grid, InputError, Proximity, Roughness, reconstruct, spiral
from tests.truth import difference_matrix, direct_matrix, direct_sum, error, make_case, phantom, random_complex

FORMS = ["forward_adjoint", "toeplitz", "dense"]


def exact_minimiser(matrix, y, mask, order, weight, delta=None, steps=150):
    """Dense solves, reweighted for Fair; autograd differentiates through all of them."""
    C = difference_matrix(mask, order)
    gram, outside = matrix.mH @ matrix, torch.diag((~mask).flatten().double())
    x = torch.linalg.solve(gram + weight * C.mH @ C + outside, matrix.mH @ y.flatten())
    for _ in range(0 if delta is None else steps):
        damping = 1 / (1 + (C @ x).abs() / delta)
        x = torch.linalg.solve(gram + weight * C.mH @ (damping[:, None] * C) + outside, matrix.mH @ y.flatten())
    return x.reshape(mask.shape)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("case", "order", "delta"), [("in", 2, None), ("out", 1, 0.3), ("3d", 2, 0.3)])
def test_finds_the_exact_minimiser(device, form, case, order, delta):
    grid, trajectory, maps = make_case(case, device)
    y = random_complex(3, len(trajectory.k), device=device)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    A = FieldCorrectedNufft(grid, trajectory, **maps, tolerance=1e-4, normal_form=form)
    penalty = Roughness(0.1, order=order, potential="fair" if delta else "quadratic", delta=delta)
    solution = reconstruct(A, y.cfloat(), penalty=penalty, tolerance=1e-5)
    assert solution.converged
    assert error(solution.value, exact_minimiser(matrix, y, maps["mask"], order, 0.1, delta, 40)) < 1e-3


@pytest.mark.parametrize("potential", ["quadratic", "fair"])
def test_every_gradient_matches_differentiating_the_exact_solve(device, potential):
    grid, trajectory, maps = make_case("in", device)
    mask, y = maps.pop("mask"), random_complex(3, len(trajectory.k), device=device)
    weight = torch.tensor(0.1, dtype=torch.float64, device=device)
    delta = torch.tensor(0.3, dtype=torch.float64, device=device) if potential == "fair" else None
    leaves = [y, trajectory.k, trajectory.times, *maps.values(), weight, delta]
    leaves = [leaf.requires_grad_() for leaf in leaves if leaf is not None]
    A = FieldCorrectedNufft(grid, trajectory, **maps, mask=mask, tolerance=1e-7)
    penalty = Roughness(weight, potential=potential, delta=delta)
    ours = reconstruct(A, y, penalty=penalty, tolerance=1e-8).value
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps, mask=mask).flatten(0, 1)
    exact = exact_minimiser(matrix, y, mask, 2, weight, delta, 40)
    probe = random_complex(*grid.shape, device=device)
    gradients = [torch.autograd.grad((x - probe).abs().square().sum(), leaves) for x in (ours, exact)]
    for gradient, expected in zip(*gradients):
        assert error(gradient, expected) < 1e-4


def test_proximity_and_its_gradients(device):
    grid, trajectory, maps = make_case("out", device)
    y, target = (
        random_complex(3, len(trajectory.k), device=device),
        random_complex(*grid.shape, device=device),
    )
    leaves = [target.requires_grad_(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)]
    A = FieldCorrectedNufft(grid, trajectory, **maps, tolerance=1e-7)
    ours = reconstruct(A, y, penalty=Proximity(leaves[1], target), tolerance=1e-8).value.flatten()
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    hessian = matrix.mH @ matrix + leaves[1] * torch.eye(grid.size, device=device)
    exact = torch.linalg.solve(hessian, matrix.mH @ y.flatten() + leaves[1] * (target * maps["mask"]).flatten())
    assert error(ours, exact) < 1e-5
    for gradient, expected in zip(*(torch.autograd.grad(x.imag.square().sum(), leaves) for x in (ours, exact))):
        assert error(gradient, expected) < 1e-4


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("potential", ["quadratic", "fair"])
def test_frames_are_solved_on_their_own_at_any_scale(device, form, potential):
    grid, trajectory, maps = make_case("in", device)
    scales = torch.tensor([1.0, 1e-12, 1e12, 0.0], device=device)
    fields = maps["field_map"] + 4 * torch.randn(4, *grid.shape).to(device)
    y = random_complex(4, 3, len(trajectory.k), device=device).cfloat()
    A = FieldCorrectedNufft(grid, trajectory, **maps | {"field_map": fields}, normal_form=form, tolerance=1e-4)

    def penalty(delta):
        return Roughness(0.1, potential=potential, delta=delta if potential == "fair" else None)

    together = reconstruct(A, y * scales[:, None, None], penalty=penalty(scales.clamp_min(1e-20)), tolerance=1e-5)
    assert together.converged.tolist() == [True] * 4
    assert not together.value[3].any()
    assert together.iterations[3] == 0
    for frame in range(3):
        alone = reconstruct(A.with_maps(field_map=fields[frame]), y[frame], penalty=penalty(1.0), tolerance=1e-5)
        assert error(together.value[frame] / scales[frame], alone.value) < 1e-3


def test_a_solve_cut_short_says_so():
    grid, trajectory, maps = make_case("in")
    A = FieldCorrectedNufft(grid, trajectory, **maps, normal_form="toeplitz")
    y = random_complex(3, len(trajectory.k))
    solution = reconstruct(A, y, max_iterations=3)
    assert not solution.converged
    assert solution.iterations == 3
    assert float(solution.residual) == pytest.approx(error(A.normal(solution.value), A.adjoint(y)))


def test_penalty_value_is_the_documented_sum():
    grid, _, maps = make_case("3d")
    x = random_complex(*grid.shape)
    d = (difference_matrix(maps["mask"], 2) @ x.flatten()).abs()
    assert float(Roughness(3.0)(x, grid, mask=maps["mask"])) == pytest.approx(float(3 * d.square().sum() / 2))
    fair = Roughness(3.0, potential="fair", delta=0.5)(x, grid, mask=maps["mask"])
    assert float(fair) == pytest.approx(float(3 * 0.25 * (d / 0.5 - torch.log(1 + d / 0.5)).sum()))


def test_bad_input_names_its_cause():
    grid, trajectory, _ = make_case("in")
    with pytest.raises(InputError, match="NaN"):
        reconstruct(FieldCorrectedNufft(grid, trajectory), torch.full((1, len(trajectory.k)), torch.nan))
    with pytest.raises(InputError, match="delta goes with"):
        Roughness(1.0, potential="fair")
    with pytest.raises(InputError, match="at least zero"):
        Roughness(-1.0)


@pytest.mark.parametrize(("weight", "tolerance"), [(0.0, 1e-3), (1e-4, 1e-3), (4e-3, 1e-2)])
def test_the_automatic_form_survives_an_underdetermined_problem(weight, tolerance):
    """There the approximation makes the fast forms indefinite, and forward then adjoint must take over."""
    grid = Grid((32, 32), (0.2, 0.2))
    truth, trajectory = phantom(grid), spiral(grid, undersampling=2, max_slew=30, dwell_time=2e-5)
    y, errors = direct_sum(grid, trajectory, truth["image"], field_map=truth["field_map"]).cfloat(), []
    for form in ("auto", "forward_adjoint"):
        A = FieldCorrectedNufft(grid, trajectory, field_map=truth["field_map"], tolerance=tolerance, normal_form=form)
        errors.append(error(reconstruct(A, y, penalty=Roughness(weight)).value, truth["image"]))
    assert errors[0] < 1.05 * errors[1]
