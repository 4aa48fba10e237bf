"""Readouts that need no NUFFT, against the direct sum; and the virtual coils of a solve."""

import math
from functools import partial

import pytest
import torch

from benchmarks.device_speeds import measured
from mrdyn import FieldCorrectedNufft, Grid, Roughness, Trajectory, reconstruct, spiral
from mrdyn.physics.normal.cartesian import is_plain_cartesian
from mrdyn.physics.nufft.stacks import StackedNufft
from mrdyn.physics.operator import model_of
from mrdyn.sampling.lines import echo_planar
from tests.truth import direct_matrix, error, make_case, phantom, random_complex


def check(grid, trajectory, maps, tolerance, dtype, **options):
    A = FieldCorrectedNufft(grid, trajectory, **maps, **options, tolerance=tolerance)
    x, y = random_complex(2, *grid.shape).to(dtype), random_complex(2, 3, len(trajectory.k)).to(dtype)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    assert error(A(x).flatten(1), x.flatten(1).cdouble() @ matrix.T) < tolerance
    assert error(A.adjoint(y).flatten(1), y.flatten(1).cdouble() @ matrix.conj()) < tolerance
    return model_of(A, y).plan.encodings[0], y


@pytest.mark.parametrize(("tolerance", "dtype"), [(1e-3, torch.complex64), (1e-8, torch.complex128)])
@pytest.mark.parametrize("axis", [0, 1])
def test_epi_with_ramps_and_a_delay_is_exact_line_by_line(axis, tolerance, dtype):
    grid, _, maps = make_case("in")
    train = echo_planar(Grid(grid.shape[:: 1 - 2 * axis], grid.fov[:: 1 - 2 * axis]), 0.03, 2e-3, 1)
    along, across = train.k.unbind(1)
    polarity = along.reshape(-1, grid.shape[axis]).diff()[:, 0].sign().repeat_interleave(grid.shape[axis])
    k = torch.stack([25 * torch.sin(along / 25) + polarity, across], 1)
    encoding, y = check(grid, Trajectory(k.flip(1) if axis else k, train.times), maps, tolerance, dtype)
    assert encoding._takes_lines(y[None])


def test_lines_whose_clocks_differ_take_the_nufft():
    grid, _, maps = make_case("in")
    train = echo_planar(grid, 0.03, 2e-3, 1)
    times = train.times + 1e-5 * torch.rand(len(train.times))
    assert check(grid, Trajectory(train.k, times), maps, 1e-3, torch.complex64)[0].sampler.lines is None


def test_samples_on_the_grid_take_a_plain_fft():
    grid, trajectory, maps = make_case("3d")
    k = (trajectory.k * torch.tensor(grid.fov).double()).round() / torch.tensor(grid.fov, dtype=torch.float64)
    encoding = check(grid, Trajectory(k, trajectory.times), maps, 1e-6, torch.complex128)[0]
    assert encoding.sampler.backend_for(encoding.box, 1) == "fft"


def stack_of_spirals(grid, axis, turn=0.0):
    """Two shots in each of five planes, which come in no order and lie off the grid."""
    others = [other for other in range(3) if other != axis]
    path = spiral(Grid([grid.shape[a] for a in others], [grid.fov[a] for a in others]), shots=2, dwell_time=4e-5)
    parts = []
    for k, times in zip(path.k.chunk(2), path.times.chunk(2)):
        for height in (0.3, -2.0, 1.0, -0.9, 2.2):
            turned = torch.view_as_complex(k.contiguous()) * complex(math.cos(turn * height), math.sin(turn * height))
            columns = [turned.real, turned.imag]
            columns.insert(axis, torch.full_like(times, height / grid.fov[axis]))
            parts.append(Trajectory(torch.stack(columns, 1), times + 0.001 * abs(height)))
    return Trajectory.concatenate(parts)


@pytest.mark.parametrize(("tolerance", "dtype"), [(1e-3, torch.complex64), (1e-8, torch.complex128)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_stack_of_spirals_needs_a_nufft_only_in_its_planes(axis, tolerance, dtype):
    grid, _, maps = make_case("3d")
    encoding = check(grid, stack_of_spirals(grid, axis), maps, tolerance, dtype)[0]
    assert isinstance(encoding.nufft(encoding.box, 1), StackedNufft)


@pytest.mark.parametrize("form", ["toeplitz", "dense"])
def test_the_normal_forms_of_a_stack_are_those_of_the_direct_sum(form):
    grid, _, maps = make_case("3d")
    path, x = stack_of_spirals(grid, 2), random_complex(*grid.shape)
    matrix = direct_matrix(grid, path.k, path.times, **maps).flatten(0, 1)
    A = FieldCorrectedNufft(grid, path, **maps, tolerance=1e-5, normal_form=form)
    assert error(A.normal(x).flatten(), matrix.mH @ (matrix @ x.flatten().cdouble())) < 1e-5


def test_a_stack_whose_planes_turn_takes_the_3d_nufft():
    grid, _, maps = make_case("3d")
    encoding = check(grid, stack_of_spirals(grid, 2, turn=0.01), maps, 1e-3, torch.complex64)[0]
    assert not isinstance(encoding.nufft(encoding.box, 1), StackedNufft)


@pytest.mark.parametrize("noise", [0.0, 0.02, 10.0])
def test_virtual_coils_change_a_solve_by_less_than_the_tolerance(noise):
    grid = Grid((24, 24), (0.24, 0.24))
    truth = phantom(grid, coils=24)
    A = FieldCorrectedNufft(grid, spiral(grid), **{name: truth[name] for name in ("field_map", "coil_maps", "mask")})
    y = A(truth["image"].cfloat())
    y = y + noise * y.std() * torch.randn_like(y)
    few, every = (reconstruct(A, data, penalty=Roughness(0.05)).value for data in (y, y.clone().requires_grad_()))
    assert len(A._planner.virtual.latest.coil_maps) < 16
    assert error(few, every) < 2e-3


@pytest.mark.parametrize("name", ["k", "weights"])
def test_virtual_coils_stay_out_of_derivatives_by_the_samples(name):
    grid = Grid((12, 12), (0.24, 0.24))
    truth, path = phantom(grid, coils=12), spiral(grid, undersampling=3)
    leaves = {"k": path.k.clone(), "weights": torch.ones(len(path.k))}
    leaves[name].requires_grad_()
    A = FieldCorrectedNufft(grid, Trajectory(leaves["k"], path.times), coil_maps=truth["coil_maps"])
    y = A(truth["image"].cfloat()).detach()
    y = y + 0.02 * y.std() * torch.randn_like(y)
    solve = partial(reconstruct, A, penalty=Roughness(0.01), sample_weights=leaves["weights"])
    losses = (solve(data).value.real.square().sum() for data in (y, y.clone().requires_grad_()))
    assert error(*(torch.autograd.grad(loss, leaves[name])[0] for loss in losses)) < 1e-3


def test_operators_made_by_with_maps_share_the_plans_that_any_of_them_made():
    grid = Grid((12, 12), (0.24, 0.24))
    A = FieldCorrectedNufft(grid, spiral(grid), coil_maps=phantom(grid, coils=12)["coil_maps"])
    y = random_complex(12, len(A.k)).cfloat()
    others = [A.with_maps(field_map=torch.full(grid.shape, shift)) for shift in (1.0, 2.0)]
    assert len({id(model_of(other, y).plan.samplers) for other in others}) == 1


def test_a_device_can_be_measured():
    speeds = measured(torch.device("cpu"), 256)
    assert all(0 < value < 1e7 for value in speeds[:-1])


def test_a_readout_near_the_centre_takes_small_dfts():
    grid, trajectory, maps = make_case("3d")
    near = Trajectory(trajectory.k / 3, trajectory.times)
    encoding = check(grid, near, maps, 1e-3, torch.complex64, backend="torchkbnufft")[0]
    assert encoding.nufft(encoding.box, 1).dfts


@pytest.mark.parametrize("skipped", ["nothing", "lines", "at random"])
@pytest.mark.parametrize("shape", [(9, 8), (6, 7, 5)])
def test_the_cartesian_normal_operator_is_that_of_the_direct_sum(shape, skipped):
    grid = Grid(shape, (0.2,) * len(shape))
    cells = torch.cartesian_prod(*(torch.arange(size) - size // 2 for size in shape))
    kept = {"nothing": cells[:, 0] < 99, "lines": cells[:, 1] % 2 == 0, "at random": torch.rand(len(cells)) < 0.6}
    cells = torch.cat([cells[kept[skipped]], cells[:3]]) if skipped == "at random" else cells[kept[skipped]]
    trajectory = Trajectory(cells.double() / 0.2, torch.full((len(cells),), 0.01, dtype=torch.float64))
    mask = torch.ones(shape, dtype=torch.bool).index_fill(1, torch.tensor([0, 1]), False)
    maps = {"coil_maps": random_complex(3, *shape), "field_map": 30 * torch.randn(shape).double(), "mask": mask}
    A = FieldCorrectedNufft(grid, trajectory, **maps, normal_form="forward_adjoint", tolerance=1e-6)
    images = random_complex(2, *shape)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    assert error(A.normal(images).flatten(1), images.flatten(1) @ (matrix.mH @ matrix).T) < 1e-6
    assert is_plain_cartesian(model_of(A, images).plan.encodings[0])
