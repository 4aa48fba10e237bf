import ismrmrd
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mrdyn import FieldCorrectedNufft, InputError, Trajectory
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from tests.io.scans import DWELL, ECHO_TIMES, GRID, header, make_sample, readouts, write_mrd
from tests.truth import direct_sum, phantom


def assert_is_sample(scan, sample):
    slices, frames = sample.kspace.shape[:2]
    assert (scan.geometry.grid, scan.geometry.slices, scan.frames) == (GRID, slices, frames)
    for trajectory, time in zip(scan.trajectories, ECHO_TIMES, strict=True):
        assert torch.allclose(trajectory.k, sample.trajectory.k, atol=1e-4)
        assert torch.allclose(trajectory.times, sample.trajectory.times + time - ECHO_TIMES[0], atol=1e-9)
    for part in range(slices):
        np.testing.assert_allclose(
            scan.read(part, range(frames)).numpy().ravel(), sample.kspace[part].ravel(), atol=1e-5
        )


def with_extras(entries):
    kinds = "NOISE_MEASUREMENT DUMMYSCAN_DATA NAVIGATION_DATA PHASECORR_DATA PARALLEL_CALIBRATION RTFEEDBACK_DATA"
    extras = [{"data": np.ones((2, 33)), "flags": [getattr(ismrmrd, f"ACQ_IS_{kind}")]} for kind in kinds.split()]
    both = [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING]
    return extras + [entry | {"flags": both} for entry in entries]


def with_discards(entries):
    for entry in entries:
        data, k = np.pad(entry["data"], [(0, 0), (3, 2)], constant_values=9), np.pad(entry["k"], [(3, 2), (0, 0)])
        yield entry | {"data": data, "k": k, "discard_pre": 3, "discard_post": 2}


def in_segments(entries):
    for entry in entries:
        for segment, part in enumerate([slice(30), slice(30, None)]):
            counters = entry["counters"] | {"segment": segment}
            yield entry | {"data": entry["data"][:, part], "k": entry["k"][part], "counters": counters}


def averaged(entries):
    for entry in entries:
        for average, offset in enumerate([1, -1]):
            yield entry | {"data": entry["data"] + offset, "counters": entry["counters"] | {"average": average}}


FORMS = {
    "plain": list,
    "shuffled": lambda entries: np.random.default_rng(0).permutation(list(entries)),
    "extras": with_extras,
    "discards": with_discards,
    "segments": in_segments,
    "averages": averaged,
    "zero column": lambda entries: [e | {"k": np.c_[e["k"], 0 * e["k"][:, 0]]} for e in entries],
    "weights": lambda entries: [e | {"k": np.c_[e["k"], 99 * np.hypot(*e["k"].T)]} for e in entries],
    "no shot counter": lambda entries: [e | {"counters": e["counters"] | {"kspace_encode_step_1": 0}} for e in entries],
}


@pytest.mark.parametrize("direction", ["in", "out"])
@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_scan(tmp_path, direction, form):
    sample = make_sample(direction)
    path = write_mrd(tmp_path / "a.h5", FORMS[form](readouts(sample, numbering=[0, 2, 1])), group="scan 1")
    scan = read_scan(path, ReadOptions())
    assert_is_sample(scan, sample)
    assert scan.repetition_time == (4 if form == "averages" else 2)
    assert (scan.noise is not None) == (form == "extras")


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("cycles/m", 1),
        ("cycles/fov", 0.2),
        ("cycles/voxel", 0.0125),
        ("rad/voxel", 0.0785398163),
        ("rad/m", 6.28318531),
    ],
)
def test_units_are_recognised_and_logged(tmp_path, unit, scale):
    sample = make_sample()
    scan = read_scan(write_mrd(tmp_path / "a.h5", readouts(sample, scale)), ReadOptions())
    assert_is_sample(scan, sample)
    assert f"read as {unit}" in scan.notes[0]


def test_an_ambiguous_unit_is_refused_until_it_is_given(tmp_path):
    path = write_mrd(tmp_path / "a.h5", readouts(make_sample(), 0.011))
    with pytest.raises(InputError, match="ambiguous.*data.trajectory_unit"):
        read_scan(path, ReadOptions())
    assert float(
        read_scan(path, ReadOptions(trajectory_unit="cycles/cm")).trajectories[0].k.abs().max()
    ) == pytest.approx(44)
    with pytest.raises(InputError, match="far inside"):
        read_scan(path, ReadOptions(trajectory_unit="cycles/m"))


def test_an_aborted_scan_gives_its_complete_frames(tmp_path):
    sample = make_sample(frames=3)
    entries = list(readouts(sample))
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries[:-3]), ReadOptions())
    sample.kspace = sample.kspace[:, :2]
    assert_is_sample(scan, sample)
    assert "2 complete frames" in scan.warnings[0]
    with pytest.raises(InputError, match="Frame 1 lacks"):
        read_scan(write_mrd(tmp_path / "b.h5", entries[:15] + entries[16:]), ReadOptions())


def test_a_trajectory_may_change_between_frames_but_not_between_slices(tmp_path):
    sample = make_sample()
    entries = [e | {"k": e["k"] * (-1) ** e["counters"]["repetition"]} for e in readouts(sample)]
    first, _ = read_scan(write_mrd(tmp_path / "a.h5", entries), ReadOptions()).trajectories
    assert torch.allclose(first.k, torch.stack([sample.trajectory.k, -sample.trajectory.k]), atol=1e-4)
    entries = [e | {"k": e["k"] * (-1) ** e["counters"]["slice"]} for e in readouts(sample)]
    with pytest.raises(InputError, match="another trajectory"):
        read_scan(write_mrd(tmp_path / "b.h5", entries), ReadOptions())


@pytest.mark.parametrize("kind", ["cartesian", "epi", "epi labelled cartesian"])
def test_oversampled_and_reversed_lines_have_the_echo_at_the_centre(tmp_path, kind):
    truth, entries, spacing = phantom(GRID), [], 1e-3
    for line in range(16):
        is_reversed = "epi" in kind and line % 2
        kx = (torch.arange(32).double() - 16) / 0.4
        times = 0.02 + (torch.arange(32).double() - 16) * DWELL + (line - 8) * spacing * ("epi" in kind)
        k = torch.stack([kx.flip(0) if is_reversed else kx, 0 * kx + (line - 8) / 0.2], 1)
        data = direct_sum(GRID, Trajectory(k, times), truth["image"], field_map=truth["field_map"]).numpy()
        counters = {"kspace_encode_step_1": line, "segment": int(is_reversed)}
        flags = [ismrmrd.ACQ_IS_REVERSE] * is_reversed
        entries.append({"data": data, "flags": flags, "counters": counters, "center_sample": 16, "scan_counter": line})
    xml = header(kind.split()[-1], (32, 16, 400, 200), echo_times=[0.02], sequence="<echo_spacing>1.0</echo_spacing>")
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries[::-1], xml), ReadOptions())
    expected = direct_sum(GRID, scan.trajectories[0], truth["image"], field_map=truth["field_map"])
    assert scan.geometry.grid == GRID
    assert scan.echo_times == [0.02]
    assert torch.allclose(scan.read(0, range(1))[0, 0], expected.cfloat(), atol=1e-4)


def test_a_mark_on_the_patients_left_has_negative_x_in_an_oblique_scan(tmp_path):
    """The signal is made in the patient's LPS frame, where left is +x."""
    read, phase, normal = Rotation.from_euler("xyz", [20, -15, 130], degrees=True).as_matrix().T
    centre, mark = np.array([5.0, -20, 12]), np.array([5.0, -20, 12]) - 37.5 * read - 50 * phase
    assert mark[0] > 50
    sample = make_sample(slices=1, frames=1)
    directions = {"read_dir": read, "phase_dir": phase, "slice_dir": normal, "position": centre}
    entries = []
    for entry in readouts(sample):
        k_patient = entry["k"][:, :1] / 200 * read + entry["k"][:, 1:] / 200 * phase
        entries.append(entry | directions | {"data": np.exp(-2j * np.pi * k_patient @ (mark - centre))[None]})
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries), ReadOptions())
    image = FieldCorrectedNufft(GRID, scan.trajectories[0]).adjoint(scan.read(0, range(1))[0, 0]).abs()
    voxel = np.unravel_index(int(image.argmax()), GRID.shape)
    np.testing.assert_allclose((scan.geometry.affine @ [*voxel, 0, 1])[:3], mark * [-1, -1, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (header(matrix=60000), "above the limit"),
        ("<broken", "cannot be read"),
    ],
)
def test_headers_that_cannot_be_used_name_the_cause(tmp_path, xml, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_mrd(tmp_path / "a.h5", readouts(make_sample()), xml), ReadOptions())


def test_a_larger_fov_keeps_the_trajectory_and_a_lone_contrast_keeps_its_echo_time(tmp_path):
    sample = make_sample()
    path = write_mrd(tmp_path / "a.h5", [entry for entry in readouts(sample) if entry["counters"]["contrast"] == 1])
    scan = read_scan(path, ReadOptions(fov=[0.3, 0.3], matrix=[24, 24]))
    assert torch.allclose(scan.trajectories[0].k, sample.trajectory.k, atol=1e-4)
    assert scan.echo_times == [0.023]


@pytest.mark.parametrize("counter", ["kspace_encode_step_1", "segment"])
def test_a_rewinder_is_not_taken_for_the_echo_or_for_a_join(tmp_path, counter):
    entries = []
    for entry in readouts(make_sample("out")):
        k = np.r_[entry["k"][1:], entry["k"][-1] * np.linspace(1, 0, 12)[:, None]]
        counters = entry["counters"] | {"kspace_encode_step_1": 0, counter: entry["counters"]["kspace_encode_step_1"]}
        entries.append(entry | {"k": k, "data": np.ones((2, len(k))), "counters": counters})
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries), ReadOptions())
    assert float(scan.trajectories[0].times.min()) == pytest.approx(0.02)
    assert (scan.echo_times, scan.repetition_time) == (ECHO_TIMES, 2)
    assert torch.equal(*scan.trajectories[0].times.chunk(2))


def test_slices_that_share_a_counter_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="different positions"):
        read_scan(write_mrd(tmp_path / "a.h5", readouts(make_sample(), numbering=[0, 0, 0])), ReadOptions())


def test_a_ramp_sampled_line_follows_the_area_under_its_trapezoid(tmp_path):
    ramps = {"rampUpTime": 200, "flatTopTime": 400, "rampDownTime": 200, "acqDelayTime": 80, "echoSpacing": 800}
    listed = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in ramps.items()
    )
    xml = header("epi", echo_times=[0.02], extra=f"<trajectoryDescription>{listed}</trajectoryDescription>")
    entries = [
        {
            "data": np.ones((1, 32)),
            "flags": [ismrmrd.ACQ_IS_REVERSE] * (line % 2),
            "counters": {"kspace_encode_step_1": line},
            "scan_counter": line,
        }
        for line in range(16)
    ]
    (trajectory,) = read_scan(write_mrd(tmp_path / "a.h5", entries, xml), ReadOptions()).trajectories
    # The gradient, summed in steps of 1 us and scaled so that the ADC's window spans the grid's k-space.
    area = np.r_[0, np.interp(np.arange(800) + 0.5, [0, 200, 600, 800], [0, 1, 1, 0]).cumsum()]
    along = (area[90:720:20] - area[400]) / (area[720] - area[80]) * 16 / 0.2
    k, times = trajectory.k.reshape(16, 32, 2), trajectory.times.reshape(16, 32)
    np.testing.assert_allclose(k[:2, :, 0], [along, -along], atol=1e-6)
    np.testing.assert_allclose(k[:, 0, 1], (np.arange(16) - 8) / 0.2)
    np.testing.assert_allclose(times[:, 0].diff(), 800e-6)


@pytest.mark.parametrize("columns", [2, 3])
def test_a_stack_of_spirals_is_one_volume(tmp_path, columns):
    """kz comes from the partition's counter, or from the trajectory's third column."""
    shots, mark = make_sample(slices=1, frames=1).k, np.array([0.025, -0.05, 0.02])
    entries = []
    for partition, shot in np.ndindex(4, len(shots)):
        k = np.c_[shots[shot], np.full(shots.shape[1], (partition - 2) / 0.08)]
        counters = {"kspace_encode_step_1": shot, "kspace_encode_step_2": partition}
        stored = (k * [0.2, 0.2, 0.08])[:, :columns]
        entries.append({"data": np.exp(-2j * np.pi * k @ mark)[None], "k": stored, "counters": counters})
    xml = header(echo_times=[0.02]).replace("<z>1</z>", "<z>4</z>").replace("<z>3</z>", "<z>80</z>")
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries, xml), ReadOptions())
    grid = scan.geometry.grid
    image = FieldCorrectedNufft(grid, scan.trajectories[0]).adjoint(scan.read(0, range(1))[0, 0]).abs()
    voxel = np.unravel_index(int(image.argmax()), grid.shape)
    assert (grid.shape, scan.geometry.slices, scan.echo_times) == ((16, 16, 4), 1, [0.02])
    np.testing.assert_allclose((scan.geometry.affine @ [*voxel, 1])[:3], mark * 1e3, atol=1e-3)


def test_an_option_takes_effect_or_is_named_as_unused(tmp_path):
    path = write_mrd(tmp_path / "a.h5", readouts(make_sample()))
    scan = read_scan(path, ReadOptions(slice_spacing=0.007, trajectory="measured.npy"))
    assert scan.geometry.affine[2, 2] == pytest.approx(7)
    assert scan.warnings == ["a.h5 is read without data.trajectory, which its format does not use."]


@pytest.mark.parametrize(
    ("vendor", "option", "is_conjugated"),
    [("SIEMENS", None, True), ("GE", None, False), ("Siemens", False, False), ("", True, True)],
)
def test_siemens_data_is_conjugated_with_its_noise(tmp_path, vendor, option, is_conjugated):
    sample, noise = make_sample(), {"data": np.full((2, 9), 1j), "flags": [ismrmrd.ACQ_IS_NOISE_MEASUREMENT]}
    path = write_mrd(tmp_path / "a.h5", [noise, *readouts(sample)], header(vendor=vendor))
    scan = read_scan(path, ReadOptions(conjugate=option))
    sample.kspace = sample.kspace.conj() if is_conjugated else sample.kspace
    assert_is_sample(scan, sample)
    assert scan.noise[0, 0] == (-1j if is_conjugated else 1j)


@pytest.mark.parametrize(("shots", "partitions", "stored"), [(1, 1, True), (2, 1, False), (4, 1, True), (1, 4, False)])
def test_every_shot_of_an_epi_has_the_same_times_and_adds_a_tr(tmp_path, shots, partitions, stored):
    entries = []
    for partition, shot, place in np.ndindex(partitions, shots, 16 // shots):
        line, flags = place * shots + shot, [ismrmrd.ACQ_IS_REVERSE] * (place % 2)
        counters = {"kspace_encode_step_1": line, "kspace_encode_step_2": partition, "segment": shot}
        entry = {"data": np.ones((1, 16)), "counters": counters, "scan_counter": len(entries)}
        k = np.c_[np.arange(-8, 8)[:: (-1) ** place], np.full(16, line - 8)]
        entries.append(entry | ({"k": k} if stored else {"flags": flags}))
    xml = header("other" if stored else "epi", echo_times=[0.02], sequence="<echo_spacing>1</echo_spacing>")
    xml = xml.replace("<z>1</z>", f"<z>{partitions}</z>").replace("<z>3</z>", f"<z>{12 * partitions}</z>")
    scan = read_scan(write_mrd(tmp_path / "a.h5", entries, xml), ReadOptions())
    starts = scan.trajectories[0].times[::16].reshape(partitions, 16 // shots, shots)
    expected = 0.02 - 8 * DWELL + 1e-3 * (np.arange(16 // shots) - 8 // shots)
    np.testing.assert_allclose(starts, np.broadcast_to(expected[:, None], starts.shape), atol=1e-9)
    assert scan.repetition_time == shots * partitions
