"""Sums of penalties, a user's own, those across frames, and sample weights, against dense algebra and autograd."""

import pytest
import torch
from torch import func

from mrdyn import (
    FieldCorrectedNufft,
    Grid,
    InputError,
    LowRank,
    Penalty,
    Proximity,
    Roughness,
    TemporalSmoothness,
    TotalVariation,
    UnrolledNetwork,
    reconstruct,
    spiral,
)
from tests.truth import difference_matrix, direct_matrix, error, random_complex

GRID = Grid((8, 8), (0.24, 0.24))
PATH = spiral(GRID, dwell_time=8e-6)
EXACT = {"tolerance": 1e-9, "max_iterations": 3000}


def problem(frames=4):
    coil_maps, mask = random_complex(2, 8, 8), torch.ones(8, 8, dtype=torch.bool)
    mask[0, :2] = False
    A = FieldCorrectedNufft(GRID, PATH, coil_maps=coil_maps, mask=mask, tolerance=1e-11, normal_form="dense")
    matrix = direct_matrix(GRID, PATH.k, PATH.times, coil_maps=coil_maps, mask=mask).flatten(0, 1)
    return A, A(random_complex(8, 8) + 0.3 * random_complex(frames, 8, 8)), matrix


def data_gradient(matrix, x, y):
    return ((x.flatten(1) @ matrix.T - y.flatten(1)) @ matrix.conj()).reshape(x.shape)


@pytest.mark.parametrize("shape", [(), (2,), (4, 1)])
def test_sample_weights_and_a_sum_of_quadratics_give_the_closed_form(shape):
    (A, y, matrix), target = problem(), random_complex(8, 8)
    weights = torch.rand(*shape, len(PATH.times)).double().mul(3).floor()
    found = reconstruct(A, y, penalty=Roughness(0.1) + Proximity(0.2, target), sample_weights=weights, **EXACT)
    rough, rows = difference_matrix(A.mask, 2), weights.expand(y.shape).flatten(1)
    hessians = matrix.mH @ (rows[:, :, None] * matrix) + 0.1 * rough.mH @ rough + 0.2 * torch.eye(64)
    right = (rows * y.flatten(1)) @ matrix.conj() + 0.2 * (target * A.mask).flatten()
    assert error(found.value.flatten(1), torch.linalg.solve(hessians, right)) < 1e-6


def fair(size, delta):
    return delta**2 * (size / delta - torch.log1p(size / delta))


def total_variation(x, mask):
    parts = [x.diff(dim=-2) * (mask[1:] & mask[:-1]), x.diff(dim=-1) * (mask[:, 1:] & mask[:, :-1])]
    square = sum(torch.nn.functional.pad(p.abs() ** 2, pad) for p, pad in zip(parts, ((0, 0, 0, 1), (0, 1))))
    return fair((square + 1e-30).sqrt(), 0.05) / 0.05


PHASE, MAP = (
    torch.randn(4, 8, 8, generator=torch.Generator().manual_seed(0)).double(),
    torch.linspace(1, 2, 64).view(8, 8),
)
SMOOTH = {
    "tv": (lambda w: TotalVariation(w * MAP, delta=0.05), lambda x, mask: MAP * total_variation(x, mask)),
    "time": (lambda w: TemporalSmoothness(w * MAP), lambda x, _: MAP * x.diff(dim=0).abs() ** 2 / 2),
    "time, fair": (
        lambda w: TemporalSmoothness(w, order=2, delta=0.1, phase=PHASE),
        lambda x, _: fair((x * torch.exp(-1j * PHASE)).diff(n=2, dim=0).abs(), 0.1),
    ),
    "own": (
        lambda w: Penalty(value=lambda x: w * ((x - x.mean(0)).abs().square() + 0.01).sqrt()),
        lambda x, _: ((x - x.mean(0)).abs().square() + 0.01).sqrt(),
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_penalty_is_minimised(name):
    (A, y, matrix), (make, value) = problem(), SMOOTH[name]
    found = reconstruct(A, y, penalty=make(0.3) + Proximity(0.05, torch.zeros(8, 8)), **EXACT)
    x = found.value
    gradient = data_gradient(matrix, x, y) + 0.05 * x + 0.3 * func.grad(lambda x: value(x, A.mask).sum())(x)
    assert found.converged.tolist() == [True] * 4
    assert (gradient * A.mask).abs().max() < 1e-6
    assert not x[:, ~A.mask].any()


def shrink(weight):
    return lambda x, step: x.sgn() * (x.abs() - weight * step).clamp_min(0)


def lower_rank(weight):
    def step(x, size):
        left, singular, right = torch.linalg.svd(x.flatten(1), full_matrices=False)
        return (left * (singular - weight * size).clamp_min(0) @ right).reshape(x.shape)

    return step


@pytest.mark.parametrize(
    ("penalty", "step"), [(Penalty(proximal=shrink(0.5)), shrink(0.5)), (LowRank(3.0), lower_rank(3.0))]
)
def test_a_proximal_penalty_ends_at_the_fixed_point_of_proximal_descent(penalty, step):
    A, y, matrix = problem()
    found = reconstruct(A, y, penalty=penalty + Proximity(0.05, torch.zeros(8, 8)), **EXACT)
    x = found.value
    assert found.converged.all()
    assert error(step(x - data_gradient(matrix, x, y) - 0.05 * x, 1.0), x) < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        *(make for make, _ in SMOOTH.values()),
        lambda w: LowRank(10 * w, phase=PHASE * w / 10) + Penalty(proximal=shrink(w / 3)),
        lambda w: Penalty(proximal=lambda x, step: (x + w * x.roll(1, -1)) / 1.5),  # its Jacobian is not symmetric
    ],
)
def test_derivatives_through_each_kind_match_finite_differences(make):
    (A, y, _), probe, weight = problem(), random_complex(4, 8, 8), torch.tensor(0.3).double()
    change = torch.randn_like(y)

    def loss(w):
        penalty = make(w) + Proximity(0.3, torch.zeros(8, 8))
        return (reconstruct(A, y + (w - 0.3) * change, penalty=penalty, **EXACT).value * probe).real.sum()

    expected, leaf = (loss(weight + 1e-4) - loss(weight - 1e-4)) / 2e-4, weight.clone().requires_grad_()
    assert error(torch.autograd.grad(loss(leaf), leaf)[0], expected) < 1e-3
    assert error(func.jvp(loss, (weight,), (torch.ones_like(weight),))[1], expected) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"penalty": Penalty()}, "either value= or proximal="),
        (lambda: {"penalty": Penalty(value=lambda x: x.sum())}, "real tensor"),
        (lambda: {"penalty": Penalty(value=lambda x: x.abs().square().sum().sqrt())}, "not finite"),
        (lambda: {"penalty": Penalty(proximal=lambda x, step: x[0])}, "images' shape"),
        (lambda: {"penalty": Penalty(proximal=lambda x, step: x / x.abs())}, "NaN"),
        (lambda: {"penalty": TemporalSmoothness(1.0, order=2)}, "3 or more frames"),
        (lambda: {"sample_weights": -torch.ones(1)}, "from 0 up"),
        (lambda: {"sample_weights": torch.ones(7)}, "does not broadcast"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(*problem(2)[:2], **options())


def test_own_penalties_work_in_inference_mode():
    A, y, _ = problem()
    penalty = SMOOTH["own"][0](0.3) + LowRank(1.0)
    with torch.inference_mode():
        found = reconstruct(A, y, penalty=penalty).value
    assert error(found, reconstruct(A, y, penalty=penalty).value) < 1e-6


def shrunk(x, step, strength=0.3):
    return x / (1 + step * strength)


@pytest.mark.parametrize("kind", ["value", "proximal"])
def test_a_function_that_changes_before_the_backward_pass_is_refused(kind):
    (A, y, _), strength = problem(), 0.05
    functions = {"value": lambda x: strength * x.abs().square(), "proximal": lambda x, step: shrunk(x, step, strength)}
    images = reconstruct(A, y.requires_grad_(), penalty=Penalty(**{kind: functions[kind]}), max_iterations=999).value
    strength = 1.0
    with pytest.raises(InputError, match="answers otherwise"):
        images.abs().sum().backward()


def test_a_function_that_autograd_cannot_see_through_is_refused():
    A, y, _ = problem()
    with pytest.raises(InputError, match="would be ignored"):
        reconstruct(A, y, penalty=Penalty(value=lambda x: x.detach().abs().square()))
    assert reconstruct(
        A, y, penalty=Roughness(0.1) + Penalty(value=lambda x: (x.real - 99).relu() ** 2)
    ).converged.all()
    frozen = Penalty(proximal=torch.no_grad()(shrunk))
    images = reconstruct(A, y.requires_grad_(), penalty=frozen, max_iterations=999).value
    with pytest.raises(InputError, match="no derivative of a proximal step"):
        images.abs().sum().backward()


def test_a_proximal_step_may_work_in_place_and_penalties_add_by_sum():
    A, y, _ = problem()
    found = reconstruct(A, y, penalty=Penalty(proximal=lambda x, step: x.div_(1 + 0.3 * step)), **EXACT)
    expected = reconstruct(A, y, penalty=sum(Proximity(w, torch.zeros(8, 8)) for w in (0.1, 0.2)), **EXACT)
    assert error(found.value, expected.value) < 1e-6


def test_admm_leaves_its_first_guess_when_there_is_no_data():
    A, y, _ = problem()
    found = reconstruct(A, 0 * y, penalty=LowRank(100.0), initial=random_complex(4, 8, 8), max_iterations=999)
    assert found.value.norm() < 1e-2


def test_axes_that_the_images_do_not_have_are_refused():
    A, y, _ = problem()
    with pytest.raises(InputError, match="more leading axes"):
        reconstruct(A, y, penalty=TemporalSmoothness(0.1, phase=torch.zeros(2, 4, 8, 8)))
    for shape in ((3, 8, 8), (2, 4, 8, 8)):
        with pytest.raises(InputError, match="initial"):
            reconstruct(A, y, initial=random_complex(*shape))
    with pytest.warns(UserWarning, match="fits both"):
        reconstruct(A, y[0].expand(8, 8, -1, -1), penalty=Roughness(MAP))


def test_total_variation_gives_its_value():
    x, mask = random_complex(2, 8, 8), problem()[0].mask
    expected = 0.3 * total_variation(x, mask).sum((1, 2))
    torch.testing.assert_close(TotalVariation(0.3, delta=0.05)(x, GRID, mask=mask), expected)


def test_the_scale_of_sample_weights_leaves_an_unrolled_network_alone():
    (A, y, _), network = problem(), UnrolledNetwork(stages=1, tolerance=1e-8)
    with torch.no_grad():
        assert error(network(y, A, sample_weights=torch.full(y.shape[-1:], 1e-3)), network(y, A)) < 1e-4
