"""A user's forward model, alone or composed with ours, is solved as written. The truth is a dense float64 solve."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn

import mrdyn
from mrdyn import FieldCorrectedNufft, Grid, InputError, LinearOperator, Proximity, Roughness, reconstruct, spiral
from tests.other_device import OTHER, OtherDevice
from tests.truth import difference_matrix, direct_matrix, error, phantom, random_complex

GRID = Grid((10, 12), (0.2, 0.24))
TRAJECTORY = spiral(GRID, echo_time=0.005, max_slew=5, dwell_time=4e-5)
TRUTH = phantom(GRID, coils=3)
MAPS = {name: TRUTH[name] for name in ("field_map", "coil_maps")}
MATRIX = direct_matrix(GRID, TRAJECTORY.k, TRAJECTORY.times, **MAPS).flatten(0, 1)
ROUGHNESS = difference_matrix(torch.ones(GRID.shape, dtype=torch.bool), 2)
TIGHT = {"tolerance": 1e-9, "max_iterations": 1000}


def encoding(kind=FieldCorrectedNufft, **options):
    return kind(GRID, TRAJECTORY, **MAPS | {"tolerance": 1e-7} | options)


def shifted(image, offset):
    frequency = torch.fft.fftfreq(image.shape[-1], dtype=offset.dtype, device=offset.device)
    return torch.fft.ifft(torch.fft.fft(image) * torch.exp(-2j * math.pi * frequency * offset))


class Shift(LinearOperator):
    def __init__(self, offset):
        super().__init__(GRID)
        self.offset = nn.Parameter(torch.tensor(offset, dtype=torch.float64))

    def forward(self, image):
        return shifted(image, self.offset)


class ShiftWithAdjoint(Shift):
    def adjoint(self, values):
        return shifted(values, -self.offset.detach())


class Function(LinearOperator):
    def __init__(self, function, **options):
        super().__init__(GRID, **options)
        self.function = function

    def forward(self, image):
        return self.function(image)


def matrix_of(function, shape=GRID.shape):
    columns = torch.eye(math.prod(shape), dtype=torch.complex128).reshape(-1, *shape)
    return torch.stack([function(column).flatten() for column in columns], 1)


def dense_solve(matrix, kspace, weight, weights=1):
    copies = matrix.shape[1] // GRID.size
    penalty = torch.block_diag(*[ROUGHNESS.mH @ ROUGHNESS] * copies)
    weighted = matrix.mH * (weights * torch.ones(kspace.shape)).flatten()
    return torch.linalg.solve(weighted @ matrix + weight * penalty, weighted @ kspace.flatten())


def noisy(operator, image=TRUTH["image"]):
    kspace = operator(image).detach()
    return kspace + 0.05 * random_complex(*kspace.shape)


def subclassed(offset):
    class Moved(FieldCorrectedNufft):
        def forward(self, image):
            return super().forward(shifted(image, self.offset))

    operator = encoding(Moved)
    operator.offset = offset
    return operator


def wrapped(offset):
    class Plain(nn.Module):
        grid = GRID

        def __init__(self):
            super().__init__()
            self.encoding, self.offset = encoding(), offset

        def forward(self, image):
            return self.encoding(shifted(image, self.offset))

    return Plain()


def holding(kind, offset):
    operator = kind(0.0)
    operator.offset = offset
    return operator


WAYS = {
    "product": lambda offset: encoding() @ holding(Shift, offset),
    "dense": lambda offset: encoding(normal_form="dense") @ holding(Shift, offset),
    "given adjoint": lambda offset: encoding(normal_form="toeplitz") @ holding(ShiftWithAdjoint, offset),
    "closure": lambda offset: encoding() @ Function(lambda image: shifted(image, offset)),
    "shared parameter": lambda offset: (
        encoding() @ Function(lambda image: shifted(image, -offset)) @ holding(Shift, offset) @ holding(Shift, offset)
    ),
    "subclass": subclassed,
    "plain module": wrapped,
    "algebra": lambda offset: 0.5 * (3 * encoding() - encoding()) @ holding(Shift, offset).H.H,
    "adjoint": lambda offset: encoding() @ Function(lambda image: shifted(image, -offset)).H,
}


@pytest.mark.parametrize("way", WAYS)
def test_the_image_and_the_gradient_by_a_parameter_are_those_of_a_dense_solve(way):
    offset, probe = nn.Parameter(torch.tensor(1.3, dtype=torch.float64)), random_complex(*GRID.shape)
    operator = WAYS[way](offset)
    kspace = noisy(encoding() @ Shift(1.0)).requires_grad_()
    solution = reconstruct(operator, kspace, penalty=Roughness(0.05), **TIGHT)
    expected = dense_solve(MATRIX @ matrix_of(lambda image: shifted(image, offset)), kspace, 0.05)
    assert solution.converged and error(solution.value.flatten(), expected) < 1e-5
    found, wanted = (
        torch.autograd.grad((image.flatten() * probe.flatten()).real.sum(), (offset, kspace))
        for image in (solution.value, expected)
    )
    assert max(map(error, found, wanted)) < 1e-5


def test_gradients_reach_the_outer_maps_a_learned_factor_and_the_weights():
    field_map, factor = MAPS["field_map"].clone().requires_grad_(), torch.tensor(0.7 + 0.4j).cdouble().requires_grad_()
    weights, shift = torch.rand(len(TRAJECTORY.k)).double().requires_grad_(), Shift(0.6)
    kspace = noisy(encoding())
    operator = factor * encoding(field_map=field_map) @ shift
    found = reconstruct(operator, kspace, penalty=Roughness(0.05), sample_weights=weights, **TIGHT).value
    matrix = direct_matrix(GRID, TRAJECTORY.k, TRAJECTORY.times, field_map, None, MAPS["coil_maps"]).flatten(0, 1)
    expected = dense_solve(factor * matrix @ matrix_of(shift), kspace, 0.05, weights)
    inputs = field_map, factor, weights, shift.offset
    gradients = [torch.autograd.grad(image.imag.square().sum(), inputs) for image in (found, expected)]
    assert error(found.flatten(), expected) < 1e-5 and max(map(error, *gradients)) < 1e-4


def test_torch_func_and_forward_mode_pass_through_the_solve():
    kspace, shift, point = noisy(encoding()), Shift(0.0), torch.tensor(0.4, dtype=torch.float64)

    class Solve(nn.Module):
        def __init__(self):
            super().__init__()
            self.operator = encoding() @ shift

        def forward(self):
            return reconstruct(self.operator, kspace, penalty=Roughness(0.05), **TIGHT).value.imag.square().sum()

    def loss(offset):
        return torch.func.functional_call(Solve(), {"operator.inner.offset": offset}, ())

    slope = (loss(point + 1e-4) - loss(point - 1e-4)) / 2e-4
    assert error(torch.func.grad(loss)(point), slope) < 1e-4
    assert error(torch.func.jvp(loss, (point,), (torch.ones_like(point),))[1], slope) < 1e-4


@pytest.mark.parametrize("declares", [True, False])
def test_a_temporal_basis_is_one_problem_whether_or_not_it_says_so(declares):
    basis = random_complex(4, 3)

    class Subspace(LinearOperator):
        def forward(self, coefficients):
            return torch.einsum("tk,...kxy->...txy", basis, coefficients)

    class Undeclared(Subspace):
        def adjoint(self, frames):
            return torch.einsum("tk,...txy->...kxy", basis.conj(), frames)

    operator = encoding() @ (Subspace(GRID, coupled_axes=1) if declares else Undeclared(GRID))
    kspace = noisy(operator, random_complex(2, 3, *GRID.shape))
    solution = reconstruct(operator, kspace, penalty=Roughness(0.05), **TIGHT)
    assert solution.converged.all() and solution.converged.shape == ((2,) if declares else (2, 3))
    for found, data in zip(solution.value, kspace):
        assert error(found.flatten(), dense_solve(torch.kron(basis, MATRIX.contiguous()), data, 0.05)) < 1e-5


def test_one_image_serves_several_shots_and_frames_stay_separate_problems():
    phases = random_complex(3, *GRID.shape).sgn()
    operator = encoding() @ Function(lambda image: image[..., None, :, :] * phases)
    kspace = noisy(operator, torch.stack([TRUTH["image"], 1e-6 * TRUTH["image"]]))
    kspace[1] *= 1e-6
    solution = reconstruct(operator, kspace, penalty=Roughness(0.05), tolerance=1e-7, max_iterations=500)
    matrix = torch.cat([MATRIX * phase.flatten() for phase in phases])
    for found, data in zip(solution.value, kspace):
        assert error(found.flatten(), dense_solve(matrix, data, 0.05)) < 1e-5


def test_an_operator_that_is_linear_only_over_the_reals():
    operator, kspace = encoding() @ Function(lambda image: image.real), noisy(encoding())
    found = reconstruct(operator, kspace, penalty=Proximity(0.1, torch.zeros(GRID.shape)), **TIGHT).value
    expected = torch.linalg.solve((MATRIX.mH @ MATRIX).real + 0.1 * torch.eye(120), (MATRIX.mH @ kspace.flatten()).real)
    assert error(found.flatten(), expected) < 1e-5


PENALTIES = {
    "none": lambda: None,
    "fair": lambda: Roughness(0.05, potential="fair", delta=0.2),
    "sweep": lambda: Roughness(torch.tensor([0.05, 0.5])[:, None]),
    "tv": lambda: mrdyn.TotalVariation(0.01, delta=0.05),
    "temporal": lambda: mrdyn.TemporalSmoothness(0.3) + Roughness(0.05),
    "low rank": lambda: mrdyn.LowRank(0.3) + Roughness(0.05),
    "value": lambda: mrdyn.Penalty(value=lambda images: 0.05 * (images.abs().square() + 0.1).sqrt()),
    "proximal": lambda: mrdyn.Penalty(proximal=lambda images, step: images / (1 + 0.1 * step)),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("is_product", [True, False])
def test_every_penalty_gives_what_the_same_model_gives_as_our_operator(name, is_product):
    """A smooth gain is another set of coil maps, and both keep the mask."""
    gain = 1.5 * torch.exp(0.1 * random_complex(*GRID.shape))
    masked = encoding(mask=TRUTH["mask"])

    class Gained(FieldCorrectedNufft):
        def forward(self, image):
            return super().forward(image * gain)

    operator = masked @ Function(lambda image: image * gain) if is_product else encoding(Gained, mask=TRUTH["mask"])
    kspace = noisy(operator, TRUTH["image"].expand(3, -1, -1))
    found, expected = (
        reconstruct(model, kspace, penalty=PENALTIES[name](), tolerance=1e-6, max_iterations=2000)
        for model in (operator, masked.with_maps(coil_maps=MAPS["coil_maps"] * gain))
    )
    assert found.converged.all() and error(found.value, expected.value) < 1e-3


@pytest.mark.parametrize("form", ["dense", "toeplitz", "forward_adjoint"])
def test_the_outer_factor_keeps_its_form_and_its_preconditioner(form):
    grid = Grid((24, 24), (0.24, 0.24))
    truth = phantom(grid)
    maps = {name: truth[name] for name in ("field_map", "coil_maps")}
    A = FieldCorrectedNufft(grid, spiral(grid, echo_time=0.03), **maps, normal_form=form)
    roll = Function(lambda image: image.roll(1, -1))
    roll.grid, kspace = grid, A(truth["image"].cfloat())
    alone, composed = (reconstruct(model, kspace, penalty=Roughness(0.02)) for model in (A, A @ roll))
    assert alone.normal_form == composed.normal_form == form
    assert composed.converged and composed.iterations <= alone.iterations + 6


def test_a_shift_moves_voxels_into_the_mask_so_none_is_left_out():
    masked = encoding(mask=TRUTH["mask"]) @ Shift(2.0)
    kspace = noisy(masked)
    expected = dense_solve(MATRIX * TRUTH["mask"].flatten() @ matrix_of(Shift(2.0)), kspace, 0.05)
    assert error(reconstruct(masked, kspace, penalty=Roughness(0.05), **TIGHT).value.flatten(), expected) < 1e-5


def test_the_unrolled_network_and_its_gradient_follow_the_operator():
    network, shift = mrdyn.UnrolledNetwork(denoiser=nn.Identity(), stages=2, **TIGHT).double(), Shift(2.0)
    kspace = noisy(encoding())
    found = network(kspace, encoding() @ shift)
    assert error(found, network(kspace, encoding()).roll(-2, -1)) < 1e-5
    (gradient,) = torch.autograd.grad(found.real[3:6].sum() + found.imag[:, 4].sum(), shift.offset)
    ahead, behind = (network(kspace, encoding() @ Shift(2 + step)) for step in (1e-4, -1e-4))
    assert error(gradient, (ahead - behind).imag[:, 4].sum() / 2e-4) < 1e-4


def test_with_maps_keeps_the_subclass_and_leaves_the_original():
    operator = subclassed(nn.Parameter(torch.tensor(1.0, dtype=torch.float64)))
    operator.field_map = nn.Parameter(operator.field_map)
    other = operator.with_maps(field_map=torch.zeros(GRID.shape))
    assert type(other) is type(operator) and other.offset is operator.offset
    assert error(other(TRUTH["image"]), encoding(field_map=None)(TRUTH["image"].roll(1, -1))) < 1e-6
    assert isinstance(operator.field_map, nn.Parameter) and [name for name, _ in other.named_parameters()] == ["offset"]


def test_a_hook_that_changes_the_model_is_not_bypassed():
    operator, kspace = encoding(), noisy(encoding())
    expected = reconstruct(operator, kspace, penalty=Roughness(0.05), **TIGHT).value
    watching = operator.register_forward_hook(lambda *_: None)
    assert error(reconstruct(operator, kspace, penalty=Roughness(0.05), **TIGHT).value, expected) < 1e-5
    watching.remove()
    operator.register_forward_pre_hook(lambda _, images: images[0].roll(1, -1))
    with pytest.raises(InputError, match="does not belong to its forward"):
        reconstruct(operator, kspace)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_and_copies_leave_the_result_alone(mode):
    operator, kspace = encoding() @ Shift(0.7), noisy(encoding())
    expected = reconstruct(operator, kspace, penalty=Roughness(0.05)).value
    with mode():
        for model in (operator, pickle.loads(pickle.dumps(operator)), subclassed(torch.tensor(0.7).double())):
            assert error(reconstruct(model, kspace.clone(), penalty=Roughness(0.05)).value, expected) < 2e-3


def test_no_two_devices_meet():
    operator, kspace = (2 * encoding(tolerance=1e-4) @ Shift(0.7)).float(), noisy(encoding()).cfloat()
    expected = reconstruct(copy.deepcopy(operator), kspace, penalty=Roughness(0.05)).value
    with torch.no_grad(), OtherDevice():
        found = reconstruct(operator.to(OTHER), kspace.to(OTHER), penalty=Roughness(0.05)).value.cpu()
    assert error(found, expected) < 2e-3


def test_a_forward_that_works_in_place_harms_no_solve():
    kspace = noisy(encoding())
    found, expected = (
        reconstruct(encoding() @ Function(function), kspace, penalty=Roughness(0.05), **TIGHT).value
        for function in (lambda image: image.mul_(2), lambda image: image * 2)
    )
    assert error(found, expected) < 1e-6


def with_methods(**methods):
    return type("Mine", (Shift,), methods)(0.7)


MISTAKES = {
    "sign": (lambda: with_methods(adjoint=lambda self, y: shifted(y, self.offset)), "adjoint of Mine does not belong"),
    "scale": (lambda: with_methods(adjoint=lambda self, y: 1.02 * shifted(y, -self.offset)), "differ by 2.0%"),
    "shape": (lambda: with_methods(adjoint=lambda self, y: y[1:]), "returns shape"),
    "normal": (lambda: with_methods(normal=lambda self, x: 2 * x), "normal method of Mine"),
    "offset": (lambda: Function(lambda x: x + 1), "not linear"),
    "magnitude": (lambda: Function(lambda x: x.abs()), "not linear"),
    "detached": (lambda: Function(lambda x: x.detach()), "Autograd cannot follow"),
    "nan": (lambda: Function(lambda x: x / 0), "NaN"),
    "no forward": (lambda: LinearOperator(GRID), "no forward method"),
    "no grid": (nn.Identity, "subclass LinearOperator"),
    "other size": (lambda: Function(lambda x: x[..., :5]), "No input that ends in"),
    "any length": (lambda: Function(lambda x: x.sum(-3), coupled_axes=1), "whatever the length"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_mistakes_are_named(name):
    make, message = MISTAKES[name]
    with pytest.raises(InputError, match=message):
        reconstruct(encoding() @ make(), noisy(encoding()))


def test_an_input_that_could_have_two_shapes_is_not_guessed():
    phases = random_complex(3, *GRID.shape)
    kspace = noisy(encoding(), phases)
    with pytest.raises(InputError, match="could have either shape"):
        reconstruct(encoding() @ Function(lambda image: image * phases), kspace)
    solution = reconstruct(encoding() @ Function(lambda image: image * phases, coupled_axes=1), kspace)
    assert solution.value.shape == phases.shape


def test_an_operator_that_changes_before_the_backward_pass_is_caught():
    kspace, images = noisy(encoding()).requires_grad_(), []
    for step in (1, 2):
        operator = encoding() @ Function(lambda image: image.roll(step, -1))  # noqa: B023
        images.append(reconstruct(operator, kspace, penalty=Roughness(0.05)).value)
    with pytest.raises(InputError, match="answers otherwise"):
        images[0].abs().sum().backward()


def test_tracking_refuses_a_changed_model_and_takes_an_unchanged_one():
    moved, unmoved = (subclassed(torch.tensor(offset, dtype=torch.float64)) for offset in (1.0, 0.0))
    kspace = unmoved(TRUTH["image"].expand(2, -1, -1))
    assert mrdyn.track(unmoved, TRUTH["image"], kspace).converged.all()
    for call in (
        lambda: mrdyn.track(moved, TRUTH["image"], kspace),
        lambda: mrdyn.SignalDifference(moved, kspace[0, :1, :120].view(10, 12)),
    ):
        with pytest.raises(InputError, match="Moved changes that model"):
            call()


def test_the_signal_difference_is_solved_for_the_change_of_rates():
    operator = mrdyn.SignalDifference(encoding(), TRUTH["image"] + 0.2)
    kspace = noisy(operator, random_complex(*GRID.shape))
    times = TRAJECTORY.times.repeat(3)[:, None]
    expected = dense_solve(-times * MATRIX * (TRUTH["image"] + 0.2).flatten(), kspace, 1e-5)
    solution = reconstruct(operator, kspace, penalty=Roughness(1e-5), **TIGHT)
    assert solution.normal_form == "own" and error(solution.value.flatten(), expected) < 1e-5


def test_a_step_on_kspace_is_solved_as_written():
    keep = torch.arange(TRAJECTORY.times.shape[-1]) % 3 / 2
    operator = Function(lambda kspace: kspace * keep) @ encoding()
    kspace = noisy(operator)
    expected = dense_solve(MATRIX * keep.repeat(3)[:, None], kspace, 0.1)
    assert error(reconstruct(operator, kspace, penalty=Roughness(0.1), **TIGHT).value.flatten(), expected) < 1e-4


def test_a_basis_in_another_precision_is_named_and_not_taken_for_rank_one():
    basis = random_complex(5, 3).to(torch.complex128)
    subspace = Function(lambda image: torch.einsum("tr,...rxy->...txy", basis, image), coupled_axes=1)
    with pytest.raises(InputError, match="fails on torch.complex64 input"):
        reconstruct(encoding() @ subspace, random_complex(5, 3, MATRIX.shape[0] // 3).to(torch.complex64))


def test_an_offset_far_below_the_probes_is_refused():
    with pytest.raises(InputError, match="not linear"):
        reconstruct(Function(lambda image: image + 1e-6), TRUTH["image"])


def test_a_subclass_that_broadcasts_over_shots_is_not_given_an_image_for_each():
    class Shots(FieldCorrectedNufft):
        def forward(self, image):
            return super().forward(image * torch.ones(3, *GRID.shape))

    with pytest.raises(InputError, match="either shape"):
        reconstruct(encoding(Shots), noisy(encoding(Shots)))


def test_an_operator_may_keep_a_tensor_that_it_makes():
    class Remembering(Shift):
        def forward(self, image):
            self.last = image.detach()
            return super().forward(image)

    kspace, gradients = noisy(encoding()), []
    for shift in Remembering(0.3), Shift(0.3):
        image = reconstruct(encoding() @ shift, kspace, penalty=Roughness(0.1), **TIGHT).value
        gradients += torch.autograd.grad(image.abs().sum(), shift.offset)
    assert error(*gradients) < 1e-9


def test_with_maps_replaces_a_parametrised_map_in_the_copy_alone():
    operator = encoding(field_map=nn.Parameter(torch.zeros(GRID.shape)))
    nn.utils.parametrize.register_parametrization(operator, "field_map", nn.Tanh())
    assert error(operator.with_maps(field_map=MAPS["field_map"])(TRUTH["image"]), encoding()(TRUTH["image"])) < 1e-9
    assert not operator.field_map.any()


def test_a_subclass_may_call_its_height_h():
    operator = encoding()
    operator.H = 10
    assert operator.H == 10
