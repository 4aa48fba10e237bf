"""Drift, re-tuning and bad frames in raw data. The truth is the same scan without the fault."""

import math
import warnings

import pytest
import torch

import mrdyn
from benchmarks.bad_days import gre_map
from mrdyn import Scan, calibrate, reconstruct_series, reconstruct_static, simulate_scan, track_series
from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.frequency import frequency_despite_shift, readout_frequency, unwrap_in_time
from mrdyn.io.raw.scan import raw_data
from tests.io.scans import make_sample, readouts, write_mrd
from tests.truth import error

PROTOCOL = {"matrix": 48, "fov": 0.192, "slices": 1, "slice_offset": 0.02, "coils": 3, "frames": 8}
STILL = {"breathing": 1.0, "drift": 0.0, "translation": 0.0, "rotation": 0.0}
FRAMES = torch.arange(8.0)[:, None, None, None]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning:mrdyn", "error::UserWarning:tests")]


class Day:
    """A simulated scan whose k-space, `(frames, echoes, coils, samples)`, a test may spoil."""

    def __init__(self, **protocol):
        self.simulated = simulate_scan(protocol=PROTOCOL | protocol, physiology=STILL)
        self.calibration = calibrate(self.simulated.prior)
        self.kspace = self.simulated.scan.kspace()
        self.times = self.simulated.scan.trajectories[0].times
        self.brain = self.simulated.truth.brain[0, 0] > 0.5

    def scan(self, kspace):
        given = self.simulated.scan
        return Scan(given.grid, given.trajectories, kspace[None].to(torch.complex64), affine=given.affine)

    def run(self, kspace, method=reconstruct_series, **options):
        with torch.no_grad():
            return method(self.scan(kspace), self.calibration, **options)

    def off_by(self, hertz, radians=0.0):
        return self.kspace * torch.exp(1j * (radians - math.tau * hertz * self.times))


@pytest.fixture(scope="module")
def day():
    return Day()


@pytest.fixture(scope="module")
def good(day):
    return day.run(day.kspace)


def largest_change(maps, reference, brain):
    return float((maps - reference)[0][:, brain].square().mean(1).sqrt().max())


def test_a_good_day_has_no_bad_frame_and_no_correction(good):
    assert good.bad_frames == {}
    assert not any("is corrected" in note for note in good.notes)


def test_drift_of_several_cycles_is_followed_across_blocks(day, good):
    series = day.run(day.off_by(12 * FRAMES), memory_gib=0.008)
    assert largest_change(series.field_maps - 12 * FRAMES[:, 0], good.field_maps, day.brain) < 0.1
    assert error(series.images.abs(), good.images.abs()) < 0.01
    assert (series.poses - good.poses).abs().max() < 1e-4


def test_drift_on_epi_is_no_motion():
    day = Day(direction="epi", echo_times=[0.03], prior_echo_times=[0.03, 0.031, 0.0322])
    good, series = day.run(day.kspace), day.run(day.off_by(8 * FRAMES))
    assert largest_change(series.field_maps - 8 * FRAMES[:, 0], good.field_maps, day.brain) < 0.2
    assert (series.poses - good.poses).abs().max() < 3e-4


@pytest.mark.parametrize(("hertz", "radians"), [(0, 1.6), (37.5, 0), (-200, -2.5)])
def test_a_retuned_scanner_and_another_receiver_phase_are_measured(day, good, hertz, radians):
    series = day.run(day.off_by(hertz, radians))
    assert largest_change(series.field_maps - hertz, good.field_maps, day.brain) < 0.5
    assert any("scanner's frequency differs" in note for note in series.notes) == bool(hertz)
    assert any("receiver's phase differs" in note for note in series.notes) == bool(radians)


def test_one_static_map_follows_a_retuning_and_warns_of_drift(day):
    good, retuned = (day.run(kspace, reconstruct_static) for kspace in (day.kspace, day.off_by(120)))
    assert error(retuned.images.abs(), good.images.abs()) < 0.03
    with pytest.warns(UserWarning, match="frequency drifts by up to"):
        day.run(day.off_by(12 * FRAMES), reconstruct_static)


def spoilt(kspace, fault):
    kspace = kspace.clone()
    noise = torch.randn_like(kspace) * kspace[..., :50].abs().mean()
    if fault == "bright":
        kspace[:2] *= torch.tensor([1.8, 1.2])[:, None, None, None]
    elif fault == "noise":
        kspace[6:] = noise[6:]
    elif fault == "blank":
        kspace[3] = 0
    elif fault == "spike":
        kspace[0, ..., 300] += 5 * kspace.abs().max()
    else:
        kspace[2:5, :, 1] = noise[2:5, :, 1]
    return kspace


FAULTS = {
    "bright": ([0, 1], "not in the steady state"),
    "noise": ([6, 7], "blank or only noise"),
    "blank": ([3], "blank or only noise"),
    "spike": ([0], "spike"),
    "coil": ([2, 3, 4], "lost coil"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_frames_are_named_and_change_no_other(day, good, fault):
    frames, cause = FAULTS[fault]
    others = [frame for frame in range(8) if frame not in frames]
    with pytest.warns(UserWarning, match=rf"Frame\(s\) {frames[0]}"):
        series = day.run(spoilt(day.kspace, fault))
    assert series.bad_frames == dict.fromkeys(frames, cause)
    assert error(series.images[:, others], good.images[:, others]) < 2e-3
    assert largest_change(series.field_maps[:, others], good.field_maps[:, others], day.brain) < 0.02
    assert series.poses[:, :3].abs().max() < 3e-4


@pytest.mark.parametrize("scale", [1e-20, 1e15])
def test_the_units_of_kspace_change_no_verdict(day, scale):
    for fault, (frames, _) in FAULTS.items():
        scan = raw_data(day.scan(scale * spoilt(day.kspace, fault)))
        assert list(quality_of_kspace(scan, torch.device("cpu")).bad_frames) == frames


def test_tracking_starts_in_the_steady_state(day):
    good = day.run(day.kspace, track_series)
    with pytest.warns(UserWarning, match="before the steady state"):
        maps = day.run(spoilt(day.kspace, "bright"), track_series)
    assert abs((maps.r2star - good.r2star)[0, 2:, day.brain].median()) < 0.3, "the first frame's would add 22 /s"


def test_skipped_frames_are_dropped_before_anything_else(tmp_path):
    path = write_mrd(tmp_path / "a.h5", readouts(make_sample(slices=1, frames=4)))
    assert mrdyn.ScanFile(path, skip_frames=3).kspace().equal(mrdyn.ScanFile(path).kspace()[3:])
    with pytest.raises(mrdyn.InputError, match="give 0 to 3"):
        mrdyn.ScanFile(path, skip_frames=4)


@pytest.mark.parametrize("direction", ["in", pytest.param("epi", marks=pytest.mark.slow)])
def test_a_reversed_map_is_named_and_a_right_one_is_not(direction, day):
    day = day if direction == "in" else Day(direction="epi", echo_times=[0.03], prior_echo_times=[0.03, 0.031])
    scan, field_map = day.scan(day.kspace[:1]), gre_map(day.simulated)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        reconstruct_static(scan, calibrate(scan, field_map=field_map))
    with pytest.warns(UserWarning, match="sign may be wrong"):
        reconstruct_static(scan, calibrate(scan, field_map=-field_map))
    flat = reconstruct_static(scan, calibrate(scan, field_map=0 * field_map))
    assert any("cannot tell the sign" in note for note in flat.notes)


def test_a_shift_of_the_head_is_not_taken_for_a_frequency(day):
    k, power = day.simulated.scan.trajectories[0].k, day.kspace[0, 0].abs().square().sum(0)
    products = power * torch.exp(-1j * math.tau * (k @ k.new_tensor([0.0062, -0.0037]) + 40 * day.times))
    assert abs(readout_frequency(products, day.times).frequency - 40) > 10
    assert abs(frequency_despite_shift(products, day.times, k).frequency - 40) < 1


def test_hints_settle_large_steps_and_a_step_of_half_a_cycle_without_them_is_unsure():
    true = torch.tensor([0.0, 3, 50, 52, 68], dtype=torch.float64)
    phasors = torch.exp(-1j * math.tau * 0.03 * true)
    hinted = unwrap_in_time(phasors, 0.03, [0, 1, 2, 3, 4], true + torch.tensor([4, -2, 3, 0, 5]))
    assert torch.allclose(hinted.frequencies, true)
    assert not hinted.is_unsure.any()
    assert unwrap_in_time(phasors, 0.03, [0, 1, 2, 3, 4]).is_unsure.tolist() == [False, False, True, False, True]


def test_a_retuning_since_a_given_map_is_measured_without_a_prior(day):
    scan, field_map = day.scan(day.off_by(-90)[:1]), gre_map(day.simulated)
    series = reconstruct_static(scan, calibrate(scan, field_map=field_map))
    assert (series.field_maps[:, 0] - field_map).mean() == pytest.approx(-90, abs=2)
    assert any("differs from the given field map's" in note for note in series.notes)


@pytest.mark.parametrize("good_frames", [[0, 1], [0, 6, 7]])
def test_good_frames_are_found_when_most_are_blank(day, good_frames):
    kspace = torch.zeros_like(day.kspace)
    kspace[good_frames] = day.kspace[good_frames]
    assert quality_of_kspace(raw_data(day.scan(kspace)), torch.device("cpu")).good_frames == good_frames


def test_drift_goes_on_across_a_gap():
    frames = [0, 1, 2, 9, 10]
    true = 4 * torch.tensor(frames, dtype=torch.float64)
    assert torch.allclose(unwrap_in_time(torch.exp(-1j * math.tau * 0.03 * true), 0.03, frames).frequencies, true)
