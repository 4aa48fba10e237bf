"""Undersampled scans, with their calibration in each place that it can be."""

import shutil

import ismrmrd
import numpy as np
import pytest
import torch

import mrdyn
from benchmarks import scanner_data
from mrdyn import Grid, InputError, Scan, ScanFile, Trajectory, calibrate, reconstruct_static, simulate_scan
from tests.commands import recon, volume
from tests.io.scans import header, write_mrd
from tests.truth import direct_sum, error, phantom

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:No field is corrected", "ignore:The times of", "ignore:.*left and right"),
]
GRID = Grid((32, 32), (0.2, 0.2))
TRUTH = phantom(GRID, coils=8)
KSPACE = scanner_data.transformed((TRUTH["image"] * TRUTH["coil_maps"]).numpy())
CALIBRATION, BOTH = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
CENTRE = range(11, 22)
ARRAY = {"matrix": GRID.shape, "fov": GRID.fov, "trajectory": "cartesian"}


def entry(line, flags=(), frame=0, gain=1, first=0):
    counters = {"kspace_encode_step_1": line - first, "repetition": frame}
    return {"data": gain * KSPACE[..., line], "flags": flags, "counters": counters}


def embedded(factor, frame=0):
    imaging = range(frame % factor, 32, factor)
    flags = {line: [BOTH if line in imaging else CALIBRATION] for line in CENTRE}
    return [entry(line, flags.get(line, ()), frame) for line in sorted({*imaging, *CENTRE})]


LAYOUTS = {
    "embedded": embedded(2),
    "alternating, with unequal counts": [part for frame in range(3) for part in embedded(3, frame)],
    "in the first frame only": embedded(2) + [entry(line, frame=f) for f in (1, 2) for line in range(0, 32, 2)],
    "separate": [entry(line, [CALIBRATION], gain=3j) for line in CENTRE] + [entry(line) for line in range(0, 32, 2)],
    "separate, counted from 0": [entry(line, [CALIBRATION], first=11) for line in CENTRE]
    + [entry(line) for line in range(0, 32, 2)],
    "from alternating frames alone": [entry(line, frame=f) for f in (0, 1) for line in range(f, 32, 2)],
}


def magnitude_error(images):
    return max(error(image.abs(), TRUTH["image"].abs()) for image in torch.as_tensor(images).reshape(-1, 32, 32))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_calibration_lines_give_the_coil_maps(tmp_path, layout):
    path = write_mrd(tmp_path / "a.h5", LAYOUTS[layout], header("cartesian", (32, 32, 200, 200), 32, [0.02]))
    series = reconstruct_static(ScanFile(path))
    assert series.images.shape[1] == 1 + LAYOUTS[layout][-1]["counters"]["repetition"]
    assert magnitude_error(series.images) < 0.04


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_without_a_centre_the_run_says_so_and_takes_the_users_maps(tmp_path, capsys, order):
    np.save(tmp_path / "a.npy", KSPACE * (np.arange(32) % 2 == 0))
    np.savez(tmp_path / "maps.npz", image=TRUTH["image"], maps=2 * TRUTH["coil_maps"].permute(order))
    arguments = ["method=mbir", f"data.kspace={tmp_path}/a.npy", "data.axes=[coils,samples,shots]"]
    arguments += ["data.matrix=[32,32]", "data.fov=[0.2,0.2]", "data.trajectory=cartesian"]
    recon(*arguments, f"output={tmp_path}/without")
    assert "undersampled even at the centre" in capsys.readouterr().err
    recon(*arguments, f"data.coil_maps={tmp_path}/maps.npz", "calibration.virtual_coils=6", f"output={tmp_path}/with")
    assert "undersampled" not in capsys.readouterr().err
    assert magnitude_error(2 * volume(tmp_path / "with")) < 0.02


def test_zeros_are_not_data_in_any_frame_or_format(tmp_path):
    lines = np.arange(32)
    kept = np.stack([(lines % 3 == frame) | np.isin(lines, CENTRE) for frame in range(3)])
    filled = KSPACE * kept[:, None, None]
    np.save(tmp_path / "a.npy", filled)
    entries = [entry(line, frame=f, gain=kept[f, line]) for f in range(3) for line in lines]
    write_mrd(tmp_path / "a.h5", entries, header("cartesian", (32, 32, 200, 200), 32, [0.02]))
    k = torch.cartesian_prod(*[torch.arange(-16.0, 16) / 0.2] * 2)
    tensors = Scan(GRID, [Trajectory(k, 0 * k[:, 0])], torch.from_numpy(filled).reshape(1, 3, 1, 8, -1))
    array = ScanFile(tmp_path / "a.npy", axes=["frames", "coils", "samples", "shots"], **ARRAY)
    for scan in (array, ScanFile(tmp_path / "a.h5"), tensors):
        assert scan.kspace().all()
        assert magnitude_error(reconstruct_static(scan).images) < 0.04
    np.save(tmp_path / "b.npy", filled[:2])
    with pytest.raises(InputError, match="other slices hold"):
        ScanFile(tmp_path / "b.npy", axes=["slices", "coils", "samples", "shots"], **ARRAY).kspace()


@pytest.mark.filterwarnings("ignore:The shipped weights know")
def test_rotating_spirals_calibrate_on_several_frames_and_get_a_map_each():
    spiral, shifts = (
        mrdyn.spiral(GRID, echo_time=0.02, undersampling=2.0, dwell_time=1e-5, max_slew=60),
        torch.arange(6.0),
    )
    k = torch.view_as_real(torch.view_as_complex(spiral.k.contiguous()) * torch.exp(2.4j * shifts)[:, None])
    fields = 0.3 * TRUTH["field_map"] + 0.3 * shifts[:, None, None]
    kspace = [
        direct_sum(GRID, Trajectory(path, spiral.times), TRUTH["image"], TRUTH["coil_maps"], field_map=f)
        for path, f in zip(k, fields)
    ]
    scan = Scan(GRID, [Trajectory(k, spiral.times)], torch.stack(kspace).cfloat()[None, :, None])
    series = mrdyn.reconstruct_series(scan, calibrate(scan, frame=0, field_map=fields[:1].float()))
    assert magnitude_error(series.images) < 0.08
    assert (series.field_maps[0] - fields)[:, TRUTH["inside"]].abs().mean() < 0.2
    with pytest.raises(InputError, match="one trajectory for all frames"):
        mrdyn.track_series(scan)


def test_coil_maps_leave_no_dark_spot_where_the_principal_coil_vanishes(tmp_path, public_data):
    scan, _, truth = scanner_data.zero_filled(tmp_path, public_data / "heads/slice_16_coils.npz", (1, 1), 0)
    image = reconstruct_static(scan, weight=0.05).images[0, 0, 0].abs().numpy()
    assert (image[35:90, 65:125] / truth[35:90, 65:125]).min() > 0.7


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("factor", [2, 3])
def test_the_reference_generator_and_a_measured_head_are_as_good_as_espirit(tmp_path, public_data, factor):
    if not shutil.which("ismrmrd_generate_cartesian_shepp_logan"):
        pytest.skip("ismrmrd-tools is not installed")
    for make in (
        lambda: scanner_data.shepp_logan(tmp_path, factor, 16, size=64),
        lambda: scanner_data.zero_filled(tmp_path, public_data / "heads/slice_16_coils.npz", (4 - factor, factor), 16),
    ):
        scan, kspace, truth = make()
        ours = scanner_data.magnitude_error(reconstruct_static(scan).images[0, 0, 0].numpy(), truth)
        assert ours <= scanner_data.espirit_errors(kspace, 16, truth)[1]


@pytest.mark.parametrize("across", [{"temporal_weight": 1.0}, {"low_rank_weight": 0.03}])
def test_a_penalty_across_frames_unfolds_turning_spirals(across, smooth_heads):
    protocol = {"matrix": 32, "coils": 2, "slices": 1, "frames": 8, "snr": 0.0}
    still = {"breathing": 2.0, "translation": 0.0, "rotation": 0.0}
    given, full = (
        simulate_scan(protocol=protocol | changes, physiology=still)
        for changes in ({"undersampling": 4.0, "frame_rotation": 137.5}, {"shots": 4})
    )
    calibration = calibrate(given.prior)
    reference = reconstruct_static(full.scan, calibration, weight=0.002).images
    alone = reconstruct_static(given.scan, calibration, potential="tv", tolerance=1e-3).images
    with pytest.warns(UserWarning, match="solved together"):
        together = reconstruct_static(given.scan, calibration, weight=0.002, tolerance=1e-3, **across).images
    assert error(together, reference) < 0.6 * error(alone, reference)
