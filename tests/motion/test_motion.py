"""Poses against closed forms, and the steps that use them."""

import json
import math

import nibabel
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mrdyn import (
    FieldMapNet,
    calibrate,
    load_network,
    reconstruct_series,
    save_network,
    simulate_scan,
    update_field_map,
)
from mrdyn.maps.splines import spline_at, spline_of
from mrdyn.motion.poses import estimate_poses
from mrdyn.motion.rigid import Stack, framewise_displacement
from tests.commands import TINY_SCAN, only, recon, volume

SHAPE, ECHO_TIME = (40, 44, 14), 0.03


def oblique(slices=SHAPE[2]):
    """Tilted, left-handed and off centre."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [-4.0, 4.0, 4.5]
    affine[:3, 3] = [5, -8, 12] - affine[:3, :3] @ [20, 22, (slices - 1) / 2]
    return affine


def head_at(pose, affine, shape=SHAPE):
    """Magnitude, field in Hz and position in m of blobs that have moved by `pose`, under shading that has not."""
    points = (np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]) / 1e3
    rest = Rotation.from_rotvec(pose[3:]).inv().apply((points - pose[:3]).reshape(-1, 3)).reshape(points.shape)
    centres = np.random.default_rng(0).uniform(-0.05, 0.05, (60, 3))
    blobs = np.exp(-np.square(rest[..., None, :] - centres).sum(-1) / 0.009**2).sum(-1)
    outline = 1 / (1 + np.exp(25 * (np.linalg.norm(rest / [0.055, 0.062, 0.07], axis=-1) - 1)))
    field = 160 * np.exp(-np.square(rest - [0.0, 0.03, 0.0]).sum(-1) / 0.025**2)
    return outline * (1 + 0.5 * blobs) * (1 + 3 * points[..., 0]), field, points


def test_the_spline_passes_through_its_values_and_follows_a_wave():
    voxels = Stack((20, 18, 16), np.eye(4), torch.zeros(1, dtype=torch.float64)).voxels
    wave = lambda x: torch.sin(x @ torch.tensor([0.6, -0.4, 0.5]).double())  # noqa: E731
    spline, between = spline_of(wave(voxels)[None]), voxels[6:-6, 6:-6, 6:-6] + torch.tensor([0.3, 0.5, -0.2])
    torch.testing.assert_close(spline_at(spline, voxels)[0], wave(voxels))
    torch.testing.assert_close(spline_at(spline, between)[0], wave(between), atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_poses_are_right_on_an_oblique_stack(device, seed):
    pose, affine = np.random.default_rng(seed).uniform(-1, 1, 6) * ([0.003] * 3 + [0.05] * 3), oblique()
    rest, moved = (torch.tensor(head_at(p, affine)[0], dtype=torch.float32, device=device) for p in (0 * pose, pose))
    found = estimate_poses(Stack(SHAPE, affine, rest), rest, 1e4 * moved[None], torch.ones_like(rest))[0].cpu().numpy()
    assert np.linalg.norm(found[:3] - pose[:3]) < 1e-4
    assert np.linalg.norm(found[3:] - pose[3:]) < math.radians(0.1)


def test_one_slice_gives_the_pose_in_its_plane_and_an_empty_one_none():
    affine, shape = oblique(1), (*SHAPE[:2], 1)
    u, v, normal = (axis / np.linalg.norm(axis) for axis in affine[:3, :3].T)
    pose = np.concatenate([0.002 * u - 0.001 * v, 0.04 * normal])
    rest, moved = (torch.tensor(head_at(p, affine, shape)[0]) for p in (0 * pose, pose))
    stack, trust = Stack(shape, affine, rest), torch.ones_like(rest)
    np.testing.assert_allclose(estimate_poses(stack, rest, moved[None], trust)[0], pose, atol=3e-4)
    assert not estimate_poses(stack, 0 * rest, 0 * moved[None], trust).any()


def test_framewise_displacement_is_powers():
    poses = torch.tensor([[0.0] * 6, [0.001, -0.002, 0, 0.01, 0, -0.02]])
    torch.testing.assert_close(framewise_displacement(poses), torch.tensor([math.nan, 0.0045]), equal_nan=True)


@pytest.mark.slow
def test_images_give_poses_maps_confounds_and_a_realigned_series(tmp_path):
    affine, poses = oblique(), np.outer([0, 0.5, 1], [0.002, -0.002, 0.001, 0.03, -0.02, 0.04])
    magnitudes, fields, points = (np.stack(part, -1) for part in zip(*(head_at(pose, affine) for pose in poses)))
    fields += np.array([0, 1, 2]) * (1 + 20 * points[..., 1, :])
    phases = np.angle(np.exp(8j * points[..., 0, :] - 2j * np.pi * fields * ECHO_TIME))
    for name, values in (("mag", magnitudes), ("phase", phases), ("map", fields[..., 0] + 1e-3)):
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / f"{name}.nii")
    # These images are not distorted, so their readout takes next to no time.
    acquisition = {"RepetitionTime": 2, "PhaseEncodingDirection": "j-", "TotalReadoutTime": 1e-4}
    (tmp_path / "phase.json").write_text(json.dumps({"Units": "rad", "EchoTime": ECHO_TIME} | acquisition))
    given = [
        f"data.{key}={tmp_path}/{name}.nii"
        for key, name in (("magnitude", "mag"), ("phase", "phase"), ("field_map", "map"))
    ]
    inside, errors = magnitudes.min(-1) > 0.5, {}
    inside[..., :2] = inside[..., -2:] = False
    for motion in (True, False):
        recon(*given, f"method.motion={motion}", f"output={tmp_path}/{motion}")
        errors[motion] = np.sqrt(
            np.square(volume(tmp_path / str(motion), "*net_fieldmap.nii.gz") - fields)[inside].mean()
        )
    assert errors[True] < min(0.15, errors[False] / 2)

    table = np.genfromtxt(only(tmp_path, "*confounds_timeseries.tsv"), names=True, delimiter="\t")
    found = np.stack([table[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"], 1)
    np.testing.assert_allclose(found[:, :3], 1e3 * poses[:, :3], atol=0.1)
    np.testing.assert_allclose(found[:, 3:], poses[:, 3:], atol=0.002)
    np.testing.assert_allclose(table["framewise_displacement"], [0, 4.75, 4.75], atol=0.2)
    sidecar = json.loads(only(tmp_path, "*realigned_bold.json").read_text())
    assert (acquisition | {"B0Corrected": False}).items() <= sidecar.items()
    realigned = volume(tmp_path / "True", "*realigned_bold.nii.gz")[inside]
    assert realigned.std(1).mean() < magnitudes[inside].std(1).mean() / 5


def test_confounds_hold_the_fields_mean_and_gradient(tmp_path):
    affine = oblique()
    magnitude, _, points = head_at(np.zeros(6), affine)
    change = 2 + (points - points[magnitude > 0.4].mean(0)) @ [10, -20, 15]
    phases = np.stack([0 * change, -2 * np.pi * ECHO_TIME * change], -1)
    for name, values in (("mag", np.stack([magnitude] * 2, -1)), ("phase", phases), ("map", 0 * change)):
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / f"{name}.nii")
    (tmp_path / "phase.json").write_text(json.dumps({"Units": "rad", "EchoTime": ECHO_TIME}))
    files = [
        f"data.magnitude={tmp_path}/mag.nii",
        f"data.phase={tmp_path}/phase.nii",
        f"data.field_map={tmp_path}/map.nii",
    ]
    recon(*files, f"output={tmp_path}/out")
    row = np.genfromtxt(only(tmp_path, "*confounds_timeseries.tsv"), names=True, delimiter="\t")[1]
    assert row["field_mean"] == pytest.approx(2, abs=0.1)
    assert [row[f"field_gradient_{axis}"] for axis in "xyz"] == pytest.approx([10, -20, 15], abs=1)


@pytest.mark.slow
def test_a_thin_stack_says_that_it_is_estimated_in_the_plane(tmp_path, capsys):
    recon(*TINY_SCAN, "simulation.physiology.block_duration=1", f"output={tmp_path}/out")
    assert "in the plane only" in capsys.readouterr().err
    assert "plane" in json.loads(only(tmp_path, "*confounds_timeseries.json").read_text())["MotionEstimate"]
    assert all(title in (tmp_path / "out/report.html").read_text() for title in ("after realignment", "Activation"))


def test_an_anchored_network_answers_an_unchanged_image_with_no_change(tmp_path):
    save_network(FieldMapNet(invariant=True, anchored=True), tmp_path / "new.safetensors")
    image, prior = torch.randn(30, 33, dtype=torch.complex64), 40 * torch.randn(30, 33)
    for network in (None, load_network(tmp_path / "new.safetensors")):
        assert torch.equal(
            update_field_map(image, image, prior, ECHO_TIME, network=network, estimator="network"), prior
        )


@pytest.mark.slow
def test_from_kspace_the_pose_is_found_and_the_map_follows():
    protocol = {"matrix": 56, "fov": 0.224, "slices": 9, "slice_spacing": 0.004, "slice_offset": 0.02, "frames": 2}
    simulated = simulate_scan(protocol=protocol | {"coils": 4}, physiology={"translation": 0.003, "rotation": 3.0})
    truth, calibration = simulated.truth, calibrate(simulated.prior)
    series, brain = reconstruct_series(simulated.scan, calibration), truth.brain > 0.5
    shift, turn = (part.norm(dim=1).max() for part in (series.poses - truth.poses).chunk(2, 1))
    assert shift < 2e-4
    assert turn < math.radians(0.2)
    assert (series.field_maps - truth.field_maps)[brain].square().mean().sqrt() < 1.1
    assert (calibration.field_map[:, None] - truth.field_maps)[brain].square().mean().sqrt() > 2.5


@pytest.mark.slow
def test_the_prior_of_another_head_is_warned_of():
    """Both come from one template, so they differ less than two people do, and only at full resolution."""
    protocol = {"coils": 2, "frames": 2}
    own, other = (simulate_scan(seed=seed, protocol=protocol) for seed in (100000, 1))
    reconstruct_series(own.scan, calibrate(own.prior), estimator="phase")  # any warning is an error
    with pytest.warns(UserWarning, match="does not look like its prior"):
        reconstruct_series(own.scan, calibrate(other.prior), estimator="phase")
