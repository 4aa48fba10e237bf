import cmath
import math

import pytest
import torch

from mrdyn import FieldCorrectedNufft, Grid, InputError, Tracker, Trajectory, spiral, track
from mrdyn.methods.track.echoes import echoes_of
from mrdyn.sampling.lines import echo_planar
from tests.truth import direct_sum, error, make_case, phantom, positions, random_complex

GRID = Grid((20, 18), (0.22, 0.2))


def series(echo_times=(0.025, 0.045), coils=3, frames=7, device="cpu"):
    truth = phantom(GRID, coils)
    readouts = [spiral(GRID, echo_time=time, max_slew=30, dwell_time=2e-5) for time in echo_times]
    trajectory, u = Trajectory.concatenate(readouts), positions(GRID) / torch.tensor(GRID.fov)
    steps = torch.arange(frames).double()[:, None, None]
    r2star = truth["r2star"] - (1 - steps.cos()) / 2 * torch.exp(-(u - 0.1).square().sum(-1) / 0.03)
    field_map = truth["field_map"] + (1.3 * steps).sin() * (1 + u[..., 1]) + 0.3 * steps
    image, maps = truth["image"] * truth["mask"], {"coil_maps": truth["coil_maps"], "mask": truth["mask"]}
    y = torch.stack(
        [direct_sum(GRID, trajectory, image, field_map=f, r2star=r, **maps) for f, r in zip(field_map, r2star)]
    )
    A = FieldCorrectedNufft(GRID, trajectory, field_map=field_map[0], r2star=r2star[0], **maps).to(device)
    return A, image.to(device), y.cfloat().to(device), r2star, field_map, truth["inside"]


@pytest.mark.parametrize(("echo_times", "coils", "scale"), [((0.025, 0.045), 3, 1e-8), ((0.03,), 1, 1e8)])
def test_follows_both_maps_at_any_scale(device, echo_times, coils, scale):
    A, image, y, r2star, field_map, inside = series(echo_times, coils, device=device)
    maps = track(A, image * scale, y * scale, r2star_smoothness=0.03, field_smoothness=0.1)
    assert maps.converged.all()
    assert not maps.flagged.any()
    assert (maps.r2star.cpu() - r2star)[:, inside].square().mean().sqrt() < 0.03
    assert (maps.field_map.cpu() - field_map)[:, inside].square().mean().sqrt() < 0.01


def test_a_volume():
    grid, trajectory, maps = make_case("3d")
    x = torch.ones(grid.shape)
    moved = maps | {"r2star": maps["r2star"] - 1, "field_map": maps["field_map"] + 0.7}
    y = torch.stack([direct_sum(grid, trajectory, x, **part) for part in (maps, moved)])
    for form in ("auto", "toeplitz"):
        result = track(FieldCorrectedNufft(grid, trajectory, **maps, normal_form=form), x, y, step_tolerance=0.01)
        assert (result.r2star[1] - moved["r2star"])[maps["mask"]].abs().max() < 0.03
        assert (result.field_map[1] - moved["field_map"])[maps["mask"]].abs().max() < 0.01


def test_the_published_recursion_creeps_by_its_second_order_term():
    A, image, y, r2star, field_map, inside = series()
    maps = track(A, image, y, single_step=True)
    steps = 2 * math.pi * field_map.diff(dim=0)[:, inside]
    creep = float((maps.r2star - r2star)[-1, inside].mean())
    assert creep == pytest.approx(float(steps.square().sum(0).mean() * 0.036 / 2), rel=0.25)
    assert maps.linearizations.tolist() == [0] + [1] * 6


@pytest.mark.parametrize("frame", [1, 3])
def test_a_spike_is_flagged_and_forgotten(frame):
    A, image, y, *_ = series()
    y = y + 0.003 * random_complex(*y.shape).cfloat()
    clean = track(A, image, y)
    y[frame, :, 100] += y.abs().max()
    spiked = track(A, image, y)
    assert spiked.flagged.nonzero().flatten().tolist() == [frame]
    assert torch.equal(spiked.r2star[frame], spiked.r2star[frame - 1])
    assert (spiked.r2star - clean.r2star)[frame + 1 :].abs().mean() < 0.02


def test_tracking_carries_on_after_a_movement_that_lasts():
    A, image, y, _, field_map, inside = series()
    y[3:] *= torch.exp(-2j * math.pi * A.k[:, 0] * 0.004).cfloat()
    maps = track(A, image, y)
    assert maps.flagged.nonzero().flatten().tolist() == [3]
    assert ((maps.field_map - field_map)[4:, inside].diff(dim=0)).mean(1).abs().max() < 0.1


def test_frame_by_frame_with_a_restart_equals_the_series():
    A, image, y, *_ = series(frames=4)
    first, second = Tracker(A, image, y[0]), Tracker(A, image, y[0])
    first.step(y[1])
    second.load_state_dict(first.state_dict())
    second.step(y[2])
    assert torch.allclose(second.step(y[3]).r2star, track(A, image, y).r2star[3], atol=1e-4)


@pytest.mark.parametrize("single_step", [False, True])
def test_gradients_match_finite_differences(single_step):
    A, image, y, *_ = series(coils=2, frames=3)
    A.tolerance = 1e-9
    y = y.cdouble() + 0.002 * random_complex(*y.shape)
    inputs = [y, image, A.field_map + 0.1, A.r2star + 0.5]
    probe = torch.randn(2, 3, *GRID.shape).double()

    def loss(y, image, field_map, r2star):
        operator = A.with_maps(field_map=field_map, r2star=r2star)
        maps = track(operator, image, y, step_tolerance=1e-8, max_linearizations=30, single_step=single_step)
        return (torch.stack([maps.r2star - r2star, maps.field_map - field_map]) * probe).sum()

    leaves = [part.clone().requires_grad_() for part in inputs]
    for place, gradient in enumerate(torch.autograd.grad(loss(*leaves), leaves)):
        direction = torch.randn_like(inputs[place]) * (1e-5, 1e-4, 1e-2, 1e-2)[place]
        ends = [
            loss(*(part + sign * direction if i == place else part for i, part in enumerate(inputs)))
            for sign in (1, -1)
        ]
        assert error((gradient.conj() * direction).real.sum(), (ends[0] - ends[1]) / 2) < 1e-3


def moving_series(poses, gains=(0.0,) * 4, echo_times=(0.025, 0.045), ripple=0.0):
    """A head in closed form, whose R2* falls by 1 /s in the last frame. `gains` raise its magnetisation at the back.

    Its field has a fine `ripple` of so many Hz, which the baseline lacks.
    """
    grid = Grid((32, 32), (0.22, 0.22))
    trajectory = Trajectory.concatenate([spiral(grid, echo_time=time, dwell_time=1e-5) for time in echo_times])
    coil_maps, r, frames, heads = phantom(grid, 2)["coil_maps"], positions(grid), [], []
    for frame, ((*shift, angle), gain) in enumerate(zip(poses.tolist(), gains)):
        place = torch.view_as_complex((r - torch.tensor(shift)).contiguous()) * cmath.exp(-1j * angle)
        x, y = place.real, place.imag
        image = torch.exp(-(((x / 0.075) ** 2 + (y / 0.085) ** 2) ** 3)) * (1 + 0.2 * (90 * x).cos() * (70 * y).sin())
        r2star = 20 + 40 * x - float(frame == len(poses) - 1)
        field_map = 40 * torch.exp(-(x**2 + (y - 0.04) ** 2) / 0.04**2) + 0.5 * frame
        image = image * (1 + gain * torch.exp(-((y + 0.03) ** 2) / 0.06**2))
        heads.append((image, r2star, field_map))
        field_map = field_map + ripple * (160 * x).sin() * (130 * y).cos()
        frames.append(direct_sum(grid, trajectory, image, field_map=field_map, r2star=r2star, coil_maps=coil_maps))
    image, r2star, field_map = heads[0]
    # The baseline has errors, as an estimated one does.
    maps = {"field_map": field_map + 0.3, "r2star": r2star + 2 * (60 * r[..., 1]).sin(), "coil_maps": coil_maps}
    operator = FieldCorrectedNufft(grid, trajectory, **maps, mask=r.norm(dim=-1) < 0.105)
    return operator, image, torch.stack(frames), image > 0.7


POSES = torch.tensor([[0, 0, 0], [0.002, -0.001, 0.02], [-0.003, 0.002, -0.035], [0.001, 0.003, 0.03]]).double()


@pytest.mark.parametrize("echo_times", [(0.025, 0.045), (0.03,)])
def test_with_poses_motion_is_no_change_of_r2star_and_a_response_stays(echo_times, device):
    A, image, y, inside = moving_series(POSES, echo_times=echo_times)
    maps = track(A.to(device), image.to(device), y.cfloat().to(device), poses=POSES.to(device))
    changes = (maps.realigned_r2star - maps.realigned_r2star[0]).cpu()[:, inside]
    assert not maps.flagged.any()
    assert changes[1:3].square().mean().sqrt() < 0.15
    assert changes[3].mean() == pytest.approx(-1, abs=0.05)


def test_what_the_baseline_misses_moves_with_the_head():
    A, image, y, inside = moving_series(POSES, ripple=3.0)
    maps = track(A, image, y.cfloat(), poses=POSES)
    assert not maps.flagged.any()
    assert (maps.realigned_r2star - maps.realigned_r2star[0])[1:3, inside].square().mean().sqrt() < 0.2


def test_inflow_into_a_moving_head_is_not_taken_for_r2star():
    A, image, y, inside = moving_series(POSES, gains=(0, 0.04, 0.04, 0))
    errors = []
    for width in (1.5, None):
        r2star = track(A, image, y.cfloat(), poses=POSES, inflow_width=width).realigned_r2star
        errors.append((r2star - r2star[0])[1:3, inside].abs().mean())
    assert errors[0] < 0.15 and errors[1] > 0.5


@pytest.mark.parametrize("echo_times", [(0.03,), (0.02, 0.045, 0.07)])
@pytest.mark.parametrize("readout", ["in", "out", "epi"])
def test_a_readout_in_any_order_is_split_into_its_echoes(readout, echo_times):
    grid = Grid((32, 32), (0.22, 0.22))
    parts = [
        echo_planar(grid, time, 5e-4, 1) if readout == "epi" else spiral(grid, direction=readout, echo_time=time)
        for time in echo_times
    ]
    joined, length = Trajectory.concatenate(parts), len(parts[0].times)
    order = torch.randperm(len(joined.times))
    echoes = echoes_of(joined.k[order], joined.times[order])
    assert [echo.time for echo in echoes] == pytest.approx(echo_times, abs=3e-4)
    for number, echo in enumerate(echoes):
        assert (order[echo.samples] // length == number).sum() >= length - 32  # all but a line at the edge


@pytest.mark.parametrize("gain", [0.04, 0.2])
def test_inflow_is_not_taken_for_r2star(gain):
    A, image, y, inside = moving_series(0 * POSES, gains=(0, gain, 0, gain))
    maps, constant = (track(A, image, y.cfloat(), inflow_width=width) for width in (1.5, None))
    changes = (maps.r2star - maps.r2star[0])[:, inside]
    assert not maps.flagged.any()
    assert changes[1].abs().mean() < 2.5 * gain
    assert (changes[3] + 1).abs().mean() < 2.5 * gain
    assert constant.flagged[1] or (constant.r2star[1] - constant.r2star[0])[inside].mean() < -15 * gain


@pytest.mark.slow
def test_gradients_by_the_poses_and_the_magnetisation_match_finite_differences():
    A, image, y, inside = moving_series(POSES[:2])
    A.tolerance, probe = 1e-9, torch.randn(image.shape).double() * inside

    def loss(pose, image):
        poses = torch.stack([POSES[0], pose])
        return (
            track(A, image, y, poses=poses, step_tolerance=1e-8, max_linearizations=40).realigned_r2star[1] * probe
        ).sum()

    inputs = [POSES[1], image + 0.01 * torch.rand_like(image)]
    leaves = [part.clone().requires_grad_() for part in inputs]
    for place, gradient in enumerate(torch.autograd.grad(loss(*leaves), leaves)):
        step = 1e-6 * torch.randn_like(inputs[place])
        ends = [
            loss(*(part + sign * step if i == place else part for i, part in enumerate(inputs))) for sign in (1, -1)
        ]
        assert error((gradient * step).sum(), (ends[0] - ends[1]) / 2) < 1e-2


@pytest.mark.parametrize(
    ("poses", "message"),
    [
        (1e3 * POSES, "m and radians"),
        (POSES[:3], "each of the 4"),
        (POSES + 0.01, "not zero"),
        (POSES[:, :2], "3 real"),
    ],
)
def test_poses_of_a_wrong_form_are_named(poses, message):
    A, image, y, *_ = series(frames=4)
    with pytest.raises(InputError, match=message):
        track(A, image, y, poses=poses)
