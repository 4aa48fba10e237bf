import nibabel
import numpy as np
import pytest
import torch

from mrdyn import Grid, InputError, ParcelDecoder, ParcelEncoder, Trajectory, map_parcels, optimize_yarn_ball, yarn_ball
from tests.sampling.test_design import peaks
from tests.truth import direct_matrix, error, make_case, positions, random_complex


def small_problem(device, samples=40):
    grid, trajectory, maps = make_case("3d", device)
    del maps["mask"]
    short = Trajectory(trajectory.k[:: 500 // samples], trajectory.times[:: 500 // samples])
    return grid, short, maps, torch.randint(6, grid.shape).to(device)


@pytest.mark.parametrize("real", [False, True])
def test_least_squares_recovers_uniform_parcels(device, real):
    grid, trajectory, maps, labels = small_problem(device)
    x = random_complex(4, 5, device=device)
    x = x.real if real else x
    images = torch.cat([0 * x[:, :1], x], 1)[:, labels.flatten()].cdouble()
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps)
    E = ParcelEncoder(grid, trajectory, labels, **maps)
    assert error(map_parcels(E, torch.einsum("cmv,fv->fcm", matrix, images), real=real), x) < 1e-9
    encoding = matrix.flatten(0, 1) @ torch.stack([labels.flatten() == p for p in range(1, 6)], 1).cdouble()
    decoder = ParcelDecoder(E)
    assert decoder.condition_number == pytest.approx(float(torch.linalg.cond(encoding)), rel=1e-4)
    assert error(decoder.noise_amplification, torch.linalg.pinv(encoding).norm(dim=1) * encoding.norm(dim=0)) < 1e-4


@pytest.mark.parametrize("names", [(), ("coil_maps",), ("coil_maps", "field_map", "r2star")])
def test_minimum_variance_is_the_closed_form(device, names):
    grid, trajectory, maps, labels = small_problem(device)
    maps = {name: maps[name] for name in names}
    F = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    variance, mean = torch.rand(2, *grid.shape).double().to(device)
    P = torch.stack([labels.flatten() == p for p in range(1, 6)], 1).cdouble()
    P, y = P / P.sum(0), random_complex(3, len(F), device=device)
    K = F * variance.flatten() @ F.mH + 0.1**2 * torch.eye(len(F), device=device)
    gain = (F * variance.flatten() @ P).mH @ torch.linalg.inv(K)
    expected = (y - F @ mean.flatten().cdouble()) @ gain.T + mean.flatten().cdouble() @ P
    E = ParcelEncoder(grid, trajectory, labels, **maps, tolerance=1e-7)
    ours = map_parcels(E, y.unflatten(1, (-1, len(trajectory.k))), variance=variance, noise_std=0.1, mean=mean)
    assert error(ours, expected) < 1e-3


def test_more_parcels_than_the_readout_can_separate_are_refused():
    grid, trajectory, _, _ = small_problem("cpu")
    labels = torch.arange(grid.size).reshape(grid.shape)
    with pytest.raises(InputError, match="cannot separate 209 parcels"):
        ParcelDecoder(ParcelEncoder(grid, trajectory, labels))


def test_yarn_ball_is_the_papers():
    trajectory = yarn_ball()
    gradient, slew = peaks(trajectory.k)
    assert float(trajectory.times[-1]) == pytest.approx(0.0236, abs=3e-4)
    assert gradient <= 0.04
    assert slew <= 150
    theta = 96 * np.pi
    phi, gamma = 0.236 * theta, 0.0204 * theta
    across = np.cos(phi) * np.sin(theta)
    end = [
        np.sin(phi) * np.sin(theta),
        across * np.cos(gamma) - np.cos(theta) * np.sin(gamma),
        across * np.sin(gamma) + np.cos(theta) * np.cos(gamma),
    ]
    assert trajectory.k[-1].tolist() == pytest.approx((62 * np.array(end)).tolist(), abs=1e-6)


@pytest.mark.slow
def test_optimising_lowers_the_condition_number_within_the_limits():
    grid = Grid((16, 16, 16), (0.096,) * 3)
    points = positions(grid)
    labels = (torch.cdist(points.reshape(-1, 3), 0.02 * torch.randn(40, 3).double()).argmin(1) + 1).reshape(grid.shape)
    labels = labels * (points.norm(dim=-1) < 0.04)
    design = optimize_yarn_ball(grid, labels, duration=0.012, iterations=12, learning_rate=0.05)
    tuned, plain = yarn_ball(**design), yarn_ball(radius=62 * (12 / 23.5) ** 2)
    assert 0.0118 < tuned.times[-1] <= 0.012
    assert peaks(tuned.k)[1] <= 150
    conditions = [float(torch.linalg.cond(ParcelEncoder(grid, part, labels).matrix())) for part in (tuned, plain)]
    assert conditions[0] < 0.7 * conditions[1]


@pytest.mark.slow
def test_shen_atlas_is_well_conditioned(public_data):
    labels = torch.from_numpy(nibabel.load(public_data / "atlases/shen278_2mm.nii.gz").get_fdata())
    grid = Grid(labels.shape, [0.002 * size for size in labels.shape])
    assert 5 < ParcelDecoder(ParcelEncoder(grid, yarn_ball(), labels)).condition_number < 12
