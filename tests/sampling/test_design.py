import math

import pytest
import torch

from mrdyn import Grid, InputError, spiral, time_optimal_trajectory

GAMMA = 42.577478e6


def peaks(k, dwell=4e-6):
    gradient = k.diff(dim=0) / GAMMA / dwell
    return float(gradient.norm(dim=1).max()), float(gradient.diff(dim=0).norm(dim=1).max() / dwell)


@pytest.mark.parametrize(("direction", "shots"), [("in", 1), ("out", 1), ("out", 5), ("in", 3)])
@pytest.mark.parametrize("grid", [Grid((80, 80), (0.24, 0.24)), Grid((63, 48), (0.2, 0.22))])
def test_spiral_is_within_limits_and_centred_on_the_echo(grid, direction, shots):
    trajectory = spiral(grid, direction=direction, echo_time=0.0267, shots=shots)
    for k, times in zip(trajectory.k.chunk(shots), trajectory.times.chunk(shots)):
        gradient, slew = peaks(k)
        assert gradient <= 0.04
        assert 160 < slew <= 180
        centre = -1 if direction == "in" else 0
        assert float(k[centre].norm()) < 1e-9
        assert float(times[centre]) == pytest.approx(0.0267)
        assert times.min() >= 0
        assert float((2 * k * torch.tensor(grid.voxel_size)).norm(dim=1).max()) == pytest.approx(1)


def test_spiral_lasts_as_long_as_the_slew_limited_closed_form():
    trajectory = spiral(Grid((80, 80), (0.24, 0.24)), max_slew=150)
    expected = 2 / 3 * (2 * math.pi * 40) ** 1.5 / math.sqrt(GAMMA * 150 * 2 * math.pi * 0.24)
    assert float(trajectory.times[-1]) == pytest.approx(expected, rel=0.01)


def test_a_line_is_a_ramp_then_a_plateau():
    trajectory = time_optimal_trajectory(torch.tensor([[0.0, 0.0], [3000.0, 4000.0]], dtype=torch.float64))
    assert float(trajectory.times[-1]) == pytest.approx(5000 / GAMMA / 0.04 + 0.04 / 150 / 2, abs=8e-6)


@pytest.mark.parametrize("seed", range(4))
def test_any_curve_is_within_limits(seed):
    torch.manual_seed(seed)
    curve = torch.randn(12, 3, dtype=torch.float64) * 100
    trajectory = time_optimal_trajectory(curve, max_gradient=0.02)
    gradient, slew = peaks(trajectory.k)
    assert gradient <= 0.02
    assert 140 < slew <= 150
    assert torch.allclose(trajectory.k[[0, -1]], curve[[0, -1]])


def test_a_spiral_in_that_starts_before_excitation_is_refused():
    with pytest.raises(InputError, match="later echo"):
        spiral(Grid((80, 80), (0.24, 0.24)), direction="in", echo_time=0.01)
