"""The outputs as other tools see them: the BIDS validator, pybids and nilearn."""

import json
import shutil
import subprocess
import warnings

import nibabel
import numpy as np
import pytest

from mrdyn import UnrolledNetwork, save_network, write_parcel_scan
from mrdyn.io.raw.readouts import Readouts
from tests.commands import TINY_SCAN, only, recon, volume

EPI = ["simulation.protocol.direction=epi"]


def sidecar(folder, pattern="*part-mag*_bold.json"):
    return json.loads(only(folder, pattern).read_text())


def arguments_for(case, folder):
    if case == "unrolled":
        save_network(UnrolledNetwork(stages=1), folder / "weights.safetensors")
        return ["method=unrolled", f"method.checkpoint={folder}/weights.safetensors", *TINY_SCAN]
    if case == "nmapping":
        affine, x = np.diag([12.0, 12, 12, 1]), np.indices((10, 10, 10)) - 4.5
        inside, waves = np.linalg.norm(x, axis=0) < 4.5, np.random.default_rng(0).standard_normal((9, 12))
        labels = inside * (1 + (x[0] > 0) + 2 * (x[1] > 0) + 4 * (x[2] > 0))
        series = nibabel.Nifti1Image(100 * inside[..., None] * (1 + 0.01 * waves[labels]), affine)
        series.header.set_xyzt_units("mm", "sec")
        nibabel.save(series, folder / "bold.nii.gz")
        nibabel.save(nibabel.Nifti1Image(labels.astype(float), affine), folder / "atlas.nii.gz")
        write_parcel_scan(folder, folder / "bold.nii.gz", coils=6)
        files = {"kspace": "scan.h5", "prior": "prior.h5", "bold": "bold.nii.gz", "atlas": "atlas.nii.gz"}
        np.save(folder / "truth.npy", waves[1:].T)
        return [
            "method=nmapping",
            "data.trajectory_unit=cycles/fov",
            *(f"data.{k}={folder / v}" for k, v in files.items()),
        ]
    if case == "images":
        recon("method=mbir", *TINY_SCAN, "simulation.protocol.echo_times=[0.027,0.029]", f"output={folder}/echoes")
        phases = ",".join(map(str, sorted(folder.rglob("*part-phase*.nii.gz"))))
        return ["method=fieldmap", f"data.phase=[{phases}]"]
    return [f"method={case}", *TINY_SCAN]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="the BIDS validator is not installed")
@pytest.mark.parametrize("case", ["fieldmapnet", "mbir", "fieldmap", "track", "unrolled", "nmapping", "images"])
def test_the_validator_finds_no_error_and_pybids_and_nilearn_read_everything(case, tmp_path):
    import bids
    import pandas
    from nilearn import image
    from nilearn.glm.first_level import FirstLevelModel

    folder = tmp_path / "out"
    recon(*arguments_for(case, tmp_path), f"output={folder}")
    report = subprocess.run(["bids-validator-deno", "--format", "json", folder], capture_output=True, text=True).stdout
    assert [issue for issue in json.loads(report)["issues"]["issues"] if issue["severity"] == "error"] == []

    layout = bids.BIDSLayout(folder, validate=False, is_derivative=True)
    written = {path.name for path in folder.glob("sub-*/**/*.*") if path.suffix != ".json"}
    assert {file.filename for file in layout.get(extension=[".nii.gz", ".tsv"])} == written
    for file in layout.get(extension=".nii.gz"):
        assert image.load_img(file.path).ndim >= 3
        assert "SoftwareVersions" in file.get_metadata()
    for file in layout.get(desc="confounds", extension=".tsv"):
        table = pandas.read_table(file.path)
        assert table.notna().all().all() and "trans_x" in table
        series = nibabel.Nifti1Image(100 + np.random.default_rng(0).random((2, 2, 2, len(table))), np.eye(4))
        events = pandas.DataFrame({"onset": [3.0], "duration": [9.0], "trial_type": ["task"]})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # these series have fewer frames than there are confounds
            model = FirstLevelModel(t_r=3.1, mask_img=False, noise_model="ols").fit(series, events, table)
        assert set(table) < set(model.design_matrices_[0])
    if case == "images":
        assert np.isnan(volume(folder, "*R2starmap.nii.gz")).all()
    if case == "nmapping":
        courses = np.loadtxt(only(folder, "*nmapping_timeseries.tsv"), skiprows=1)
        assert np.corrcoef(courses.T, np.load(tmp_path / "truth.npy").T).diagonal(8).min() > 0.9


@pytest.mark.slow
def test_only_an_uncorrected_epi_invites_correction_and_in_the_direction_of_its_shift(tmp_path):
    one = [*TINY_SCAN[:2], "simulation.protocol.frames=2", "simulation.protocol.slices=1"]
    drift = ["simulation.physiology.breathing=0", "simulation.physiology.drift=62.5"]
    recon("method=mbir", *one, *EPI, *drift, f"output={tmp_path}/a")
    recon("method=mbir", f"data.kspace={tmp_path}/a/sourcedata/scan.h5", f"output={tmp_path}/b")
    corrected, plain = sidecar(tmp_path / "a"), sidecar(tmp_path / "b")
    assert "PhaseEncodingDirection" not in corrected and corrected["B0Corrected"] and not plain["B0Corrected"]
    assert corrected["AcquiredPhaseEncoding"].items() <= plain.items()
    assert plain["TotalReadoutTime"] == pytest.approx(31 * 5e-4)
    before, after = np.moveaxis(volume(tmp_path / "b")[:, :, 0], -1, 0)
    sign = {"j": 1, "j-": -1}[plain["PhaseEncodingDirection"]]
    assert min((-1, 0, 1), key=lambda shift: np.abs(np.roll(before, shift, 1) - after).sum()) == sign
    assert sidecar(tmp_path / "a", "*static_fieldmap.json")["B0FieldIdentifier"]
    assert "B0FieldIdentifier" not in sidecar(tmp_path / "b", "*static_fieldmap.json")


@pytest.mark.slow
def test_the_report_does_not_credit_the_field_map_with_what_a_penalty_does(tmp_path):
    recon("method=mbir", *TINY_SCAN[:3], "simulation.protocol.slices=1", f"output={tmp_path}/a")
    truth = nibabel.load(tmp_path / "a/sourcedata/truth_prior_fieldmap.nii.gz")
    nibabel.save(nibabel.Nifti1Image(np.full(truth.shape, 1e-3), truth.affine), tmp_path / "map.nii")
    given = (
        f"data.kspace={tmp_path}/a/sourcedata/scan.h5",
        f"data.field_map={tmp_path}/map.nii",
        "data.field_map_unit=Hz",
    )
    recon("method=mbir", *given, "method.temporal_weight=1", f"output={tmp_path}/b")
    assert "changes the magnitude by 0 %" in (tmp_path / "b/report.html").read_text()


def test_slice_times_follow_the_clock_whatever_its_unit():
    table = np.arange(12).reshape(2, 3, 2).transpose(1, 0, 2)[[0, 2, 1], :, None, :, None]
    clock = 1000 + np.array([0, 1, 40, 41, 80, 81, 120, 121, 160, 161, 200, 201])
    assert Readouts(table).slice_times(clock, 3.0) == [0, 2, 1]
    assert Readouts(table).slice_times(0 * clock, 3.0) is None
    assert Readouts(table).slice_times(np.array([0, 3, 1, 4, 2, 5, 6, 9, 7, 10, 8, 11]), 3.0) is None


CONFIG = "# @package _global_\ndefaults: [mbir, _self_]\nmethod: {weight: 0.0123}\n"


@pytest.mark.parametrize(
    "data",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        f"%YAML 1.1\n---\n# für mich\n{CONFIG}".encode("cp1252"),
    ],
)
def test_a_config_is_read_as_editors_save_it(data, tmp_path, capsys):
    (tmp_path / "method").mkdir()
    (tmp_path / "method/mine.yaml").write_bytes(data)
    recon("--config-dir", tmp_path, "method=mine", "--cfg", "job")
    assert "\n  weight: 0.0123" in capsys.readouterr().out
    (tmp_path / "method/mine.yaml").write_text(CONFIG + "data:\n\tfov: [1, 1]\n")
    with pytest.raises(SystemExit, match=r"mine.yaml, line 5, is not valid YAML"):
        recon("--config-dir", tmp_path, "method=mine", "--cfg", "job")
