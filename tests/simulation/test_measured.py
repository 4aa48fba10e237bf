import nibabel
import numpy as np
import pytest
import torch

from mrdyn import InputError, simulate_scan
from mrdyn.simulation.measured import MeasuredBreathing
from tests.commands import recon

STILL = {"translation": 0, "rotation": 0, "breathing": 0, "drift": 0}
SMALL = {"matrix": 32, "slices": 1, "slice_offset": 0.01, "frames": 1, "coils": 2}


def write_ball(folder):
    """Off centre and stored from right to left, with a field that rises to the right and upwards."""
    affine = np.diag([-5.0, 5, 5, 1])
    affine[:3, 3] = [110, -80, -100]
    points = np.moveaxis(np.indices((41, 41, 41)), 0, -1) @ affine[:3, :3] + affine[:3, 3] - [10, 20, 0]
    for name, values in (("ball", 7.0 * (np.linalg.norm(points, axis=-1) < 70)), ("map", points @ [0.5, 0, 0.2] + 0.1)):
        nibabel.save(nibabel.Nifti1Image(values, affine), folder / f"{name}.nii")
    return {"magnitude": str(folder / "ball.nii"), "field_map": str(folder / "map.nii")}


def test_a_measured_head_is_centred_and_keeps_its_sides(tmp_path):
    np.save(tmp_path / "coils.npy", np.ones((3, 8, 8), np.complex64))
    head = write_ball(tmp_path) | {"field_scale": 2.0, "coil_maps": str(tmp_path / "coils.npy")}
    simulated = simulate_scan(protocol=SMALL, physiology=STILL, head=head)
    brain, x = simulated.truth.brain[0, 0] > 0.5, (torch.arange(32.0)[:, None] - 16).expand(32, 32) * 7.5
    assert simulated.scan.coils == 3
    assert brain.sum() * 7.5**2 == pytest.approx(np.pi * (70**2 - 10**2), rel=0.06)
    torch.testing.assert_close(simulated.truth.field_maps[0, 0][brain], (x + 4.2)[brain], atol=0.05, rtol=0)


def test_the_breathing_pattern_is_that_of_the_harmonics(tmp_path):
    run = np.zeros((1, 20, 16))
    run[0, :, 6] = np.sin(np.arange(20))
    np.save(tmp_path / "run.npy", run)
    points = 50 * torch.randn(30, 3)
    ratio = MeasuredBreathing(tmp_path / "run.npy", 0)(points) / (points[:, 0] * points[:, 2])
    # The mean of x²z² over a ball of radius r is r⁴ / 35.
    torch.testing.assert_close(ratio.abs(), torch.full((30,), 35**0.5 / 60**2), rtol=0.08, atol=0)


def test_half_a_head_and_an_unused_head_are_refused(tmp_path):
    head = write_ball(tmp_path)
    with pytest.raises(InputError, match=r"both head\.magnitude and head\.field_map"):
        simulate_scan(head={"magnitude": head["magnitude"]})
    with pytest.raises(SystemExit, match="simulated k-space series only"):
        recon("method=nmapping", f"simulation.head.magnitude={head['magnitude']}", f"output={tmp_path}/out")


def test_the_scoring_head_has_a_brain_and_its_frontal_field(public_data):
    data = public_data
    head = {"magnitude": f"{data}/heads/sub-01_magnitude1.nii.gz", "field_map": f"{data}/heads/sub-01_phasediff.nii.gz"}
    truth = simulate_scan(protocol=SMALL | {"slice_offset": -0.018}, physiology=STILL, head=head).truth
    field = truth.field_maps[0, 0] * (truth.brain[0, 0] > 0.5)
    assert field[14:19, 20:28].max() == field.max() > 80
