"""EPI in each form that it comes in. The signal is the direct sum on the trajectory that was really played."""

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

import mrdyn
from benchmarks import scanner_data
from mrdyn import Grid, Scan, ScanFile, Trajectory, calibrate, reconstruct_static
from mrdyn.calibration.acquisition import Acquisition
from mrdyn.io.raw.scan import raw_data
from mrdyn.sampling.lines import echo_planar
from tests.commands import recon, volume
from tests.io.scans import header, write_mrd
from tests.truth import direct_sum, error, phantom, random_complex

pytestmark = pytest.mark.filterwarnings("ignore:No field is corrected")
SIZE, DWELL, SPACING = 32, 5e-6, 4e-4
GRID = Grid((SIZE, SIZE), (0.2, 0.2))
TRUTH = phantom(GRID, coils=6)
RAMPS = {"rampUpTime": 100, "flatTopTime": 160, "rampDownTime": 100, "acqDelayTime": 20}


def along(ramps, delay=0.0):
    """kx of a forward line of 64 samples, and what it would be on a gradient without ramps."""
    if not ramps:
        return ((np.arange(64) - 32 + delay) / 0.4,) * 2
    fine, times = np.arange(0.005, 360, 0.01), 20 + (np.arange(64) + 0.5 + delay) * 5
    area = np.interp(fine, [0, 100, 260, 360], [0, 1, 1, 0]).cumsum() * 0.01
    scale = SIZE / 0.2 / 256
    return (np.interp(times, fine, area) - 130) * scale, (times - 180) * scale


def line(row, polarity, clock, *, ramps=False, ghost=(0.0, 0.0), offset=0.0, field=0.0, coils=slice(None)):
    kx, steady = along(ramps, ghost[0])
    kx, steady = (polarity * part - (polarity < 0 and not ramps) / 0.4 for part in (kx, steady))
    trajectory = Trajectory(
        torch.tensor(np.c_[kx, 0 * kx + row / 0.2]), torch.tensor(clock + DWELL * np.arange(-32, 32))
    )
    signal = direct_sum(
        GRID, trajectory, TRUTH["image"], TRUTH["coil_maps"][coils], field_map=field + 0 * TRUTH["r2star"]
    )
    return signal.numpy() * np.exp(0.5j * polarity * ghost[1] - 2j * np.pi * offset * (kx - steady))


def write_epi(path, ghosts, *, navigators=None, stored=False, vendor="", **options):
    entries, ramps = [], options.get("ramps", False)
    for frame, ghost in enumerate(ghosts):
        rows = [(0, (-1) ** n, 0.003 + n * SPACING) for n in range(1, 4)] * bool(navigators)
        rows += [(row, (-1) ** (row % 2), 0.03 + row * SPACING) for row in range(-16, 16)]
        for place, (row, polarity, clock) in enumerate(rows):
            flags = [ismrmrd.ACQ_IS_PHASECORR_DATA] * (navigators == "flagged" and place < 3)
            data = line(row, polarity, clock, ghost=ghost, **options)
            entry = {"data": data.conj() if vendor else data, "sample_time_us": 5, "scan_counter": len(entries)}
            entry |= {"counters": {"kspace_encode_step_1": row + 16, "repetition": frame}}
            entry |= {"position": (-1e3 * options.get("offset", 0), 0, 0)}
            entry |= {"k": 0.2 * polarity * along(ramps)[0][:, None]} if stored else {}
            entries.append(entry | {"flags": flags + [ismrmrd.ACQ_IS_REVERSE] * (polarity < 0 and not stored)})
    listed = "".join(
        f"<userParameterLong><name>{k}</name><value>{v}</value></userParameterLong>" for k, v in RAMPS.items()
    )
    extra = f"<trajectoryDescription>{listed}</trajectoryDescription>" * (ramps and not stored)
    xml = header("epi", (SIZE, SIZE, 200, 200), SIZE, [0.03], "<echo_spacing>0.4</echo_spacing>", extra, vendor)
    return write_mrd(path, entries, xml)


def magnitude_error(images):
    return error(torch.as_tensor(images).abs(), TRUTH["image"].abs().expand(images.shape))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"navigators": "flagged"},
        {"navigators": "unlabelled"},
        {"ramps": True, "navigators": "flagged", "offset": 0.03, "vendor": "Siemens"},
        {"ramps": True, "stored": True, "offset": -0.02},
    ],
    ids=str,
)
def test_a_drifting_ghost_is_found_and_removed(tmp_path, options):
    ghosts = np.array([[1.2, 0.5], [1.25, 0.6], [1.3, 0.8]])
    scan = ScanFile(write_epi(tmp_path / "a.h5", ghosts, **options))
    assert (raw_data(scan).navigators is not None) == ("navigators" in options)
    assert (scan.frames, scan.trajectories[0].k.shape) == (3, (64 * SIZE, 2))
    np.testing.assert_allclose(Acquisition(raw_data(scan), "cpu", True).ghosts(0)[:, 0], ghosts, atol=0.03)
    assert magnitude_error(reconstruct_static(scan).images) < 0.03
    with pytest.warns(UserWarning, match="do not fit the model"):
        assert magnitude_error(reconstruct_static(scan, calibrate(scan, correct_ghosts=False)).images) > 0.3
    (trajectory,), kspace = mrdyn.correct_ghosts(scan)
    operator = mrdyn.FieldCorrectedNufft(GRID, trajectory, coil_maps=TRUTH["coil_maps"])
    assert error(kspace[:, 0], operator(TRUTH["image"]).expand(3, -1, -1)) < 0.02


@pytest.mark.parametrize("seed", range(6))
def test_any_ghost_is_found_from_noisy_data_alone(seed):
    random, factor = np.random.default_rng(seed), 1 + seed % 2
    ghost = random.uniform(-1, 1, 2) * [2.0, 3.0]
    nominal = echo_planar(GRID, 0.03, SPACING, factor)
    polarity = torch.tensor([1.0, -1.0]).repeat(SIZE // factor // 2).repeat_interleave(SIZE)
    played = Trajectory(nominal.k + ghost[0] * polarity[:, None] * torch.tensor([5.0, 0]), nominal.times)
    coil_maps = TRUTH["coil_maps"] if seed else None
    kspace = direct_sum(GRID, played, TRUTH["image"], coil_maps) * torch.exp(0.5j * ghost[1] * polarity)
    scan = Scan(GRID, [nominal], (kspace + 0.01 * random_complex(*kspace.shape))[None, None, None])
    known = {"coil_maps": coil_maps} if factor > 1 else {}
    np.testing.assert_allclose(Acquisition(raw_data(scan), "cpu", True).ghosts(0, **known)[0, 0], ghost, atol=0.04)


@pytest.mark.parametrize("navigators", [False, True])
def test_an_accelerated_epi_with_its_own_segmented_reference(tmp_path, navigators):
    entries, calibration = [], [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION]
    trains = [(range(first, 8, 2), calibration) for first in (-8, -7)]
    trains += [([0] * 3, [ismrmrd.ACQ_IS_PHASECORR_DATA])] * navigators + [(range(-16, 16, 2), [])]
    for rows, flags in trains:
        for place, row in enumerate(rows):
            data, counters = line(row, (-1) ** place, 0.03, ghost=(0.9, 0.4)), {"kspace_encode_step_1": row + 16}
            entry = {"data": data, "counters": counters, "sample_time_us": 5, "scan_counter": len(entries)}
            entries.append(entry | {"flags": flags + [ismrmrd.ACQ_IS_REVERSE] * (place % 2)})
    xml = header("epi", (64, SIZE, 400, 200), SIZE, [0.03], "<echo_spacing>0.4</echo_spacing>")
    assert magnitude_error(reconstruct_static(ScanFile(write_mrd(tmp_path / "a.h5", entries, xml))).images) < 0.05


@pytest.mark.parametrize("source", ["raw", "images"])
def test_a_siemens_map_corrects_a_siemens_epi_by_default(tmp_path, source):
    field = 1.5 * TRUTH["field_map"]
    epi = write_epi(tmp_path / "epi.h5", [(0.4, 0.2)], vendor="SIEMENS", field=field)
    if source == "raw":
        entries = [
            {"data": line(row, 1, time, field=field).conj(), "sample_time_us": 5}
            | {"counters": {"kspace_encode_step_1": row + 16, "contrast": echo}}
            for row in range(-16, 16)
            for echo, time in enumerate([0.005, 0.007])
        ]
        xml = header("cartesian", (64, SIZE, 400, 200), SIZE, [0.005, 0.007], vendor="SIEMENS")
        given = f"data.prior={write_mrd(tmp_path / 'gre.h5', entries, xml)}"
    else:
        rising = (field * 0.002 * 8192).round().numpy().astype(np.int16)[..., None]
        nibabel.save(nibabel.Nifti1Image(rising, ScanFile(epi).affine), tmp_path / "a_phasediff.nii")
        (tmp_path / "a_phasediff.json").write_text(
            '{"Manufacturer": "Siemens", "EchoTime1": 0.005, "EchoTime2": 0.007}'
        )
        given = f"data.field_map={tmp_path}/a_phasediff.nii"
    recon("method=mbir", f"data.kspace={epi}", given, f"output={tmp_path}/out")
    assert (
        np.abs(volume(tmp_path / "out", "*static_fieldmap.nii.gz")[..., 0] - field.numpy())[TRUTH["inside"]].mean()
        < 1.5
    )
    assert (
        magnitude_error(volume(tmp_path / "out")[..., 0, 0])
        < 0.05
        < 0.15
        < magnitude_error(reconstruct_static(ScanFile(epi)).images)
    )


@pytest.mark.parametrize(("factor", "order"), [(1, 1), (1, -1), (2, 1)])
def test_an_array_with_an_echo_spacing_is_one_train_of_its_acquired_lines(tmp_path, factor, order):
    clocks = 0.03 + order * SPACING / factor * np.arange(-16, 16)
    lines = [line(row, 1, clock, field=150.0) * (row % factor == 0) for row, clock in zip(range(-16, 16), clocks)]
    np.save(tmp_path / "a.npy", np.stack(lines))
    geometry = {"matrix": GRID.shape, "fov": GRID.fov, "trajectory": "cartesian", "axes": ["shots", "coils", "samples"]}
    scan = ScanFile(tmp_path / "a.npy", dwell_time=DWELL, echo_times=[0.03], echo_spacing=order * SPACING, **geometry)
    maps = {"field_map": torch.full((1, *GRID.shape), 150.0), "coil_maps": TRUTH["coil_maps"][None]}
    assert magnitude_error(reconstruct_static(scan, calibrate(scan, **maps)).images) < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The shipped weights know")
def test_dynamic_maps_remove_the_shifts_of_a_breathing_accelerated_epi_and_tracking_follows_its_field():
    protocol = scanner_data.EPI_SERIES | {"frames": 6, "matrix": 48, "prior_echo_times": [0.0267, 0.0287, 0.04]}
    simulated = mrdyn.simulate_scan(seed=7, protocol=protocol, physiology={"translation": 0, "rotation": 0})
    calibration, brain = calibrate(simulated.prior), simulated.truth.brain[0, 0] > 0.5
    series = mrdyn.reconstruct_series(simulated.scan, calibration)
    static, dynamic = (
        scanner_data.shifts(part).diff().norm() for part in (series.static_images[0], series.images[0, :, 0])
    )
    assert dynamic < 0.2 * static
    tracked, truth = mrdyn.track_series(simulated.scan, calibration).field_map[0], simulated.truth.field_maps[0]
    assert error((tracked - tracked[0])[:, brain], (truth - truth[0])[:, brain]) < 0.1


def test_the_simulator_takes_a_ghost_in_whole_numbers():
    protocol = {"direction": "epi", "matrix": 16, "coils": 1, "slices": 1, "frames": 2}
    whole, real = (mrdyn.simulate_scan(protocol=protocol | {"ghost": [one] * 4}).scan.kspace() for one in (1, 1.0))
    assert torch.equal(whole, real)
