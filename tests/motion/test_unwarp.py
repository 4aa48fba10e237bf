"""`unwarp`, against images that are distorted by the direct sum over their k-space."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mrdyn import InputError, unwarp

SHAPE, TOTAL_TIME = (22, 24, 26), 0.02
DIRECTIONS = ["i", "i-", "j", "j-", "k", "k-"]


def head(points):
    """A smooth object and its field in Hz, at points in voxels from the centre."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.exp(-(((x**2 + y**2 + z**2) / 40) ** 2)) * (2 + np.cos(0.6 * x) * np.sin(0.5 * y + 0.7 * z)), 20 + (
        70 * np.exp(-((x - 2) ** 2 + (y + 1) ** 2 + (z - 3) ** 2) / 30)
    )


def voxels(axis=0, fine=1):
    axes = [
        np.arange(size * count) / count - size // 2
        for size, count in zip(SHAPE, np.where(np.arange(3) == axis, fine, 1))
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def acquired(direction, scene=head):
    """The complex EPI image of a scene: each line of k-space is read one echo spacing after the last."""
    axis, fine = "ijk".index(direction[0]), 8
    lines = SHAPE[axis]
    magnitude, field = (np.moveaxis(part, axis, -1)[..., None] for part in scene(voxels(axis, fine)))
    k = np.fft.fftfreq(lines, 1 / lines)
    times = k * TOTAL_TIME / (lines - 1) * (-1 if direction.endswith("-") else 1)
    places = np.arange(lines * fine)[:, None] / (lines * fine)
    kspace = (magnitude * np.exp(-2j * np.pi * (k * places + field * times))).sum(-2) / fine
    return torch.from_numpy(np.moveaxis(np.fft.ifft(kspace), -1, axis).copy())


TRUTH, FIELD = map(torch.from_numpy, head(voxels()))


def error(found):
    return float((found.cpu() - TRUTH).norm() / TRUTH.norm())


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_each_axis_and_polarity_is_undone_in_place_and_in_brightness(direction, device):
    image, field = acquired(direction).to(device), FIELD.to(device)
    assert error(image.abs()) > 0.25
    assert error(unwarp(image.abs(), field, direction, TOTAL_TIME)) < 0.01
    assert error(unwarp(image, field, direction, TOTAL_TIME)) < 0.01
    assert error(unwarp(image.abs(), field, direction, TOTAL_TIME, jacobian=False)) > 0.08


def test_a_map_of_the_distorted_space_is_inverted():
    weighted = acquired("j-", lambda points: (np.prod(head(points), 0), head(points)[1]))
    image = acquired("j-")
    seen = torch.where(image.abs() > 0.02, (weighted / image).real, FIELD)
    assert error(unwarp(image.abs(), seen, "j-", TOTAL_TIME, map_space="distorted")) < 0.02
    assert error(unwarp(image.abs(), seen, "j-", TOTAL_TIME)) > 0.05


@pytest.mark.parametrize("seed", range(4))
def test_motion_is_undone_in_the_same_resampling_for_any_orientation(seed):
    random = np.random.default_rng(seed)
    direction, pose = random.choice(DIRECTIONS), random.normal(size=6) * np.repeat([0.002, 0.05], 3)
    axes = 3 * Rotation.random(random_state=seed).as_matrix() * [1, 1, (-1) ** seed]  # mm
    centre = random.normal(size=3) * 10
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes, centre - axes @ (np.array(SHAPE) // 2)])

    def moved(points):
        at_rest = (points @ axes.T + centre - 1e3 * pose[:3]) @ Rotation.from_rotvec(pose[3:]).as_matrix()
        return head((at_rest - centre) @ np.linalg.inv(axes).T)

    image, field = acquired(direction, moved).abs(), torch.from_numpy(moved(voxels())[1])
    assert error(unwarp(image, field, direction, TOTAL_TIME)) > 0.1
    assert error(unwarp(image, field, direction, TOTAL_TIME, poses=torch.from_numpy(pose), affine=affine)) < 0.015


@pytest.mark.parametrize("map_space", ["undistorted", "distorted"])
def test_gradients_equal_finite_differences(map_space):
    inputs = [torch.rand(2, 5, 6, 7), 5 * torch.rand(5, 6, 7), 1e-3 * torch.randn(2, 6)]

    def corrected(images, field, poses):
        return unwarp(images, field, "j", 0.03, map_space=map_space, poses=poses, affine=np.diag([3.0, 3, 3, 1]))

    assert torch.autograd.gradcheck(
        corrected, [own.double().requires_grad_() for own in inputs], eps=1e-8, fast_mode=True
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"direction": "y"}, "give i, j or k"),
        ({"total_readout_time": 30.0}, "looks like ms"),
        ({"poses": torch.zeros(6)}, "affine"),
        ({"field_map": torch.zeros(3, 3, 3)}, "field_map"),
        ({"field_map": torch.full(SHAPE, torch.nan)}, "field_map"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        unwarp(**{"images": TRUTH, "field_map": FIELD, "direction": "j", "total_readout_time": TOTAL_TIME} | change)
