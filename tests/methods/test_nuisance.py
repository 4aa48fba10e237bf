"""Each frame's field and pose in nMapping, against the direct sum over a head that really moves."""

import copy

import pytest
import torch
from scipy.spatial.transform import Rotation

from mrdyn import Grid, InputError, ParcelDecoder, ParcelEncoder, yarn_ball
from mrdyn.maps.smoothing import blur
from tests.truth import error, positions

GRID, PATH = Grid((12, 13, 11), (0.18, 0.195, 0.165)), yarn_ball(radius=30, turns=14, echo_time=0.02, dwell_time=8e-6)
POINTS = positions(GRID)
INSIDE = POINTS.norm(dim=-1) < 0.08
LABELS = INSIDE * (1 + ((POINTS > 0) * torch.tensor([1, 2, 4])).sum(-1))
MEAN = INSIDE * (1 + 0.5 * torch.cos(60 * POINTS[..., 0]) * torch.sin(45 * POINTS[..., 1] + 70 * POINTS[..., 2]))
STATIC = 30 * torch.exp(-(POINTS - 0.04).square().sum(-1) / 0.002)


def coils(points):
    return torch.stack([torch.exp((3 + 5j) * points[..., 0]), torch.exp(-4 * points[..., 1] + 3j * points[..., 2])])


def signal(image, field=(0, 0, 0, 0), pose=(0,) * 6):
    """`field` has the terms 1, z, xy and xyz."""
    points = POINTS[INSIDE] @ torch.from_numpy(Rotation.from_rotvec(pose[3:]).as_matrix()).T + torch.tensor(pose[:3])
    x, y, z = (points / 0.1).T
    hertz = STATIC[INSIDE] + field[0] + field[1] * z + field[2] * x * y + field[3] * x * y * z
    phase = points @ PATH.k.T + hertz[:, None] * PATH.times
    return ((coils(points) * image[INSIDE]) @ torch.exp(-2j * torch.pi * phase) / GRID.size**0.5).cfloat()


ENCODER = ParcelEncoder(GRID, PATH, LABELS, field_map=STATIC, coil_maps=coils(POINTS))
PRIOR = {"variance": 1e-4 * MEAN**2, "noise_std": 1e-3}


@pytest.mark.parametrize("prior", [{}, PRIOR])
def test_field_and_pose_are_found_and_their_signal_is_removed(prior):
    image = MEAN + 0.01 * ENCODER.paint(torch.randn(8)).real
    field, pose = (9.0, 1.5, -1.0, 2.0), (4e-4, -3e-4, 2e-4, 0.004, -0.006, 0.003)
    decoder = ParcelDecoder(ENCODER, mean=MEAN, field_order=3, real=True, **prior)
    plain = ParcelDecoder(ENCODER, real=True, **prior, **({"mean": MEAN} if prior else {}))
    courses, found = copy.deepcopy(decoder).decode(signal(image, field, pose))
    still, change = plain(signal(image)), plain(signal(image)) - plain(signal(MEAN))
    assert (plain(signal(image, field, pose)) - still).norm() > 30 * change.norm()
    assert (courses - still).norm() < 0.35 * change.norm()
    peaks = torch.tensor([1, 0.8, 0.32, 0.1])  # of the four harmonics within the head
    assert ((found.field[[0, 3, 4, 9]] - torch.tensor(field)) * peaks).abs().max() < 0.1
    assert error(found.pose[:3], torch.tensor(pose[:3])) < 0.15
    assert error(found.pose[3:], torch.tensor(pose[3:])) < 0.15


def test_a_reference_takes_up_the_error_of_the_mean_and_a_spike_stands_out():
    rough = MEAN * (1 + 0.1 * torch.randn(GRID.shape))
    decoder = ParcelDecoder(ENCODER, mean=rough, field_order=1, motion=False, reference=signal(MEAN, (3, 0, 0, 0)))
    frames = torch.stack([signal(MEAN, (hertz, 0.3, 0, 0)) for hertz in (0, 1)]).requires_grad_()
    spiked = frames.detach().clone()
    spiked[1, :, 300] += frames.detach().abs().max()
    found, misfits = decoder.decode(frames)[1], decoder.decode(spiked)[1].misfit
    assert found.field.shape == (2, 4) and not found.pose.any()
    assert float(found.field[:, 0].diff().detach()) == pytest.approx(1, abs=0.01)
    assert misfits[0] < 0.01 < 0.1 < misfits[1]
    assert torch.autograd.grad(decoder(frames).real.sum(), frames)[0].isfinite().all()


def test_minimum_variance_connects_neighbours_and_its_connectivity_does_not():
    encoder = ParcelEncoder(GRID, PATH, INSIDE * (1 + ((POINTS + 0.09) / 0.045).long() @ torch.tensor([1, 4, 16])))
    truth = blur(torch.randn(len(encoder.parcels), 600), 1.0, 1).T * 10
    kspace = encoder(truth)
    decoder = ParcelDecoder(encoder, variance=INSIDE * 0.03, noise_std=1.0, real=True)
    courses, right = decoder(kspace + torch.randn_like(kspace)), torch.corrcoef(truth.T)
    assert error(decoder.connectivity(courses), right) < 0.6 * error(torch.corrcoef(courses.T), right)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field_order": 2}, "mean image"),
        ({"field_order": 4, "mean": MEAN}, "one of 0"),
        ({"reference": MEAN}, "give field_order"),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ParcelDecoder(ENCODER, **options)
