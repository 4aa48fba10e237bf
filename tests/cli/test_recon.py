import json
import re
import shutil
import warnings

import nibabel
import numpy as np
import pytest
import torch

import mrdyn
from mrdyn import (
    InputError,
    Scan,
    ScanFile,
    UnrolledNetwork,
    calibrate,
    reconstruct_static,
    save_network,
    simulate_scan,
)
from mrdyn.simulation.files import write_subject
from mrdyn.simulation.settings import Protocol, Simulation
from tests.commands import TINY_SCAN, only, recon, run, volume
from tests.io.scans import DWELL, ECHO_TIMES, GRID, header, make_sample, readouts, write_mrd
from tests.io.test_arrays import FORMS, write_form
from tests.truth import phantom

FIRST_ECHO = "*echo-1_part-mag*.nii.gz"


def refusal(*arguments):
    with pytest.raises(SystemExit) as stop:
        recon(*arguments)
    assert "\n" not in stop.value.code
    return stop.value.code


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    recon(*TINY_SCAN, f"output={folder}")
    return folder


def test_default_method_beats_the_static_map_and_writes_bids(simulated):
    from nilearn import image

    truth, brain = volume(simulated, "truth_fieldmap.nii.gz"), volume(simulated, "truth_brain.nii.gz") > 0.5
    prior = volume(simulated, "truth_prior_fieldmap.nii.gz")[..., None]
    change = volume(simulated, "*fieldmapnet_fieldmap.nii.gz") - volume(simulated, "*static_fieldmap.nii.gz")[..., None]
    assert np.median(np.abs(change - truth + prior)[brain]) < 0.2 * np.median(np.abs(truth - prior)[brain])
    loaded = image.load_img(only(simulated, "sub-simulated_task-simulated_part-mag_desc-fieldmapnet_bold.nii.gz"))
    assert loaded.header.get_zooms() == pytest.approx((7.5, 7.5, 24, 3.1))
    assert loaded.header.get_xyzt_units() == ("mm", "sec")
    np.testing.assert_allclose(loaded.affine, nibabel.load(only(simulated, "truth_brain.nii.gz")).affine, atol=1e-4)
    sidecar = json.loads(only(simulated, "*part-phase*.json").read_text())
    assert (sidecar["Units"], sidecar["EchoTime"], sidecar["Converged"]) == ("rad", 0.0267, True)
    assert json.loads((simulated / "dataset_description.json").read_text())["DatasetType"] == "derivative"


@pytest.mark.slow
def test_a_series_of_images_gives_the_same_maps_with_the_sign_found(smooth_heads, tmp_path):
    simulated = tmp_path / "raw"
    recon(*TINY_SCAN, f"output={simulated}")
    static = nibabel.load(only(simulated, "*static_fieldmap.nii.gz"))
    nibabel.save(nibabel.Nifti1Image(-static.get_fdata(), static.affine), tmp_path / "reversed.nii")
    files = [
        f"data.{name}={only(simulated, f'*part-{part}*.nii.gz')}"
        for name, part in (("phase", "phase"), ("magnitude", "mag"))
    ]
    recon(*files, f"data.field_map={tmp_path}/reversed.nii", "sign=auto", f"output={tmp_path}/out")
    brain, name = volume(simulated, "truth_brain.nii.gz") > 0.5, "*fieldmapnet_fieldmap.nii.gz"
    ours, expected = (np.diff(volume(folder, name))[brain] for folder in (tmp_path / "out", simulated))
    assert np.median(np.abs(ours - expected)) < 0.1
    assert json.loads(only(tmp_path / "out", "*fieldmap.json").read_text())["FieldMapSign"] == -1


@pytest.mark.slow
def test_a_prior_or_checkpoint_that_does_not_fit_is_refused(simulated, tmp_path):
    scan, prior = (
        f"data.{key}={simulated}/sourcedata/{name}.h5" for key, name in (("kspace", "scan"), ("prior", "prior"))
    )
    one_coil = (entry | {"data": entry["data"][:1]} for entry in readouts(make_sample()))
    other = write_mrd(tmp_path / "other.h5", one_coil)
    save_network(UnrolledNetwork(), tmp_path / "unrolled.safetensors")
    output = f"output={tmp_path}/out"
    assert "has 1 coils and the series has 2" in refusal(scan, f"data.prior={other}", output)
    assert "another network" in refusal(scan, prior, f"method.checkpoint={tmp_path}/unrolled.safetensors", output)
    assert "static map" in refusal(scan, output)
    assert "single echo" in refusal("method=track", scan, output)
    assert "single echo" in refusal("method=fieldmap", scan, output)
    assert "does not use data.atlas" in refusal(scan, "data.atlas=a.nii", output)
    assert not (tmp_path / "out").exists()
    recon("method=unrolled", scan, prior, f"method.checkpoint={tmp_path}/unrolled.safetensors", output)
    assert np.corrcoef(volume(tmp_path / "out").ravel(), volume(simulated).ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_every_format_and_scale_gives_the_same_image(tmp_path):
    sample = make_sample(slices=2)
    recon("method=mbir", f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", f"output={tmp_path}/mrd")
    expected, truth = volume(tmp_path / "mrd", FIRST_ECHO), phantom(GRID)
    assert np.corrcoef(expected[..., 0, 0].ravel(), truth["image"].abs().ravel())[0, 1] > 0.95
    sample.kspace *= 1e6
    for form in FORMS:
        folder = tmp_path / f"é {form}, x=1"
        folder.mkdir()
        path, options = write_form(folder, form, sample)
        names = ("variable", "trajectory", "trajectory_variable")
        given = [f"data.{name}={getattr(options, name)}" for name in names if getattr(options, name)]
        given += [f"data.axes=[{','.join(options.axes)}]", f"data.dwell_time={DWELL}", f"data.echo_times={ECHO_TIMES}"]
        recon(
            "method=mbir",
            f"data.kspace={path}",
            *given,
            "data.matrix=[16,16]",
            "data.fov=[0.2,0.2]",
            f"output={folder}/out",
        )
        np.testing.assert_allclose(volume(folder / "out", FIRST_ECHO) / 1e6, expected, atol=3e-3 * expected.max())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_a_map_is_found_from_kspace(simulated, tmp_path, sign):
    static = nibabel.load(only(simulated, "truth_prior_fieldmap.nii.gz"))
    nibabel.save(nibabel.Nifti1Image(sign * (static.get_fdata() + 120), static.affine), tmp_path / "map.nii")
    shifted = tmp_path / "scan.h5"
    shutil.copyfile(simulated / "sourcedata/scan.h5", shifted)
    import h5py

    with h5py.File(shifted, "r+") as file:
        for number, record in enumerate(file["dataset/data"]):
            data = record["data"].view(np.complex64).reshape(2, -1)
            data *= np.exp(-2j * np.pi * 120 * 4e-6 * np.arange(data.shape[1]))
            file["dataset/data"][number] = record
    recon(
        "method=mbir",
        f"data.kspace={shifted}",
        f"data.field_map={tmp_path}/map.nii",
        "sign=auto",
        f"output={tmp_path}/out",
    )
    assert json.loads(only(tmp_path / "out", "*part-mag*.json").read_text())["FieldMapSign"] == sign


def test_a_map_of_the_wrong_sign_gets_the_same_warning_from_the_command_and_the_library(tmp_path, capsys):
    """At the paper's matrix, whose readout is long enough to blur."""
    write_subject(tmp_path, Simulation(protocol=Protocol(slices=1, frames=1, coils=2)))
    files = f"data.kspace={tmp_path}/scan.h5", f"data.field_map={tmp_path}/truth_prior_fieldmap.nii.gz"
    for sign in (1, -1):
        recon("method=mbir", *files, f"sign={sign}", f"output={tmp_path}/{sign}", "device=cpu")
        log = capsys.readouterr().err.splitlines()
        with warnings.catch_warnings(record=True, action="always") as caught:
            scan = mrdyn.ScanFile(tmp_path / "scan.h5")
            field_map = sign * scan.read_field_map(tmp_path / "truth_prior_fieldmap.nii.gz")
            series = mrdyn.reconstruct_static(scan, mrdyn.calibrate(scan, field_map=field_map))
        of_library = [f"Warning: {warning.message}" for warning in caught]
        assert of_library == [line for line in log if line.startswith("Warning: ")]
        assert any("its sign may be wrong" in line for line in of_library) == (sign == -1)
        assert sign == -1 or series.notes == [line for line in log if not line.startswith(("Warning: ", "Working on"))]
    with pytest.warns(UserWarning, match="its sign may be wrong"):
        mrdyn.reconstruct_static(scan, mrdyn.calibrate(scan).with_maps(field_map=field_map))


def test_swapped_files_and_a_magnitude_for_a_map_are_named(simulated, tmp_path):
    scan, prior, magnitude = (only(simulated, name) for name in ("scan.h5", "prior.h5", "*static_magnitude.nii.gz"))
    assert "may be swapped" in refusal(f"data.kspace={prior}", f"data.prior={scan}", f"output={tmp_path}/a")
    assert "a magnitude image" in refusal(f"data.kspace={scan}", f"data.field_map={magnitude}", f"output={tmp_path}/b")


def test_outputs_hold_no_identifier_and_show_text_as_text(tmp_path, capsys):
    path = write_mrd(tmp_path / "<script>alert(1)<", readouts(make_sample(slices=1, frames=1)), header())
    path = path.rename(f"{path}.h5")
    recon("method=mbir", f"data.kspace={path}", f"output={tmp_path}/out")
    recon("method=inspect", f"data.kspace={path}")
    printed = capsys.readouterr().out
    assert "20 ms, 23 ms" in printed
    assert "SECRET" not in printed
    assert not any(b"SECRET" in file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;script&gt;alert" in page
    assert "<script>alert" not in page


@pytest.mark.slow
def test_track_flags_a_spike_in_log_report_and_sidecar(tmp_path, capsys):
    sample = make_sample("out", slices=1, frames=5)
    sample.kspace[:] = sample.kspace[:, :1]
    sample.kspace[0, 3, 0, :, 0, 40] += np.abs(sample.kspace).max()
    (tmp_path / "events.tsv").write_text("onset\tduration\n1\t2\n")
    scan = write_mrd(tmp_path / "a.h5", readouts(sample))
    recon(
        "method=track",
        f"data.kspace={scan}",
        f"data.events={tmp_path}/events.tsv",
        "memory_gib=1e-3",
        f"output={tmp_path}/out",
    )
    assert json.loads(only(tmp_path / "out", "*track_R2starmap.json").read_text())["FlaggedFrames"] == {"0": [3]}
    assert "frame(s) 3" in capsys.readouterr().err
    assert "frame(s) 3" in (tmp_path / "out/report.html").read_text()
    assert np.ptp(volume(tmp_path / "out", "*track_R2starmap.nii.gz"), axis=3).max() < 0.02  # a fifth of a step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["method=mbir", "data.kspace=gone.h5"], "There is no file gone.h5"),
        (["method.wieght=1"], "wieght"),
        (["method=mbir", "device=cuda:99"], "such as device=cpu"),
    ],
)
def test_bad_commands_end_without_a_traceback(tmp_path, arguments, message):
    output = run("recon.py", *arguments, expect=1, cwd=tmp_path)
    assert message in output
    assert "Traceback" not in output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.fieldmap=x.nii", "no setting data.fieldmap; did you mean data.field_map?"),
        ("+data.fieldmap=x.nii", "no setting data.fieldmap; did you mean data.field_map?"),
        ("+outptu=x", "did you mean output?"),
        ("method=mbir +method.passes=2", "method.passes belongs to another method"),
        ("method=sense", "no method=sense; choose one of fieldmap, fieldmapnet"),
        ("scan.h5", "scan.h5 is not a setting"),
        ("data.fov=0.2", "in brackets"),
        ("memory_gib=lots", "'lots'"),
        ("method=mbir --config-dir . data.kspace=gone.h5", "There is no file gone.h5"),
        ("method.checkpoint=.", "is a folder"),
    ],
)
def test_mistyped_settings_get_one_plain_line(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(*arguments.split())


def test_a_map_that_looks_like_radians_needs_its_unit(tmp_path, capsys):
    nibabel.save(nibabel.Nifti1Image(np.linspace(-2000, 2000, 64).reshape(4, 4, 4), np.eye(4)), tmp_path / "map.nii")
    arguments = "method=inspect", f"data.field_map={tmp_path}/map.nii"
    assert "more like rad/s than Hz" in refusal(*arguments)
    recon(*arguments, "data.field_map_unit=rad/s")
    assert "runs from -318 to 318 Hz" in capsys.readouterr().out


def test_track_allows_for_a_prior_with_another_gain_and_centre_frequency(tmp_path):
    prior, series = make_sample("out", slices=1, frames=1), make_sample("out", slices=1, frames=2)
    times = np.stack([series.trajectory.times.numpy() + time - ECHO_TIMES[0] for time in ECHO_TIMES]).reshape(
        2, 1, 2, -1
    )
    for frame, r2star in enumerate([0, -1]):
        series.kspace[0, frame] = 0.5j * prior.kspace[0, 0] * np.exp(-times * (r2star + 2j * np.pi * 8))
    files = [
        f"data.{key}={write_mrd(tmp_path / f'{key}.h5', readouts(part))}"
        for key, part in (("kspace", series), ("prior", prior))
    ]
    recon("method=track", *files, f"output={tmp_path}/out")
    r2star, field = (
        np.diff(volume(tmp_path / "out", f"*track_{name}.nii.gz"))[phantom(GRID)["inside"]]
        for name in ("R2starmap", "fieldmap")
    )
    assert r2star.mean() == pytest.approx(-1, abs=0.1)
    assert field.mean() == pytest.approx(0, abs=0.02)


def test_inspect_reads_each_file_as_its_key_says(simulated, tmp_path, capsys):
    np.save(tmp_path / "map.npy", np.ones((32, 32, 2)))
    scans = [f"data.{key}={simulated}/sourcedata/{name}.h5" for key, name in (("kspace", "scan"), ("prior", "prior"))]
    recon("method=inspect", *scans, "data.echo_times=[0.03]", f"data.field_map={tmp_path}/map.npy")
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("times: 30 ms", "26.7 ms, 27.7 ms, 28.9 ms", "(32, 32, 2), real"))


@pytest.mark.slow
def test_track_recovers_the_task_the_breathing_and_the_drift_of_the_papers_protocol(tmp_path):
    recon(
        "method=track", "simulation.protocol.frames=100", "simulation.physiology.block_duration=5", f"output={tmp_path}"
    )
    brain, truth = volume(tmp_path, "truth_brain.nii.gz")[..., 0] > 0.5, volume(tmp_path, "truth_r2star.nii.gz")
    active = np.ptp(truth, axis=3) > 0.9 * np.ptp(truth, axis=3).max()
    r2star = volume(tmp_path, "*track_R2starmap.nii.gz")
    assert np.corrcoef(r2star[active].mean(0), truth[active].mean(0))[0, 1] > 0.9
    field_error = (volume(tmp_path, "*track_fieldmap.nii.gz") - volume(tmp_path, "truth_fieldmap.nii.gz"))[brain]
    assert np.sqrt(np.mean((field_error - field_error[:, :1]) ** 2)) < 0.1


@pytest.mark.slow
def test_dynamic_maps_beat_a_static_one_and_a_frequency_in_field_and_image(tmp_path):
    """The README's first command. The errors are those of the report's table."""
    recon(f"output={tmp_path}")
    rows = re.findall(r"<tr><td>(.+?)</td><td>(.+?)</td><td>(.+?)</td></tr>", (tmp_path / "report.html").read_text())
    none, static, frequency, dynamic = (np.array(row[1:], float) for row in rows)
    assert [row[0] for row in rows] == ["No correction", "Static map", "Frequency", "Dynamic maps"]
    assert (frequency < static).all()
    assert (static < none).all()
    assert (dynamic < [0.3, 0.7] * frequency).all()
    truth, brain = volume(tmp_path, "truth_fieldmap.nii.gz"), volume(tmp_path, "truth_brain.nii.gz") > 0.5
    left = volume(tmp_path, "*static_fieldmap.nii.gz")[..., None] - truth
    left -= left.mean((0, 1), where=brain[..., None])
    errors = volume(tmp_path, "*fieldmapnet_fieldmap.nii.gz") - truth
    assert np.linalg.norm(left[brain]) > 3 * np.linalg.norm(errors[brain]), "even the best frequency leaves more"


def test_inspect_describes_every_file_and_all_that_it_lacks(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.ones((4, 50), complex))
    untimed = write_mrd(tmp_path / "b.h5", readouts(make_sample()), header(echo_times=[]))
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)), tmp_path / "c.nii")
    recon("method=inspect", f"data.kspace={tmp_path}/a.npy", f"data.prior={untimed}", f"data.phase={tmp_path}/c.nii")
    first, second, third = (line for line in capsys.readouterr().out.splitlines() if "Missing" in line)
    assert all(f"data.{key}=" in first for key in ("axes", "trajectory", "matrix", "fov", "dwell_time", "echo_times"))
    assert second.endswith("data.echo_times=[SECONDS,SECONDS]")
    assert "no echo times" in third


def test_timing_is_asked_for_only_when_a_field_is_modelled(tmp_path):
    entries = [entry | {"sample_time_us": 0} for entry in readouts(make_sample()) if not entry["counters"]["contrast"]]
    path = write_mrd(tmp_path / "a.h5", entries, header(echo_times=[]))
    recon("method=mbir", f"data.kspace={path}", f"output={tmp_path}/out")
    assert np.corrcoef(volume(tmp_path / "out")[..., 0, 0].ravel(), phantom(GRID)["image"].abs().ravel())[0, 1] > 0.9
    assert "EchoTime" not in json.loads(only(tmp_path / "out", "*part-mag*.json").read_text())
    np.save(tmp_path / "map.npy", np.ones((16, 16, 3)))
    message = refusal(
        "method=mbir", f"data.kspace={path}", f"data.field_map={tmp_path}/map.npy", f"output={tmp_path}/b"
    )
    assert message.endswith("data.echo_times=[SECONDS] data.dwell_time=SECONDS")
    with pytest.warns(UserWarning, match="placeholders"):
        scan = ScanFile(path)
    with pytest.raises(InputError, match="data.dwell_time"):
        calibrate(scan, field_map=torch.ones(3, 16, 16))


@pytest.mark.parametrize("source", ["images", "kspace"])
def test_a_series_of_maps_never_jumps_by_a_wrap(tmp_path, source):
    """The echoes are 3 ms apart, so the map wraps at 166.7 Hz."""
    sample, offsets = make_sample("out", slices=1, frames=3), np.array([160.0, 170, 180])
    truth = phantom(GRID)
    offsets -= float(truth["field_map"][truth["mask"]].mean())
    later = np.exp(-2j * np.pi * offsets * 0.003)
    if source == "kspace":
        sample.kspace[0, :, 1] *= later[:, None, None, None]
        given = [f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", "method.passes=1"]
    else:
        phase = np.angle(np.exp(-2j * np.pi * 0.003 * truth["field_map"].numpy())[..., None, None] * later)
        for echo in (0, 1):
            nibabel.save(nibabel.Nifti1Image(echo * phase, np.eye(4)), tmp_path / f"{echo}.nii")
            (tmp_path / f"{echo}.json").write_text('{"Units": "rad"}')
        given = [f"data.phase=[{tmp_path}/0.nii,{tmp_path}/1.nii]", f"data.echo_times={ECHO_TIMES}"]
    recon("method=fieldmap", *given, f"output={tmp_path}/out")
    np.testing.assert_allclose(np.diff(volume(tmp_path / "out", "*_fieldmap.nii.gz"))[truth["inside"]], 10, atol=0.5)


@pytest.mark.parametrize("fault", [None, "shuffled", "spikes"])
def test_data_that_do_not_fit_are_named_in_log_report_and_sidecar(tmp_path, capsys, fault):
    sample = make_sample("out", slices=2, frames=1)
    sample.kspace += 0.01 * np.random.default_rng(0).standard_normal(sample.kspace.shape)
    if fault == "shuffled":
        sample.kspace[1] = np.random.default_rng(0).permutation(sample.kspace[1], axis=-1)
    sample.kspace[1, ..., 5:60:9] += 5 * (fault == "spikes")
    recon("method=mbir", f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", f"output={tmp_path}/out")
    sidecar = json.loads(only(tmp_path / "out", "*echo-1_part-mag*.json").read_text())
    assert sidecar["DataFitModel"] == (fault is None)
    for text in (capsys.readouterr().err, (tmp_path / "out/report.html").read_text(), str(sidecar)):
        assert ("do not fit the model in slice(s) 1:" in text) == (fault is not None)


def test_a_spiral_that_is_read_backwards_does_not_fit():
    simulated = simulate_scan(protocol={"slices": 1, "frames": 1})
    scan = Scan(simulated.scan.grid, simulated.scan.trajectories, simulated.scan.kspace()[None].flip(-1))
    with pytest.warns(UserWarning, match="No field is"), pytest.warns(UserWarning, match="do not fit the model"):
        reconstruct_static(scan)
