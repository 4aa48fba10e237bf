import json

import nibabel
import numpy as np
import pytest
import torch

from mrdyn import Grid, ScanFile, Trajectory, calibrate, decode_series, yarn_ball
from tests.commands import only, recon
from tests.io.scans import header, write_mrd
from tests.truth import direct_sum, phantom

pytestmark = pytest.mark.slow

GRID = Grid((10, 12, 8), (0.1, 0.12, 0.08))
AFFINE = np.array([[10.0, 0, 0, -50], [0, 10, 0, -60], [0, 0, 10, -40], [0, 0, 0, 1]])


@pytest.fixture
def inputs(tmp_path):
    random = np.random.default_rng(0)
    labels = np.zeros((10, 12, 14))
    labels[1:5, 2:10, 1:7], labels[5:9, 2:10, 1:7], labels[2:8, 2:10, 9:] = 5, 20, 7
    courses = 1 + 0.05 * random.standard_normal((30, 2))
    series = np.stack([labels[..., :8] == label for label in (5, 20)], -1) @ courses.T * 100
    series = series * (1 + 0.01 * random.standard_normal(series.shape))
    means = np.stack([series[labels[..., :8] == label].mean(0) for label in (5, 20)], 1)
    nibabel.save(nibabel.Nifti1Image(labels, AFFINE), tmp_path / "atlas.nii")
    nibabel.save(nibabel.Nifti1Image(np.where(series == 0, np.nan, series), AFFINE), tmp_path / "bold.nii")
    return ["method=nmapping", f"data.atlas={tmp_path}/atlas.nii", f"output={tmp_path}/out"], series, means


def check(folder, means, scale=1.0):
    heading, *rows = (line.split("\t") for line in only(folder, "*nmapping_timeseries.tsv").read_text().splitlines())
    assert heading == ["5", "7", "20"]
    assert {row[1] for row in rows} == {"n/a"}
    np.testing.assert_allclose(np.array(rows)[:, [0, 2]].astype(float), means * scale, rtol=4e-3)
    assert json.loads(only(folder, "*nmapping_timeseries.json").read_text())["MissingParcels"] == [7]
    matrix = np.genfromtxt(only(folder, "*relmat.tsv"), skip_header=1)
    assert matrix[0, 2] == pytest.approx(np.corrcoef(means.T)[0, 1], abs=0.03)


def test_the_papers_experiment(tmp_path, inputs):
    arguments, _, means = inputs
    recon(*arguments, f"data.bold={tmp_path}/bold.nii", "method.estimator=least_squares")
    check(tmp_path / "out", means)


def acquired(folder, series, timing="dwell_time=1e-5 echo_times=[0]", offset=0.0):
    trajectory = yarn_ball(radius=45, turns=12, dwell_time=1e-5)
    kspace = torch.stack([direct_sum(GRID, trajectory, torch.from_numpy(series[..., frame])) for frame in range(30)])
    kspace = kspace[:, 0] * torch.exp(-2j * np.pi * offset * trajectory.times)
    np.savez(folder / "scan.npz", data=kspace.numpy() * 3j, k=trajectory.k.numpy())
    settings = f"axes=[frames,samples] trajectory_variable=k trajectory_unit=cycles/m {timing}"
    settings += " matrix=[10,12,8] fov=[0.1,0.12,0.08]"
    files = [f"data.{key}={folder}/scan.npz" for key in ("kspace", "trajectory")]
    return [*files, *(f"data.{setting}" for setting in settings.split())]


@pytest.mark.parametrize(("calibrated", "offset"), [(False, 0), (True, 0), (True, -120)])
def test_acquired_kspace(tmp_path, inputs, calibrated, offset):
    arguments, series, means = inputs
    recon(*arguments, *acquired(tmp_path, series, offset=offset), *[f"data.bold={tmp_path}/bold.nii"] * calibrated)
    # With a calibration series, the scanner's scale is read from the first frame.
    check(tmp_path / "out", means, means.mean() / means[0].mean() if calibrated else 3)
    table = np.genfromtxt(only(tmp_path, "*confounds_timeseries.tsv"), names=True, delimiter="\t")
    assert np.median(table["field_0"]) == pytest.approx(offset, abs=1)


def test_no_field_is_fitted_to_times_that_are_placeholders(tmp_path, inputs, capsys):
    arguments, series, means = inputs
    recon(*arguments, *acquired(tmp_path, series, timing=""), "method.atlas_only=true")
    check(tmp_path / "out", means, 3)
    log = capsys.readouterr().err
    assert "does not say when it was sampled" in log and "no effect on acquired" in log
    assert not list(tmp_path.rglob("*confounds*"))


def test_several_coils_get_their_maps_from_a_prior(tmp_path, inputs):
    arguments, series, means = inputs
    coil_maps, images = phantom(GRID, coils=3)["coil_maps"], torch.from_numpy(series).movedim(3, 0)
    indices = np.indices(GRID.shape).reshape(3, -1).T - np.array(GRID.shape) // 2
    cartesian = torch.from_numpy(indices / GRID.fov)
    readout = yarn_ball(radius=45, turns=12, dwell_time=1e-5, echo_time=0.02).k
    xml = header("other", (10, 12, 100, 120), echo_times=[0.02]).replace("<z>1</z>", "<z>8</z>")
    xml = xml.replace("<z>3</z>", "<z>80</z>")
    for name, k, frames in (("scan", readout, images), ("prior", cartesian, images.mean(0)[None])):
        trajectory = Trajectory(k, torch.zeros(len(k)))
        entries = [
            {"data": 2j * direct_sum(GRID, trajectory, image, coil_maps).numpy(), "k": k.numpy()}
            | {"counters": {"repetition": frame}}
            for frame, image in enumerate(frames)
        ]
        write_mrd(tmp_path / f"{name}.h5", entries, xml)
    settings = "trajectory_unit=cycles/m matrix=[10,12,8] fov=[0.1,0.12,0.08]"
    files = [f"data.kspace={tmp_path}/scan.h5", f"data.prior={tmp_path}/prior.h5", f"data.bold={tmp_path}/bold.nii"]
    recon(*arguments, *files, *(f"data.{setting}" for setting in settings.split()), "device=cpu")
    courses = np.genfromtxt(only(tmp_path / "out", "*nmapping_timeseries.tsv"), skip_header=1)[:, [0, 2]]
    np.testing.assert_allclose(courses / courses.mean(0), means / means.mean(0), atol=0.01)
    options = {"trajectory_unit": "cycles/m", "matrix": GRID.shape, "fov": GRID.fov}
    scan, prior = (ScanFile(tmp_path / f"{name}.h5", **options) for name in ("scan", "prior"))
    with pytest.warns(UserWarning, match="1 parcels lie mostly outside"):
        series = decode_series(scan, calibrate(prior), atlas=tmp_path / "atlas.nii", bold=tmp_path / "bold.nii")
    assert series.parcels == [5, 7, 20]
    np.testing.assert_allclose(series.courses[:, [0, 2]], courses, rtol=1e-4)


def test_least_squares_reaches_the_papers_correlation_on_a_measured_series(tmp_path, public_data):
    names = {"bold": "bold/localizer_mni", "coverage": "bold/localizer_coverage", "atlas": "atlases/shen278_2mm"}
    files = [f"data.{key}={public_data / name}.nii.gz" for key, name in names.items()]
    settings = ["method.estimator=least_squares", "method.atlas_only=true", "method.relative_noise=0"]
    recon("method=nmapping", *files, *settings, f"output={tmp_path}")
    assert json.loads(only(tmp_path, "*nmapping_timeseries.json").read_text())["MeanCorrelation"] > 0.84
