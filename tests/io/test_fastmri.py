"""fastMRI's layout. The truth is the root sum of squares of the centred inverse FFT, as the data set defines it."""

import h5py
import numpy as np
import pytest
import torch

from mrdyn import InputError, ScanFile, Trajectory, calibrate, reconstruct_static, spiral
from mrdyn.sampling.undersampling import Undersampling
from tests.io.scans import GRID, write_fastmri
from tests.truth import error

pytestmark = pytest.mark.filterwarnings("ignore:.*(are placeholders|No field is corrected)")


def magnitudes(scan):
    return reconstruct_static(scan, calibrate(scan, mask_threshold=0), weight=1e-3).images[:, 0, 0].abs()


@pytest.mark.parametrize("layout", [{}, {"coils": 1}, {"size": 31, "lines": 37}])
def test_the_image_is_that_of_the_data_set_in_orientation_and_scale(tmp_path, layout):
    truth = write_fastmri(tmp_path / "a.h5", **layout)
    scan = ScanFile(tmp_path / "a.h5")
    assert scan.grid.voxel_size == pytest.approx([0.2 / truth.shape[1]] * 2) and scan.slices == 2
    assert error(magnitudes(scan), torch.from_numpy(truth)) < 0.03


def test_padding_and_a_mask_are_no_data(tmp_path):
    truth = write_fastmri(tmp_path / "a.h5")
    mask = (np.arange(32) % 2 == 0) | (abs(np.arange(32) - 16) < 5)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["kspace"][..., :2] = 0
        file["mask"] = mask.astype(np.float32)
    scan = ScanFile(tmp_path / "a.h5")
    assert len(scan.trajectories[0].k) == 32 * mask[2:].sum()
    assert error(magnitudes(scan), torch.from_numpy(truth)) < 0.1


def test_a_file_without_a_header_says_that_its_voxel_size_is_unknown(tmp_path):
    write_fastmri(tmp_path / "a.h5", with_header=False)
    with pytest.warns(UserWarning, match="no voxel size"):
        assert ScanFile(tmp_path / "a.h5").grid.shape == (32, 32)
    assert ScanFile(tmp_path / "a.h5", fov=[0.2, 0.2]).grid.fov == (0.2, 0.2)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["kspace"] = np.ones((2, 4, 8, 8, 2))
    with pytest.raises(InputError, match=r"\(slices, coils, readout, lines\)"):
        ScanFile(tmp_path / "b.h5")


@pytest.mark.parametrize("regular", [False, True])
def test_undersampling_keeps_whole_lines_and_the_centre(regular):
    k = torch.cartesian_prod(torch.arange(100.0) - 50, torch.arange(16.0) - 8).flip(1)
    trajectory, patterns = Trajectory(k, torch.zeros(len(k))), set()
    for seed in range(5):
        kept = Undersampling(4, regular=regular).kept_samples(trajectory, np.random.default_rng(seed))
        lines, counts = k[kept, 1].unique(return_counts=True)
        assert len(lines) == 25 and (counts == 16).all() and set(range(-4, 4)) <= set(lines.tolist())
        assert not regular or lines.diff().max() <= 6
        patterns.add(tuple(lines.tolist()))
    assert len(patterns) > 2


def test_undersampling_keeps_whole_shots_and_refuses_a_single_one():
    trajectory, random = spiral(GRID, shots=6), np.random.default_rng(0)
    shots = Undersampling(3, regular=True).kept_samples(trajectory, random) // (len(trajectory.k) // 6)
    assert len(shots) == len(trajectory.k) // 3 and shots.unique().diff().tolist() == [3]
    with pytest.raises(InputError, match="one shot"):
        Undersampling(2).kept_samples(spiral(GRID), random)
