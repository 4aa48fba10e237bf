import math

import pytest
import torch

from benchmarks.fieldmapnet import prior_ratios
from mrdyn import calibrate, estimate_field_map, simulate_scan
from mrdyn.maps.smoothing import blur
from mrdyn.maps.support import without_corners

TIMES = [0.0267, 0.0277, 0.0289]
X, Y = torch.meshgrid(*[torch.linspace(-1, 1, 56)] * 2, indexing="ij")
INSIDE = X**2 + Y**2 < 0.7


def error_under(offset, **options):
    """In Hz, for a rough field at an SNR of 80; the plain difference of the outer echoes has 1.3 Hz."""
    field = 60 * X * Y + 20 * blur(torch.randn(X.shape), 1.0, 2)
    echoes = INSIDE * torch.exp(1j * offset - 2j * math.pi * field * torch.tensor(TIMES)[:, None, None])
    echoes += torch.randn_like(echoes) * math.sqrt(2) / 80
    return (estimate_field_map(echoes, TIMES, **options) - field)[INSIDE].square().mean().sqrt()


def test_the_phase_at_the_echo_time_makes_the_map_precise(caplog):
    assert error_under(4 * X + Y**2) < 0.35
    assert error_under(4 * X + Y**2, smoothness=0.1) > 0.7
    assert not caplog.text


@pytest.mark.parametrize("width", [0.1, 1.0, 2.0])
def test_a_rough_phase_at_zero_is_not_taken_for_field(monkeypatch, width):
    monkeypatch.setattr("logging.Logger.warning", lambda self, message: said.append(message))
    said, offset = [], blur(torch.randn(X.shape), width, 2)
    assert error_under(offset / offset.std()) < 1.5
    assert "not smooth" in said[0]


@pytest.mark.slow
def test_every_slice_of_a_measured_map_has_half_the_plain_error(public_data):
    assert prior_ratios(public_data).max() < 0.5


def test_the_prior_from_kspace_is_precise_and_its_support_keeps_out_of_the_corners():
    simulated = simulate_scan(protocol={"slices": 1, "slice_offset": 0.015, "frames": 1, "coils": 4})
    calibration, brain = calibrate(simulated.prior), simulated.truth.brain[:, 0] > 0.5
    assert (calibration.field_map - simulated.truth.prior_field_map)[brain].square().mean().sqrt() < 0.6
    assert not calibration.mask[0, ::79, ::79].any()


@pytest.mark.slow
def test_the_prior_settles_on_the_steep_field_beside_the_sinuses():
    """Rough passes that stop too early leave 5 Hz here."""
    still = {"translation": 0, "rotation": 0}  # so that the frame's brain is the prior's
    simulated = simulate_scan(seed=7, protocol={"slices": 1, "slice_offset": -0.035, "frames": 1}, physiology=still)
    error = calibrate(simulated.prior).field_map - simulated.truth.prior_field_map
    assert error[simulated.truth.brain[:, 0] > 0.5].square().mean().sqrt() < 2.5


def test_an_object_that_reaches_a_corner_keeps_it():
    reaching, alias = INSIDE | ((X > 0) & (Y > 0)), (X < -0.85) & (Y < -0.85)
    assert torch.equal(without_corners(reaching | alias), reaching)
