"""What an MRD file says of its centres and its field of view, against the exact k-space of Gaussian blobs."""

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

from mrdyn import Grid, ScanFile, fit_echoes, spiral
from tests.commands import only, recon
from tests.io.scans import header, write_mrd

BLOBS = [(0.0, 0.0, 0.03), (0.03, -0.02, 0.012)]  # x, y and width in m


def spectrum(kx, ky, blobs=BLOBS):
    return sum(
        width**2 * np.exp(-2 * (np.pi * width) ** 2 * (kx**2 + ky**2) - 2j * np.pi * (kx * x + ky * y))
        for x, y, width in blobs
    )[None]


def limits(centre):
    step = f"<kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
    return f"<encodingLimits>{step}</encodingLimits>"


def lines(count, centre, centre_sample, stated_sample, fov=0.2, blobs=BLOBS, **counters):
    kx = (np.arange(32) - centre_sample) / 0.2
    for line in range(count):
        data = spectrum(kx, (line - centre) / fov, blobs) + 1e-12
        yield {"data": data, "center_sample": stated_sample, "counters": {"kspace_encode_step_1": line} | counters}


def cartesian(centre, encoded=(32, 32, 200, 200), **options):
    return header("cartesian", encoded, 32, **{"echo_times": [0.005], "extra": limits(centre)} | options)


def k_of_peak(scan):
    return (scan.trajectories[0].k[scan.kspace().abs().argmax()] * 0.2).tolist()


@pytest.mark.parametrize(("stated_line", "stated_sample"), [(16, 12), (8, 20)])
def test_a_centre_that_the_data_contradict_is_corrected(tmp_path, stated_line, stated_sample):
    path = write_mrd(tmp_path / "wrong.h5", lines(24, 8, 12, stated_sample), cartesian(stated_line))
    with pytest.warns(UserWarning, match="k-space peaks"):
        assert k_of_peak(ScanFile(path)) == [0, 0]
    assert k_of_peak(ScanFile(write_mrd(tmp_path / "right.h5", lines(24, 8, 12, 12), cartesian(8)))) == [0, 0]


def test_siemens_converter_keeps_the_centre_line_in_the_user_counters(tmp_path):
    entries = lines(28, 12, 16, 16, user=(0, 0, 0, 0, 0, 12, 0, 0))
    assert k_of_peak(ScanFile(write_mrd(tmp_path / "a.h5", entries, cartesian(16, vendor="SIEMENS")))) == [0, 0]


@pytest.mark.parametrize(
    ("centre", "stated", "further"), [(16, 15, 0), (16, 16, 0), (12, 19, 0), (12, 12, 0), (16, 16, 1)]
)
def test_bipolar_echoes_give_a_flat_field_however_their_centre_is_counted(tmp_path, centre, stated, further):
    entries = list(lines(32, 16, centre, centre))
    for entry in lines(32, 16, centre - further, stated, contrast=1):
        data = entry["data"][:, ::-1] * np.exp(-2j * np.pi * 20 * 0.0025)
        entries.append(entry | {"data": data, "flags": [ismrmrd.ACQ_IS_REVERSE]})
    scan = ScanFile(write_mrd(tmp_path / "a.h5", entries, cartesian(16, echo_times=[0.005, 0.0075])))
    np.testing.assert_allclose(fit_echoes(scan).field_map[0, 0, 10:23, 16], 20, atol=1)


def test_an_object_that_is_longer_than_the_image_is_solved_whole_and_cropped(tmp_path):
    blobs = [*BLOBS, (0.0, 0.12, 0.01)]
    path = write_mrd(tmp_path / "a.h5", lines(48, 24, 16, 16, 0.3, blobs), cartesian(24, (32, 48, 200, 300)))
    recon(f"data.kspace={path}", "method=mbir", "calibration.mask_threshold=0", f"output={tmp_path}/out")
    image = nibabel.load(only(tmp_path / "out", "*part-mag*.nii.gz"))
    x, y, _ = nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1)).T / 1e3
    truth = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * width**2)) for a, b, width in blobs).T
    values = image.get_fdata()[..., 0]
    assert values.shape == (32, 32, 1)
    np.testing.assert_allclose(values / values.max(), truth / truth.max(), atol=0.01)
    assert any("matrix=[32, 48]" in note for note in ScanFile(path).notes)


@pytest.mark.parametrize("vendor", ["", "SIEMENS"])
def test_an_off_centre_spiral_says_what_was_assumed_and_can_be_shifted(tmp_path, vendor):
    k = spiral(Grid((16, 16), (0.2, 0.2)), direction="out", echo_time=0.02, max_slew=20, dwell_time=2e-5).k.numpy()
    data = spectrum(*k.T, [(0.0, -0.03, 0.02)])  # at the slice's centre, since the phase direction is -y
    entries = [{"data": data.conj() if vendor else data, "k": k * 0.2, "position": (0, 30, 0)}]
    path = write_mrd(tmp_path / "a.h5", entries, header(echo_times=[0.02], vendor=vendor))
    assert any("data.apply_fov_shift=true" in note for note in ScanFile(path).notes)
    centred = torch.from_numpy(spectrum(*k.T, [(0.0, 0.0, 0.02)])).to(torch.complex64)
    torch.testing.assert_close(ScanFile(path, apply_fov_shift=True).kspace()[0, 0], centred, atol=1e-8, rtol=1e-4)
