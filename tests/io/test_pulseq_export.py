"""An exported sequence plays the trajectory, as pypulseq integrates its gradients."""

import numpy as np
import pypulseq
import pytest

from mrdyn import Grid, InputError, Trajectory, spiral, write_pulseq, yarn_ball
from mrdyn.io.pulseq.reader import read_sequence

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pypulseq")
GRID = Grid((24, 24), (0.24, 0.24))
DESIGNS = {
    "yarn ball": (lambda: yarn_ball(echo_time=0.01), 1),
    "out": (lambda: spiral(GRID, undersampling=2, max_slew=150.0, dwell_time=1e-5, echo_time=0.003), 1),
    "in": (lambda: spiral(GRID, direction="in", echo_time=0.0267), 1),
    "shots out": (lambda: spiral(GRID, shots=3, echo_time=0.002), 3),
    "shots in": (lambda: spiral(Grid((64, 48), (0.22, 0.2)), direction="in", shots=5, echo_time=0.02), 5),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_sample_is_played_where_and_when_it_was_designed(tmp_path, design):
    make, shots = DESIGNS[design]
    trajectory = make()
    write_pulseq(tmp_path / "a.seq", trajectory, repetitions=2)
    sequence = pypulseq.Sequence()
    sequence.read(str(tmp_path / "a.seq"))
    assert sequence.check_timing()[0]
    assert sequence.duration()[0] == pytest.approx(0.1 * shots)

    k, _, excitations, _, times = sequence.calculate_kspace()
    # In cycles/m. A spiral-in ends between two steps of the gradient's raster, at the full slew rate.
    limit = 0.2 if design.endswith("in") else 0.15
    count, dims = len(trajectory.k) // shots, trajectory.k.shape[1]
    k, times = k.T.reshape(2 * shots, -1, 3), times.reshape(2 * shots, -1) - np.array(excitations)[:, None]
    assert k.shape[1] % 4 == 0 and 0 <= k.shape[1] - count < 4
    np.testing.assert_allclose(k[shots:, :count, :dims].reshape(-1, dims), trajectory.k, atol=limit)
    np.testing.assert_allclose(times[shots:, :count].ravel(), trajectory.times, atol=6e-6)
    if shots > 1:
        played = read_sequence(tmp_path / "a.seq")
        assert played.label("LIN").tolist() == [*range(shots)] * 2 and played.label("REP")[-1] == 1


def test_an_echo_that_the_prephaser_delays_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"its echo, by \d\.\d\d ms"):
        write_pulseq(tmp_path / "a.seq", spiral(GRID, direction="in"))


def test_refusals_give_their_units(tmp_path):
    shot = spiral(GRID, max_slew=150.0)
    with pytest.raises(InputError, match=r"T/m and 1\d\d\S* T/m/s.*max_slew=100 T/m/s"):
        write_pulseq(tmp_path / "a.seq", shot, max_slew=100.0)
    with pytest.raises(InputError, match="µs apart"):
        write_pulseq(tmp_path / "a.seq", Trajectory.concatenate([shot, shot.shifted(-0.02)]))
    with pytest.raises(InputError, match=r"needs 0\.00\d+ s"):
        write_pulseq(tmp_path / "a.seq", shot, repetition_time=0.001)
    assert not list(tmp_path.iterdir())
