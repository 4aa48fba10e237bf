"""The library calls give what the command writes, and have the gradients that they promise."""

import re

import numpy as np
import pytest
import torch

import mrdyn
from mrdyn import InputError, Scan, ScanFile, calibrate, methods
from mrdyn.physics.operator import mean_diagonal
from mrdyn.simulation.settings import demonstration
from mrdyn.workflow.opening import series_from_call
from mrdyn.workflow.raw_series import RawSlice
from tests.commands import ROOT, TINY_SCAN, recon, volume
from tests.io.scans import ECHO_TIMES, GRID, make_sample, readouts, write_mrd
from tests.other_device import OTHER, OtherDevice
from tests.truth import error, random_complex

pytestmark = pytest.mark.filterwarnings("ignore:The shipped weights know")
TINY = {"matrix": 32, "coils": 2, "frames": 3, "slices": 2}


def written(folder, pattern):
    return torch.from_numpy(volume(folder, pattern)).permute(2, 3, 0, 1)


def assert_equals_output(series, folder):
    images = torch.polar(written(folder, "*part-mag*.nii.gz"), written(folder, "*part-phase*.nii.gz"))
    assert error(series.images[:, :, 0], images) < 1e-4
    if list(folder.rglob("*fieldmapnet_fieldmap.nii.gz")):
        assert error(series.field_maps, written(folder, "*fieldmapnet_fieldmap.nii.gz")) < 1e-4


@pytest.fixture(scope="module")
def simulated():
    return mrdyn.simulate_scan(protocol=TINY)


@pytest.fixture(scope="module")
def calibration(simulated):
    return calibrate(simulated.prior)


@pytest.mark.slow
def test_the_simulator_and_each_call_equal_the_command(simulated, calibration, tmp_path):
    physiology = [f"simulation.physiology.{key}={value}" for key, value in vars(demonstration().physiology).items()]
    recon(*TINY_SCAN, *physiology, f"output={tmp_path}/a", "device=cpu")
    assert_equals_output(mrdyn.reconstruct_series(simulated.scan, calibration), tmp_path / "a")
    assert error(simulated.truth.field_maps, written(tmp_path / "a", "truth_fieldmap.nii.gz")) < 1e-6

    scan, prior = (tmp_path / f"a/sourcedata/{name}.h5" for name in ("scan", "prior"))
    files, network = [f"data.kspace={scan}", f"data.prior={prior}"], mrdyn.UnrolledNetwork(stages=1)
    from_files = ScanFile(scan), calibrate(ScanFile(prior))
    mrdyn.save_network(network, tmp_path / "weights")
    recon("method=mbir", *files, "method.weight=0.2", f"output={tmp_path}/b", "device=cpu")
    assert_equals_output(mrdyn.reconstruct_static(*from_files, weight=0.2), tmp_path / "b")
    recon("method=unrolled", *files, f"method.checkpoint={tmp_path}/weights", f"output={tmp_path}/c", "device=cpu")
    assert_equals_output(mrdyn.reconstruct_unrolled(*from_files, network=network), tmp_path / "c")
    recon("method=fieldmap", f"data.kspace={prior}", f"output={tmp_path}/d", "device=cpu")
    maps = mrdyn.fit_echoes(ScanFile(prior)).field_map[:, 0].movedim(0, 2)
    assert error(maps, torch.from_numpy(volume(tmp_path / "d", "*_fieldmap.nii.gz"))) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("frame", [None, 0, -1])
def test_tracking_equals_the_command_and_works_from_a_later_baseline(tmp_path, frame):
    sample = make_sample("out", slices=2, frames=3)
    times = sample.trajectory.times.numpy().reshape(2, -1) + np.array([0, 0.003])[:, None, None, None]
    sample.kspace[:] = sample.kspace[:, :1] * np.exp(-2j * np.pi * np.arange(3).reshape(3, 1, 1, 1, 1) * times)
    scan = ScanFile(write_mrd(tmp_path / "a.h5", readouts(sample)))
    recon("method=track", f"data.kspace={tmp_path}/a.h5", f"output={tmp_path}/out", "device=cpu")
    maps = mrdyn.track_series(scan, None if frame is None else calibrate(scan, frame=frame))
    if not frame:
        assert error(maps.field_map, written(tmp_path / "out", "*track_fieldmap.nii.gz")) < 1e-4
    assert float(maps.field_map[:, :, 8, 8].diff().mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["kspace", "field_map", "coil_maps", "network"])
def test_the_gradient_through_both_passes_is_that_of_finite_differences(name):
    sample = make_sample(slices=1, frames=2)
    kspace = torch.from_numpy(sample.kspace).flatten(-2).cdouble()
    trajectories = [sample.trajectory.shifted(ECHO_TIMES[0] - time) for time in ECHO_TIMES]
    prior = calibrate(Scan(GRID, trajectories, kspace[:, :1]))
    network, probe = mrdyn.load_network().double(), random_complex(1, 2, 1, *GRID.shape)
    # A uniform phase would be taken out before the network, so this filter changes the phase at the image's edges.
    start = {
        "kspace": kspace[:, :, :1] * (1 + 0.15 * torch.sin(0.04 * trajectories[0].k[:, 0])),
        "network": network.head.weight.detach(),
    }
    start |= {"field_map": prior.field_map, "coil_maps": prior.coil_maps}

    def loss(**changes):
        values = start | changes
        series = mrdyn.reconstruct_series(
            Scan(GRID, trajectories[:1], values["kspace"]),
            prior.with_maps(field_map=values["field_map"], coil_maps=values["coil_maps"]),
            network=lambda inputs: torch.func.functional_call(network, {"head.weight": values["network"]}, inputs),
            estimator="network",
            tolerance=1e-9,
        )
        return (series.images * probe).real.sum()

    point = start[name].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(**{name: point}), point)
    step = 1e-5 * gradient * start[name].norm() / gradient.norm()
    slope = (loss(**{name: start[name] + step}) - loss(**{name: start[name] - step})) / 2
    assert float((gradient.conj() * step).real.sum()) == pytest.approx(float(slope.detach()), rel=0.02)


@pytest.mark.slow
def test_the_work_is_done_on_the_device_that_is_asked_for():
    sample = make_sample(slices=1, frames=2)
    trajectories = [sample.trajectory.shifted(ECHO_TIMES[0] - time) for time in ECHO_TIMES]
    scan = Scan(GRID, trajectories, torch.from_numpy(sample.kspace).flatten(-2))
    expected = mrdyn.reconstruct_series(scan, calibrate(scan)).images
    with torch.no_grad(), OtherDevice():
        images = mrdyn.reconstruct_series(scan, calibrate(scan, device=OTHER)).images
        assert images.device == OTHER
        images = images.cpu()
    assert error(images, expected) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["track", "fieldmapnet"])
def test_the_command_runs_on_another_device(tmp_path, method):
    write_mrd(tmp_path / "scan.h5", readouts(make_sample(slices=1, frames=2)))
    settings = f"method={method}", f"data.kspace={tmp_path / 'scan.h5'}"
    recon(*settings, f"output={tmp_path / 'here'}", "device=cpu")
    with OtherDevice():
        recon(*settings, f"output={tmp_path / 'there'}", f"device={OTHER}")
    maps = sorted((tmp_path / "here").rglob("*fieldmap.nii.gz"))
    assert maps
    for path in maps:
        here, there = (volume(tmp_path / folder, path.name) for folder in ("here", "there"))
        assert torch.from_numpy(here - there).abs().median() < 0.05


def test_the_calibration_holds_the_prior_and_follows_its_maps(simulated, calibration, capsys):
    brain, truth = simulated.truth.brain[:, 0] > 0.5, simulated.truth.prior_field_map
    assert (calibration.field_map - truth)[brain].abs().median() < 2
    blurred = calibration.with_maps(field_map=0 * truth)
    first = mrdyn.reconstruct_static(
        simulated.prior, calibration, weight=0.008, potential="quadratic", progress=True
    ).static_images[:, 0]
    assert error(calibration.image, first) < 0.03 < error(blurred.image, first)
    assert "Reconstructing" in capsys.readouterr().err


def test_mistakes_are_named(simulated, calibration):
    scan, kspace = simulated.scan, simulated.scan.kspace()[None]
    for call, message in [
        (lambda: Scan(scan.grid, scan.trajectories, kspace[0]), "slices, frames, echoes"),
        (lambda: Scan(scan.grid, scan.trajectories[0], kspace), "as a list"),
        (lambda: Scan(scan.grid, scan.trajectories, kspace, affine=scan.affine / 1e3), "in mm"),
        (lambda: Scan(scan.grid, scan.trajectories, kspace * torch.nan), "NaN"),
        (lambda: mrdyn.reconstruct_series(Scan(scan.grid, scan.trajectories, kspace), calibration), "another geometry"),
        (lambda: mrdyn.reconstruct_series(scan, simulated.prior), "give a Calibration"),
        (lambda: mrdyn.reconstruct_series(scan, calibration, estimator="best"), "choose one of"),
        (lambda: calibrate(scan, field_map=torch.zeros(32, 32)), "slices first"),
        (lambda: calibrate(scan, frame=3), "3 frame"),
        (lambda: calibration.with_maps(field=kspace), "choose one of"),
        (lambda: mrdyn.simulate_scan(protocol={"frame": 2}), "choose one of"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_new_method_is_the_module_and_the_config_of_the_docs(tmp_path, monkeypatch):
    page = (ROOT / "docs/architecture.md").read_text()
    (tmp_path / "method").mkdir()
    for name, language in (("change.py", "py"), ("method/change.yaml", "yml")):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    sample = make_sample(frames=4)
    sample.kspace[2, 3] = np.nan
    arguments = ["method=change", f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", "memory_gib=8e-4"]
    with pytest.raises(SystemExit, match="1 of 3 slices failed"):
        recon("--config-dir", tmp_path, *arguments, "method.grand_mean=7", f"output={tmp_path}/out")
    scaled = volume(tmp_path / "out", "*desc-change_bold.nii.gz")
    np.testing.assert_allclose(scaled[:, :, :2].mean((0, 1, 2)), 7, rtol=1e-5)
    assert scaled[:, :, 1, 0].mean() / scaled[:, :, 0, 0].mean() == pytest.approx(2, rel=0.01)
    assert "desc-change_bold" in (tmp_path / "out/report.html").read_text()


def above_the_head(**protocol):
    """Slices through the middle of the head, through its crown, and through the air above."""
    stack = {"matrix": 48, "frames": 2, "slices": 3, "slice_spacing": 0.06, "slice_offset": 0.066}
    return mrdyn.simulate_scan(protocol=stack | protocol)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The phase at t = 0")
@pytest.mark.parametrize("protocol", [{"coils": 1}, {"coils": 8}, {"coils": 4, "direction": "epi"}])
def test_air_has_no_support_and_the_run_says_so(protocol):
    scan = above_the_head(**protocol).prior
    found = calibrate(scan, field_map=torch.zeros(3, 48, 48))
    assert found.mask[:2, 24, 24].all() and not found.mask[2].any()
    series = mrdyn.reconstruct_static(scan, found)
    assert series.images.isfinite().all() and not series.images[2].any()
    assert any("No object was found in slice(s) 2," in note for note in series.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The phase at t = 0")
def test_air_does_not_take_a_frequency_from_its_noise():
    subject = above_the_head(coils=2)
    found = calibrate(subject.prior, field_map=torch.zeros(3, 48, 48))
    frequencies = mrdyn.reconstruct_series(subject.scan, found, estimator="phase", motion=False).frequencies
    assert (frequencies[2] - frequencies[0]).abs().max() < 0.5


@pytest.mark.parametrize("coils", [1, 8])
def test_a_head_no_brighter_than_its_noise_is_not_taken_for_air(coils):
    scan = above_the_head(coils=coils, snr=1.5, slices=1, slice_offset=0.0).prior
    raw = RawSlice.calibrated(series_from_call(scan, None, None), 0, fit_echoes=False)
    assert raw.calibration.mask[14:34, 14:34].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The phase at t = 0")
def test_a_faint_cap_keeps_its_support_and_its_map_out_of_the_noise():
    found = calibrate(above_the_head(matrix=80, coils=8, slices=1, slice_offset=0.0735).prior)
    assert 100 < found.mask.sum() < 1500 and found.field_map.abs().max() < 300


def test_each_frame_is_reconstructed_under_its_own_given_map(simulated, calibration):
    scan, maps = simulated.scan, simulated.truth.field_maps.clone().requires_grad_()
    series = mrdyn.reconstruct_static(scan, calibration.with_maps(field_map=maps), potential="quadratic")
    assert torch.equal(series.field_maps, maps)
    readout = scan.trajectories[0].shifted(scan.echo_times[0])
    operator = mrdyn.FieldCorrectedNufft(
        scan.grid, readout, field_map=maps[1], coil_maps=calibration.coil_maps[1], mask=calibration.mask[1]
    )
    penalty = mrdyn.Roughness(0.05 * mean_diagonal(operator))
    kspace = calibration.mixing[1] @ scan.kspace(slice_index=1)[:, 0]
    wanted = mrdyn.reconstruct(operator, kspace, penalty=penalty, tolerance=1e-5).value
    assert error(series.images[1, :, 0], wanted) < 5e-3
    assert error(*(torch.autograd.grad(part.abs().sum(), maps)[0] for part in (series.images[1], wanted))) < 0.05
    with pytest.raises(InputError, match="maps for 2 frame"):
        mrdyn.reconstruct_static(scan, calibration.with_maps(field_map=maps[:, :2]))
    with pytest.raises(InputError, match="starts from one static map"):
        mrdyn.reconstruct_series(scan, calibration.with_maps(field_map=maps))
