"""A field camera's coefficients are read from MRD and arrays, and modelled. The k-space is a direct sum."""

import math

import numpy as np
import pytest
import torch

import mrdyn
from mrdyn import FieldCorrectedNufft, InputError, ScanFile, spiral
from tests.io.scans import DWELL, GRID, header, write_mrd
from tests.truth import camera_basis, error, phantom, positions

TRUTH = phantom(GRID, coils=2)
NOMINAL = spiral(GRID, echo_time=0.02, undersampling=0.8, max_slew=20, dwell_time=DWELL)
AXIAL, TURNED = np.eye(3), np.array([[0, -1.0, 0], [0.8, 0, -0.6], [0.6, 0, 0.8]])
CENTRES = np.array([[0.01, -0.02, 0.03], [0.01, -0.02, 0.04]])  # m, along the image's axes


def measured(axes, columns=20, gain=1.0):
    """A camera's coefficients, `(samples, columns)`, for an image whose axes are the columns of `axes`."""
    progress = torch.linspace(0, 1, len(NOMINAL.k)).double()[:, None]
    sizes = torch.tensor([2.0] + [3.0] * 3 + [60.0] * 5 + [400.0] * 7 + [60.0] * 4)
    coefficients = gain * sizes * progress * torch.cos(progress * torch.arange(20))
    coefficients[:, 1:4] += math.tau * NOMINAL.k @ torch.from_numpy(axes[:, :2].T)
    return coefficients[:, :columns]


def signal(coefficients, axes, centre):
    """The scanner has shifted the field of view to the slice's centre."""
    axes, centre = torch.from_numpy(axes), torch.from_numpy(centre)
    points = axes @ centre + positions(GRID).flatten(0, 1) @ axes[:, :2].T
    angles = coefficients @ camera_basis(*points.T)[: coefficients.shape[1]]
    angles = angles - (coefficients[:, 1:4] @ axes[:, :2] @ centre[:2])[:, None]
    return (TRUTH["image"] * TRUTH["coil_maps"]).flatten(1) @ torch.exp(-1j * angles).T / 16


def write(path, axes=AXIAL, directions=None, columns=20, vendor="", gains=(1.0,)):
    directions = axes if directions is None else directions
    entries = []
    for frame, gain in enumerate(gains):
        for index, centre in enumerate(CENTRES):
            coefficients = measured(axes, columns, gain)
            data = signal(coefficients, axes, centre).numpy()
            entry = dict(zip(("read_dir", "phase_dir", "slice_dir"), directions.T), position=1e3 * directions @ centre)
            entry |= {"counters": {"slice": index, "repetition": frame}, "k": coefficients.numpy()}
            entries.append(entry | {"data": data.conj() if vendor else data})
    return write_mrd(path, entries, header(echo_times=[0.02], vendor=vendor))


def model_error(scan, index):
    maps = {"coil_maps": TRUTH["coil_maps"]} | scan.phase_terms(slice_index=index)[0]
    operator = FieldCorrectedNufft(GRID, scan.trajectories[0], **maps, tolerance=1e-5)
    return error(operator(TRUTH["image"]), scan.kspace(slice_index=index)[:, 0])


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ({}, {}),
        ({"columns": 4}, {}),
        ({"columns": 9, "vendor": "Siemens"}, {}),
        ({"columns": 16, "gains": (0.0, 1.0, -1.0)}, {"skip_frames": 1}),
        ({"axes": TURNED}, {"camera_axes": "patient"}),
        ({"directions": TURNED}, {"camera_axes": "image"}),
    ],
)
def test_the_model_of_an_mrd_file_gives_its_data(tmp_path, file, settings):
    scan = ScanFile(write(tmp_path / "a.h5", **file), **settings)
    assert any("field camera" in note for note in scan.notes)
    assert max(model_error(scan, index) for index in range(2)) < 1e-4


def test_the_model_of_an_array_gives_its_data(tmp_path):
    coefficients = measured(AXIAL, 16)
    kspace = torch.stack([signal(coefficients, AXIAL, np.array([0, 0, height])) for height in (-0.03, 0.0, 0.03)])
    np.save(tmp_path / "y.npy", kspace.numpy())
    np.save(tmp_path / "k.npy", coefficients.numpy())
    settings = {"axes": ["slices", "coils", "samples"], "matrix": [16, 16], "fov": [0.2, 0.2], "slice_spacing": 0.03}
    scan = ScanFile(
        tmp_path / "y.npy", trajectory=str(tmp_path / "k.npy"), dwell_time=DWELL, echo_times=[0.02], **settings
    )
    assert max(model_error(scan, index) for index in range(3)) < 1e-4


@pytest.mark.filterwarnings("ignore:No field is corrected")
def test_the_reconstruction_uses_the_higher_orders(tmp_path):
    def image(gain):
        scan = ScanFile(write(tmp_path / f"{gain}.h5", gains=(gain,)))
        calibration = mrdyn.calibrate(
            scan, coil_maps=TRUTH["coil_maps"].cfloat().expand(2, -1, -1, -1), mask_threshold=0
        )
        return mrdyn.reconstruct_static(scan, calibration, weight=1e-3).images

    assert error(image(1.0), image(0.0)) < 0.02


def test_axes_are_not_guessed(tmp_path):
    path = write(tmp_path / "a.h5", axes=TURNED)
    with pytest.raises(InputError, match=r"data.camera_axes=patient\|image"):
        ScanFile(path)
    with pytest.raises(InputError, match="do not lie in the slice"):
        ScanFile(path, camera_axes="image")
    with pytest.raises(InputError, match="has 11 columns"):
        ScanFile(write(tmp_path / "b.h5", columns=11))
