import math

import pytest
import torch

from mrdyn import (
    FieldCorrectedNufft,
    Grid,
    InputError,
    Roughness,
    Trajectory,
    compress_coils,
    density_compensation,
    estimate_baseline,
    estimate_coil_maps,
    estimate_field_map,
    extend_map,
    reconstruct,
    spiral,
    support_mask,
    whiten,
)
from mrdyn.maps.field_map import fit_decay
from tests.truth import direct_sum, error, phantom, positions, random_complex

GRID = Grid((40, 36), (0.22, 0.2))


def rms(values):
    return float(values.abs().square().mean().sqrt())


def echoes(truth, times, snr=math.inf):
    times = torch.tensor(times).reshape(-1, *[1] * truth["image"].ndim)
    clean = truth["image"] * torch.exp(-times * (truth["r2star"] + 2j * math.pi * truth["field_map"]))
    return clean + math.sqrt(2) * random_complex(*clean.shape) * clean[0][truth["inside"]].abs().mean() / snr


@pytest.mark.parametrize("times", [[0.005, 0.007], [0.0267, 0.0277, 0.0289]])
def test_regularised_map_halves_the_error_of_the_phase_difference_at_snr_20(device, times):
    truth = phantom(Grid((64, 64), (0.22, 0.22)))
    images = echoes(truth, times, snr=20)
    plain = (images[0] * images[-1].conj()).angle() / (2 * math.pi * (times[-1] - times[0]))
    estimate = estimate_field_map(images.cfloat().to(device), times).cpu()
    assert rms((estimate - truth["field_map"])[truth["inside"]]) < 0.5 * rms(
        (plain - truth["field_map"])[truth["inside"]]
    )
    assert estimate.diff(n=2).abs().max() < 8, "the map must stay smooth where there is only noise"


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(("times", "offset"), [([0.025, 0.045], 0), ([0.012, 0.004, 0.023], 150)])
def test_wraps_are_resolved_in_space_and_by_uneven_echoes(times, offset, scale):
    truth = phantom(Grid((64, 64), (0.22, 0.22)))
    truth["field_map"] = truth["field_map"] + offset
    estimate = estimate_field_map(echoes(truth, times, snr=60).cfloat() * scale, times)
    assert (estimate - truth["field_map"])[truth["inside"]].abs().max() < 1.5


def test_maps_of_a_volume_and_of_nothing():
    truth, times = phantom(Grid((24, 22, 5), (0.2, 0.2, 0.02))), [0.004, 0.007, 0.03]
    field_map = estimate_field_map(echoes(truth, times), times)
    r2star, magnetization = fit_decay(echoes(truth, times), times, field_map)
    assert rms((field_map - truth["field_map"])[truth["inside"]]) < 0.5
    assert rms((r2star - truth["r2star"])[truth["inside"]]) < 0.2
    assert error(magnetization[truth["inside"]], truth["image"][truth["inside"]]) < 0.03
    assert not estimate_field_map(torch.zeros(2, 8, 8, dtype=torch.complex64), [0.001, 0.002]).any()


@pytest.mark.parametrize("direction", ["in", "out"])
def test_an_estimated_map_corrects_the_scan_it_came_from(device, direction):
    truth = phantom(GRID)
    truth["field_map"] *= 0.6  # any steeper, and the last echo would miss the k-space that is sampled
    maps = {name: truth[name] for name in ("field_map", "r2star", "coil_maps")}
    trajectories = [
        spiral(GRID, direction=direction, echo_time=time, max_slew=40, dwell_time=1e-5) for time in (0.02, 0.022, 0.04)
    ]
    y = torch.stack([direct_sum(GRID, part, truth["image"], **maps) for part in trajectories]).cfloat().to(device)
    baseline = estimate_baseline(GRID, trajectories, y, coil_maps=truth["coil_maps"], mask=truth["mask"])
    inside = truth["inside"]
    assert rms((baseline.field_map.cpu() - truth["field_map"])[inside]) < 0.3
    assert rms((baseline.r2star.cpu() - truth["r2star"])[inside]) < 1
    errors = []
    for sign in (1, 0, -1):
        A = FieldCorrectedNufft(GRID, trajectories[0], **maps | {"field_map": sign * baseline.field_map})
        image = reconstruct(A, y[0], penalty=Roughness(1e-3), tolerance=1e-3).value.cpu()
        errors.append(error(image.abs()[inside], truth["image"].abs()[inside]))
    assert errors[0] < 0.03 < errors[1] < errors[2]


@pytest.mark.parametrize(("undersampling", "limit"), [(1, 0.01), (2, 0.13)])
def test_jsense_finds_the_maps_up_to_a_common_phase(device, undersampling, limit):
    truth, trajectory = phantom(GRID, coils=6), spiral(GRID, undersampling=undersampling)
    y = direct_sum(GRID, trajectory, truth["image"], truth["coil_maps"]).cfloat().to(device)
    maps = estimate_coil_maps(GRID, trajectory, y * 1e-7).cpu()
    assert torch.allclose(maps.norm(dim=0), torch.tensor(1.0), atol=1e-4)
    alignment = (maps.conj() * truth["coil_maps"]).sum(0).abs()
    assert float((1 - alignment.square())[truth["inside"]].mean().sqrt()) < limit


def test_whitening_and_compression():
    noise = random_complex(5, 5) @ random_complex(5, 4000)
    white = whiten(noise, noise)
    covariance = white @ white.mH / noise.abs().square().sum(1).mean()
    assert torch.allclose(covariance, torch.eye(5, dtype=covariance.dtype), atol=1e-9)
    noise[2] = 0
    assert torch.isfinite(whiten(noise, noise)).all()
    rank_two = random_complex(5, 2) @ random_complex(3, 2, 50)
    assert float(compress_coils(rank_two, 2).norm()) == pytest.approx(float(rank_two.norm()))


def test_density_compensation_inverts_the_sampling():
    truth, trajectory = phantom(GRID), spiral(GRID)
    y = direct_sum(GRID, trajectory, truth["image"]) * density_compensation(GRID, trajectory)
    assert error(FieldCorrectedNufft(GRID, trajectory, mask=truth["mask"]).adjoint(y), truth["image"]) < 0.08
    k = (positions(GRID) / torch.tensor(GRID.voxel_size) / torch.tensor(GRID.fov)).reshape(-1, 2)
    assert torch.allclose(density_compensation(GRID, Trajectory(k, 0 * k[:, 0])), k.new_ones(1), atol=1e-2)


def test_support_keeps_holes_and_extension_has_no_step():
    truth = phantom(GRID)
    mask = support_mask(truth["image"] * (truth["r2star"] < 24))
    assert mask[truth["image"].abs() > 0.1].all()
    assert mask.float().mean() < 0.75
    extended = extend_map(torch.where(truth["inside"], truth["field_map"], torch.nan), truth["inside"])
    assert torch.equal(extended[truth["inside"]], truth["field_map"][truth["inside"]])
    assert extended.diff().abs().max() < 1.2 * truth["field_map"].diff().abs().max()


def test_estimators_refuse_a_derivative_and_a_single_echo():
    images = echoes(phantom(GRID), [0.005, 0.007]).requires_grad_()
    with pytest.raises(NotImplementedError, match="no derivative"):
        estimate_field_map(images, [0.005, 0.007]).sum().backward()
    with pytest.raises(InputError, match="milliseconds"):
        estimate_field_map(images, [5, 7])
    with pytest.raises(InputError, match="single echo"):
        estimate_baseline(GRID, [spiral(GRID)], torch.zeros(1, 1, 10))
