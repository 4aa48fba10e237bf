"""From images to a corrected series, on scans of the independent scanner and on measured ones."""

import dataclasses
import json
import shutil

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from benchmarks import distortion
from benchmarks.scanner.images import EpiScanner, Frame
from benchmarks.scanner.signal import R2STAR, phantom
from tests.commands import only, recon, volume

pytestmark = pytest.mark.slow

SCANNER = EpiScanner(phantom, (40, 44, 20), (0.005, 0.005, 0.005), echo_spacing=7e-4)
ECHO_TIMES = (0.012, 0.024, 0.036)
COURSE = SCANNER.course(6, breathing=1.5, drift=12.0, motion=0.003)


def listed(paths):
    return f"[{','.join(map(str, paths))}]"


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    magnitudes, phases = SCANNER.write_series(f"{folder}/run", COURSE, ECHO_TIMES)
    pair = [
        dataclasses.replace(SCANNER, echo_spacing=spacing).write_series(f"{folder}/{name}", COURSE[:1], [0.012])[0][0]
        for name, spacing in (("pa", 7e-4), ("ap", -7e-4))
    ]
    _, magnitude, field, _ = SCANNER.tissue(COURSE[0])
    SCANNER.save(f"{folder}/hertz_magnitude", 4000 * magnitude)
    one = {"magnitude": magnitudes[0], "phase": phases[0]}
    gre = SCANNER.write_gre(f"{folder}/gre", COURSE[0])
    return {
        "echoes": {"magnitude": listed(magnitudes), "phase": listed(phases)},
        "phase and GRE": one | {"field_map": gre},
        "phase and pair": one | {"reversed_pair": listed(pair)},
        "GRE": {"magnitude": magnitudes[0], "field_map": gre},
        "hertz": {"magnitude": magnitudes[0], "field_map": SCANNER.save(f"{folder}/hertz_fieldmap", field, Units="Hz")},
        "pair": {"magnitude": magnitudes[0], "reversed_pair": listed(pair)},
    }


def correct(files, output, *settings):
    recon(*(f"data.{key}={value}" for key, value in files.items()), f"output={output}", *settings)


def shape_error(images, echo_time=ECHO_TIMES[0]):
    """The largest distance of a frame from the image that the head at rest gives with no distortion."""
    ideal = dataclasses.replace(SCANNER, echo_spacing=0.0, noise=0.0).images(
        COURSE[0], [echo_time], np.random.default_rng()
    )
    ideal, images = 4000 * abs(ideal[:, :, 2:-2]), images[:, :, 2:-2]
    return np.sqrt(((images - ideal) ** 2).sum((0, 1, 2)).max() / (ideal**2).sum())


@pytest.mark.parametrize("route", ["echoes", "phase and GRE", "phase and pair", "GRE", "hertz", "pair"])
def test_each_kind_of_data_gives_the_undistorted_head_at_rest(route, scans, tmp_path, capsys):
    correct(scans[route], tmp_path, "method.estimator=phase")  # the network does not know such coarse voxels
    assert "arning" not in capsys.readouterr().err
    acquired = nibabel.load(scans["GRE"]["magnitude"]).get_fdata()
    first = "*echo-1_desc-preproc_bold" if route == "echoes" else "*desc-preproc_bold"
    assert shape_error(volume(tmp_path, f"{first}.nii.gz")) < shape_error(acquired) / 3
    sidecar = json.loads(only(tmp_path, f"{first}.json").read_text())
    assert sidecar["B0Corrected"] and "PhaseEncodingDirection" not in sidecar
    spaces = {
        path.name.split("desc-")[1]: json.loads(path.read_text())["MapSpace"]
        for path in tmp_path.rglob("*_fieldmap.json")
    }
    assert spaces.pop("undistorted_fieldmap.json") == "undistorted"
    assert list(spaces.values()) == ["distorted"] * ("phase" in scans[route])
    if "phase" in scans[route]:
        *_, field, brain = SCANNER.tissue(COURSE[-1])
        assert np.median(abs(volume(tmp_path, "*undistorted_fieldmap.nii.gz")[..., -1] - field)[brain]) < 2
    if route == "echoes":
        last = volume(tmp_path, "*echo-3_desc-preproc_bold.nii.gz")
        brain = ndimage.binary_erosion(SCANNER.tissue(COURSE[0])[3])
        ratio = np.median((last / volume(tmp_path, f"{first}.nii.gz").clip(1))[brain])
        assert ratio == pytest.approx(np.exp(-R2STAR * 0.024), rel=0.05)


def test_a_map_from_before_a_movement_is_registered(scans, tmp_path):
    pose = np.array([0.003, -0.002, 0.002, 0.03, 0, -0.04])
    gre = SCANNER.write_gre(f"{tmp_path}/gre", Frame(pose, *SCANNER.at_rest[1:]))
    correct(scans["GRE"] | {"field_map": gre}, tmp_path / "out")
    found = np.array(json.loads(only(tmp_path, "*preproc_bold.json").read_text())["FieldMapPose"])
    np.testing.assert_allclose(found[[0, 2]], -pose[[0, 2]], atol=7e-4)
    np.testing.assert_allclose(found[3:], -pose[3:], atol=0.015)


def test_a_missing_phase_encoding_is_asked_for_and_a_wrong_one_warned_of(scans, tmp_path, capsys):
    bare = {"magnitude": SCANNER.save(f"{tmp_path}/bare", nibabel.load(scans["GRE"]["magnitude"]).get_fdata())}
    with pytest.raises(SystemExit, match=r"data.phase_encoding_direction.*data.total_readout_time"):
        correct(scans["GRE"] | bare, tmp_path / "a")
    correct(scans["GRE"] | bare, tmp_path / "b", "data.phase_encoding_direction=j-", "data.total_readout_time=0.0301")
    assert "wrong way" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("route", "sign"), [("phase and GRE", None), ("phase and GRE", "auto"), ("hertz", "-1"), ("phase and pair", "auto")]
)
def test_a_phase_of_unknown_convention_gets_its_sign_from_the_map(route, sign, scans, tmp_path, capsys):
    """The phase rises with the field, and no sidecar names the vendor."""
    files = scans["phase and GRE"].copy()
    for part in ("magnitude", "phase"):
        sidecar = json.loads(files[part].with_suffix("").with_suffix(".json").read_text())
        (tmp_path / f"{part}.json").write_text(json.dumps(sidecar | {"Manufacturer": ""}))
        files[part] = shutil.copy(files[part], tmp_path / f"{part}.nii.gz")
    files = scans[route] | {part: files[part] for part in ("magnitude", "phase")}
    correct(files, tmp_path / "out", "method.estimator=phase", *[f"sign={sign}"] * bool(sign))
    log = capsys.readouterr().err
    assert "the stored phase rises" in log and "arning" not in log
    acquired = nibabel.load(files["magnitude"]).get_fdata()
    assert shape_error(volume(tmp_path / "out", "*preproc_bold.nii.gz")) < shape_error(acquired) / 3
    table = np.genfromtxt(only(tmp_path, "*confounds_timeseries.tsv"), names=True, delimiter="\t")
    assert table["field_mean"][-1] > 5  # the drift is upwards


def test_the_files_orientation_does_not_change_the_result(scans, tmp_path):
    image = nibabel.load(scans["GRE"]["magnitude"])
    turn = np.array([[1, -1], [0, -1], [2, 1]])  # j becomes i, backwards
    nibabel.save(image.as_reoriented(turn), tmp_path / "turned.nii")
    (tmp_path / "turned.json").write_text(json.dumps({"PhaseEncodingDirection": "i-", "TotalReadoutTime": 0.0301}))
    correct(scans["GRE"], tmp_path / "a")
    correct(scans["GRE"] | {"magnitude": tmp_path / "turned.nii"}, tmp_path / "b")
    one, other = (
        nibabel.as_closest_canonical(nibabel.load(only(tmp_path / name, "*preproc_bold.nii.gz"))).get_fdata()
        for name in "ab"
    )
    assert np.linalg.norm(one - other) < 0.01 * np.linalg.norm(one)


def test_the_glm_recipe_finds_an_activation(tmp_path):
    from nilearn.glm.first_level import FirstLevelModel, compute_regressor

    scanner = EpiScanner(phantom, (32, 32, 14), (0.007, 0.007, 0.006))
    course, onsets = scanner.course(60, breathing=1, drift=5, motion=0.001), [10.0, 50.0, 90.0]
    magnitudes, phases = scanner.write_series(f"{tmp_path}/sub-01_task-rest", course, [0.03])
    response = compute_regressor([onsets, [16.0] * 3, [1.0] * 3], "glover", 2.0 * np.arange(60))[0][:, 0]
    values = nibabel.load(magnitudes[0]).get_fdata()
    values[11:14, 11:15, 6:9] *= 1 + 0.04 * response
    nibabel.save(nibabel.Nifti1Image(values, scanner.affine), magnitudes[0])
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n" + "".join(f"{t}\t16\ttask\n" for t in onsets))
    gre = scanner.write_gre(f"{tmp_path}/gre", course[0])
    correct({"magnitude": magnitudes[0], "phase": phases[0], "field_map": gre}, tmp_path / "corrected")

    stem = f"{tmp_path}/corrected/sub-01/func/sub-01_task-rest_desc-"
    model = FirstLevelModel(t_r=2.0, mask_img=stem + "brain_mask.nii.gz")
    with pytest.warns(RuntimeWarning, match="mask has been requested"):  # nilearn's remark on its own masker
        model.fit(
            stem + "preproc_bold.nii.gz", events=f"{tmp_path}/events.tsv", confounds=stem + "confounds_timeseries.tsv"
        )
    scores = model.compute_contrast("task").get_fdata()
    assert scores[12, 12:14, 7].min() > 5
    assert (scores[18:] > 4).sum() <= 2


def test_memory_does_not_grow_with_the_frames(scans, tmp_path):
    image, peaks = nibabel.load(scans["GRE"]["magnitude"]), []
    for frames in (160, 416):  # the heap takes some five blocks to reach its size
        values = np.asarray(image.dataobj)[..., np.arange(frames) % 2]
        path = SCANNER.save(f"{tmp_path}/long", values, PhaseEncodingDirection="j", TotalReadoutTime=0.0301)
        peaks.append(distortion.recon(tmp_path / "out", magnitude=path, field_map=scans["GRE"]["field_map"]).gigabytes)
    # The further frames are 0.036 GB in float32, for each of the input and the three series that are written.
    assert peaks[1] - peaks[0] < 0.036


def test_the_measured_pair_agrees_after_correction(public_data, tmp_path):
    acquired, with_gre, _, with_pair, _, _, distance = distortion.reversed_pair_figures(public_data, tmp_path).values()
    assert acquired == pytest.approx(0.69, abs=0.01)
    assert with_gre >= 0.89
    assert with_pair >= 0.97
    assert distance <= 3


@pytest.mark.parametrize("echoes", [2, 3])
def test_the_map_of_measured_echoes_is_that_of_medic(public_data, tmp_path, echoes):
    assert distortion.distance_from_medic(public_data, tmp_path, echoes) < 0.5
