import nibabel
import numpy as np
import pytest
import torch

from mrdyn import InputError, ScanFile
from tests.io.scans import ECHO_TIMES, GRID, make_sample, readouts, write_mrd


@pytest.fixture
def sample():
    return make_sample(slices=3, frames=4)


@pytest.fixture
def path(tmp_path, sample):
    return write_mrd(tmp_path / "a.h5", readouts(sample))


def test_gives_the_frames_and_the_map_of_any_slice(tmp_path, sample, path):
    scan = ScanFile(str(path), repetition_time=0.8)
    assert (scan.grid, scan.slices, scan.frames, scan.coils) == (GRID, 3, 4, 2)
    assert (scan.echo_times, scan.repetition_time) == (ECHO_TIMES, 0.8)
    expected = torch.from_numpy(sample.kspace).flatten(-2)
    assert torch.equal(scan.kspace(), expected[0])
    assert torch.equal(scan.kspace(slice_index=2, frames=[3, 1]), expected[2, [3, 1]])
    hertz = 1 + np.random.default_rng(0).random((16, 16, 3))
    nibabel.save(nibabel.Nifti1Image(2 * np.pi * hertz, scan.affine), tmp_path / "map.nii")
    field_maps = scan.read_field_map(tmp_path / "map.nii", unit="rad/s")
    np.testing.assert_allclose(field_maps.movedim(0, -1), hertz, atol=1e-4)


def test_mistakes_are_named(path):
    with pytest.raises(InputError, match="'dwell'; choose one of"):
        ScanFile(path, dwell=1e-5)
    with pytest.warns(UserWarning, match="without data.axes"):
        scan = ScanFile(path, axes=["samples"])
    for request in ({"slice_index": 3}, {"frames": [4]}, {"frames": []}):
        with pytest.raises(InputError, match="3 slice"):
            scan.kspace(**request)
