"""Readouts that need no NUFFT, against the direct sum; and the virtual coils of a solve."""

import pytest
import torch

from mrdyn import FieldCorrectedNufft, Grid, Roughness, Trajectory, reconstruct, spiral
from mrdyn.physics.operator import model_of
from mrdyn.physics.speeds import measured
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


def test_a_device_can_be_measured():
    speeds = measured(torch.device("cpu"), 256)
    assert all(0 < value < 1e7 for value in speeds[:-1])


def test_a_readout_near_the_centre_takes_small_dfts():
    grid, trajectory, maps = make_case("3d")
    near = Trajectory(trajectory.k / 3, trajectory.times)
    encoding = check(grid, near, maps, 1e-3, torch.complex64, backend="torchkbnufft")[0]
    assert encoding.nufft(encoding.box, 1).dfts
