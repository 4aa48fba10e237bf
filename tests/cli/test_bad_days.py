"""A bad day in a series of images, and slips in what goes with a run."""

import json
import os

import nibabel
import numpy as np
import pytest
import torch

from mrdyn.cli import recon_run
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.maps.trust import filled_in, unreliable_voxels
from mrdyn.motion.confounds import motion_columns
from mrdyn.motion.rigid import rotation_matrices
from mrdyn.workflow.given_map import doubt_other_head
from tests.cli.test_recon import refusal
from tests.commands import only, recon, volume
from tests.images import BRAIN, FIELD, HEAD, X, Y, brain_error, echo, save

pytestmark = pytest.mark.slow

ECHO_TIME = 0.03


def arguments(folder, frames, map_sidecar=None, **sidecar):
    images = save(folder / "bold", np.stack(frames, -1), EchoTime=ECHO_TIME, **sidecar)
    field_map = save(folder / "map", FIELD, Units="Hz", **map_sidecar or {})
    return f"data.phase={images}", f"data.field_map={field_map}", f"output={folder}/out"


def confounds(folder):
    return np.genfromtxt(only(folder, "*confounds_timeseries.tsv"), names=True)


def test_drift_bright_frames_and_noise_frames_in_one_series(tmp_path, capsys):
    gains = [1.7, 1.2, *[1] * 8, 0, 0]
    frames = [echo(ECHO_TIME, FIELD + 7 * n, gain=gain, seed=n) for n, gain in enumerate(gains)]
    recon(*arguments(tmp_path, frames))
    maps, table = volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz"), confounds(tmp_path)
    assert max(brain_error(maps[..., n], FIELD + 7 * n) for n in range(10)) < 0.2
    assert table["framewise_displacement"].max() < 0.2
    marked = {name: int(table[name].argmax()) for name in table.dtype.names if "outlier" in name}
    assert marked == {
        "non_steady_state_outlier00": 0,
        "non_steady_state_outlier01": 1,
        "artifact_outlier00": 10,
        "artifact_outlier01": 11,
    }
    realigned = volume(tmp_path / "out", "*realigned_bold.nii.gz")[BRAIN][:, 2:]
    assert np.median(realigned.mean(1) / realigned.std(1)) > 60
    for text in (capsys.readouterr().err, (tmp_path / "out/report.html").read_text()):
        assert "Frame(s) 0, 1 are brighter" in text
        assert "Frame(s) 10, 11 are blank" in text


def test_skip_frames_and_a_retuning_that_the_sidecars_state(tmp_path):
    frames = [echo(ECHO_TIME, FIELD - 80, gain=gain, seed=n) for n, gain in enumerate([2, 1, 1, 1])]
    recon(
        *arguments(tmp_path, frames, {"ImagingFrequency": "123,25", "EchoTime1": "n/a"}, ImagingFrequency=123.25008),
        "data.skip_frames=1",
    )
    maps = volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz")
    assert maps.shape[3] == 3
    assert brain_error(maps[..., 2], FIELD - 80) < 0.2
    assert json.loads(only(tmp_path / "out", "*fieldmapnet_fieldmap.json").read_text())["FrequencyOffset"] == -80


def test_a_noise_frame_of_a_multi_echo_series_keeps_the_last_map(tmp_path):
    files = [
        save(tmp_path / f"e{number}", np.stack([echo(time, gain=n < 3, seed=n) for n in range(4)], -1), EchoTime=time)
        for number, time in enumerate((0.005, 0.01))
    ]
    recon("method=fieldmap", f"data.phase=[{files[0]},{files[1]}]", f"output={tmp_path}/out")
    assert brain_error(volume(tmp_path / "out", "*_fieldmap.nii.gz")[..., 3]) < 0.5
    assert np.isnan(volume(tmp_path / "out", "*R2starmap.nii.gz")[..., 3]).all()


def test_a_label_stays_text_and_late_events_get_a_warning(tmp_path, capsys):
    (tmp_path / "method").mkdir()
    (tmp_path / "method/own.yaml").write_text(
        "# @package _global_\ndefaults: [fieldmapnet, _self_]\nsubject: 010\ntask: no"
    )
    (tmp_path / "events.tsv").write_text("onset\tduration\n0\t4000\n")
    given = arguments(tmp_path, [echo(ECHO_TIME, seed=n) for n in range(3)])
    recon("--config-dir", tmp_path, "method=own", *given, f"data.events={tmp_path}/events.tsv")
    assert list((tmp_path / "out/sub-010/func").glob("sub-010_task-no_*"))
    assert "times in milliseconds" in capsys.readouterr().err
    assert "not a BIDS label" in refusal(*given, 'subject=a"b')
    assert "quote special characters" in refusal(*given, 'method.weight=a"b')


def test_deleted_results_are_made_again_and_an_input_that_changes_is_an_error(tmp_path, monkeypatch):
    given = arguments(tmp_path, [echo(ECHO_TIME)])
    recon(*given)
    only(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz").unlink()
    recon(*given)
    assert brain_error(volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz")[..., 0]) < 0.2

    execute = recon_run.execute
    monkeypatch.setattr(
        recon_run, "execute", lambda *a, **k: (os.utime(tmp_path / "map.nii", (1, 1)), execute(*a, **k))
    )
    assert "map.nii changed during the run" in refusal(*given, "overwrite=true")
    assert not list((tmp_path / "out").rglob("*.safetensors"))


@pytest.mark.parametrize("centre", [(0.0, 0.0, 0.0), (0.03, -0.02, 0.04)])
def test_framewise_displacement_does_not_depend_on_where_the_head_lies(centre):
    centre, turns = torch.tensor(centre), torch.tensor([[0.0, 0.0, 0.0], [0.02, 0.0, 0.0]])
    poses = torch.cat([centre - rotation_matrices(turns) @ centre, turns], 1)
    assert motion_columns(poses, centre)["framewise_displacement"].values[1] == pytest.approx(0.02 * 50, abs=1e-3)


def test_a_second_map_fills_in_only_where_the_first_has_gone_wrong():
    true, is_dark = torch.from_numpy(FIELD[..., 0]).float(), torch.from_numpy(np.hypot(X, Y - 0.4)[..., 0] < 0.15)
    image = torch.from_numpy(HEAD[..., 0]).float() * ~is_dark + 0j
    result = filled_in(true + 35 * is_dark, true - 50 + 0.7 * torch.randn_like(true), image, ECHO_TIME)
    assert (result - true)[is_dark].abs().max() < 3
    assert (result - true)[:, :12].std() < 0.2


def test_the_unreliable_mask_is_where_the_field_is_too_steep():
    field_map = torch.from_numpy(np.maximum(Y[..., 0], 0) * 31 / 2).float() * 0.4 / ECHO_TIME  # 0.4 cycles a voxel
    mask = unreliable_voxels(torch.from_numpy(HEAD[..., 0]).float(), field_map, ECHO_TIME).numpy()
    assert mask[(BRAIN & (Y > 0.1))[..., 0]].all()
    assert not mask[(Y < -0.1)[..., 0]].any()


def test_another_heads_map_is_named_and_the_same_heads_is_not(public_data):
    def on_grid(name, target, shift=False):
        image = read_nifti(public_data / f"heads/{name}.nii.gz")
        affine = image.affine.copy()
        if shift:
            middle = nibabel.affines.apply_affine(affine, np.array(image.values.shape[:3]) / 2)
            affine[:3, 3] += nibabel.affines.apply_affine(target.affine, np.array(target.shape) / 2) - middle
        return torch.from_numpy(resample(image.values[..., 0], affine, target, 1)[0])

    target = read_nifti(public_data / "heads/sub-01_dir-PA_epi.nii.gz").geometry(2)
    series = on_grid("sub-01_dir-PA_epi", target)
    assert not doubt_other_head(on_grid("sub-01_magnitude1", target), series).warnings
    assert doubt_other_head(on_grid("sub-02_magnitude", target, shift=True), series).warnings


def test_a_blank_slice_in_the_first_frame_changes_no_later_map(tmp_path):
    frames = [echo(ECHO_TIME, FIELD + 5 * n, seed=n) for n in range(4)]
    frames[0][..., 3] = 0
    recon(*arguments(tmp_path, frames))
    assert brain_error(volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz")[..., 3], FIELD + 15) < 0.2
