"""Measured data, through the commands that docs/data.md gives."""

import json

import nibabel
import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks import scanner_data
from benchmarks.workloads import phantom_settings
from mrdyn import (
    FieldCorrectedNufft,
    ScanFile,
    Trajectory,
    density_compensation,
    estimate_field_map,
    reconstruct_static,
)
from mrdyn.io.array_files import open_array
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.pulseq.reader import read_sequence
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.text import read_events
from tests.cli.test_recon import refusal
from tests.commands import only, recon, volume

pytestmark = pytest.mark.slow


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def test_the_spiral_phantom_is_corrected(public_data, tmp_path):
    folder = public_data / "spiral-phantom"
    options = phantom_settings(folder) | {"echo_times": [0.0046]}
    settings = [f"data.{key}={value}" for key, value in options.items()]
    field_map = [
        f"data.field_map={folder}/fieldmap_unwrapped.nii.gz",
        "data.field_map_unit=rad/s",
        "data.field_map_flip=[1]",
    ]
    recon(
        "method=mbir",
        f"data.kspace={folder}/rawdata_spiral.mat",
        *settings,
        *field_map,
        "sign=auto",
        f"output={tmp_path}",
    )
    other = ScanFile(folder / "rawdata_spiral_16ch_other_day.mat", **options)
    grid, trajectory = other.grid, other.trajectories[0]
    weighted = other.kspace()[0, 0, :, None] * density_compensation(grid, trajectory)
    image = volume(tmp_path)[..., 0, 0]
    assert correlation(image, FieldCorrectedNufft(grid, trajectory).adjoint(weighted).norm(dim=0).numpy()) > 0.89
    assert json.loads(only(tmp_path, "*part-mag*.json").read_text())["Converged"]


def test_the_pulseq_epi_is_corrected_by_the_map_from_its_gre(public_data, tmp_path):
    gre, epi = (public_data / "pulseq-phantom" / name for name in ("02_GRE_3echoes.dat", "04c_improvised_EPI.dat"))
    recon("method=fieldmap", f"data.kspace={gre}", f"output={tmp_path}/gre")
    field_map = only(tmp_path / "gre", "*_fieldmap.nii.gz")
    recon("method=mbir", f"data.kspace={epi}", f"data.field_map={field_map}", "sign=auto", f"output={tmp_path}/epi")
    scan, grid = read_scan(gre, ReadOptions()), read_scan(epi, ReadOptions()).geometry.grid
    assert scan.echo_times == pytest.approx([0.004, 0.009, 0.015], abs=2e-5)
    k, times = scan.trajectories[0].k, scan.trajectories[0].times
    centre = (k.abs() < 250.1).all(1)
    reference = FieldCorrectedNufft(grid, Trajectory(k[centre], times[centre])).adjoint(
        scan.read(0, range(1))[0, 0][:, centre]
    )
    # Uncorrected, the correlation is 0.557; a plain reconstruction with a plain map reaches 0.603.
    assert correlation(volume(tmp_path / "epi"), reference.abs().numpy()) > 0.585
    series = read_scan(epi, ReadOptions())
    A = FieldCorrectedNufft(
        grid, series.trajectories[0], field_map=read_field_map(field_map, series.geometry, None, [])[0][..., 0]
    )
    plain = A.adjoint(series.read(0, range(1))[0, 0]).abs()
    assert correlation(plain.numpy(), reference.abs().numpy()) == pytest.approx(0.603, abs=1e-3)


def test_the_siemens_field_map_agrees_with_a_plain_fft(public_data, tmp_path):
    import ismrmrd

    path = public_data / "mrd/fieldMap_30_2.h5"
    recon("method=fieldmap", f"data.kspace={path}", f"output={tmp_path}")
    kspace = np.zeros((2, 20, 128, 64), complex)
    with ismrmrd.Dataset(str(path), "dataset", mode="r") as dataset:
        for line in map(dataset.read_acquisition, range(128)):
            kspace[line.idx.contrast, :, :, line.idx.kspace_encode_step_1] = line.data.conj()
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3))), (2, 3))[:, :, 32:96]
    product = (images[0] * images[1].conj()).sum(0)
    bright = np.abs(product) > 0.2 * np.abs(product).max()
    difference = volume(tmp_path, "*_fieldmap.nii.gz")[..., 0] - np.angle(product) / (2 * np.pi * 2.46e-3)
    assert np.median(np.abs(difference[bright])) < 2.5
    assert abs(difference[bright].mean()) < 0.5
    assert nibabel.aff2axcodes(nibabel.load(only(tmp_path, "*_fieldmap.nii.gz")).affine) == ("P", "L", "S")


def test_files_that_lack_something_say_what(public_data, tmp_path):
    output, jemris = f"output={tmp_path}/out", f"data.kspace={public_data}/mrd/signals_spiralout_clean_slc30.h5"
    images = [
        f"data.{key}={public_data}/multi-echo-brain/{name}.nii"
        for key, name in (("phase", "Phase"), ("magnitude", "Mag"))
    ]
    assert "only reconstructed images" in refusal(
        f"data.kspace={public_data}/mrd/spiralout_fatsat_pypulseq_7T.h5", output
    )
    assert "data.echo_times=[SECONDS]" in refusal("method=track", jemris, output)
    assert "no echo times" in refusal("method=fieldmap", *images, output)
    atlas = f"data.atlas={public_data}/atlases/shen268_1mm_wrong_origin.nii.gz"
    assert "misses the image" in refusal(
        "method=nmapping", f"data.bold={public_data}/bold/localizer_mni.nii.gz", atlas, output
    )

    recon("method=fieldmap", *images, "data.echo_times=[0.004,0.008,0.012]", output)
    phase = nibabel.load(public_data / "multi-echo-brain/Phase.nii").dataobj.get_unscaled()
    misfit = np.angle(
        np.exp(1j * (phase[..., 2] - phase[..., 0] + 2 * np.pi * 0.008 * volume(tmp_path, "*_fieldmap.nii.gz")))
    )
    assert np.median(np.abs(misfit)) < 0.1
    scan = read_scan(
        public_data / "mrd/signals_spiralout_clean_slc30.h5", ReadOptions(echo_times=[0.002], dwell_time=2e-6)
    )
    assert (scan.geometry.shape, len(scan.trajectories[0].k)) == ((220, 220, 1), 15 * 4940)


def test_matlab_files_of_both_byte_orders_and_tables(public_data):
    folder = public_data / "brain-field-maps"
    assert np.abs(open_array(folder / "info.mat", "kinfo.k", "").whole()).max() == pytest.approx(31.98, abs=0.01)
    pair = torch.stack([torch.from_numpy(open_array(folder / "phfile.mat", name, "").whole()) for name in ("a1", "b1")])
    bright = pair[0].abs() > 0.3 * pair[0].abs().max()
    plain = (pair[0] * pair[1].conj()).angle() / (2 * np.pi * 0.002)
    assert (estimate_field_map(pair, [0, 0.002]) - plain)[bright].abs().median() < 2.5
    assert read_events(public_data / "bold/localizer_events.tsv", "face")[0] == (12.028, 0.883)


@pytest.mark.parametrize("version", ["1.3", "1.4", "1.5"])
def test_pulseq_spirals_of_each_version(public_data, version):
    sequence = read_sequence(public_data / f"pulseq-spirals/spiral_v{version}.seq")
    k, times = sequence.k[0][:, :2], sequence.times[0]
    radius = np.linalg.norm(k, axis=1)
    assert radius[0] < 0.02 * radius[-1]
    assert radius.max() * 2 * sequence.fov[0] == pytest.approx(64 if version == "1.5" else 96, rel=0.02)
    assert 0 < times[0] < 0.005


def test_the_bubble_is_anterior_and_the_frontal_field_positive(public_data, tmp_path):
    recon("method=fieldmap", f"data.kspace={public_data}/mrd/fieldMap_30_2.h5", f"output={tmp_path}/raw")
    recon("method=mbir", f"data.kspace={public_data}/siemens-product/gre.dat", f"output={tmp_path}/gre")
    for path in (only(tmp_path / "raw", "*_magnitude.nii.gz"), only(tmp_path / "gre", "*part-mag*.nii.gz")):
        image = nibabel.load(path)
        water = np.squeeze(image.get_fdata()) > 0.35 * np.median(
            image.get_fdata()[image.get_fdata() > 0.1 * image.get_fdata().max()]
        )
        solid = ndimage.binary_fill_holes(water)
        dents, _ = ndimage.label(ndimage.binary_closing(np.pad(solid, 8), np.ones((9, 9)))[8:-8, 8:-8] & ~solid)
        bubble = dents == np.bincount(dents[dents > 0]).argmax()
        top, middle = (image.affine @ [*ndimage.center_of_mass(part), 0, 1] for part in (bubble, solid))
        assert top[1] - middle[1] > 70

    phasediff = public_data / "heads/sub-01_phasediff.nii.gz"
    physical = nibabel.load(phasediff).get_fdata() / 8192 / 2.46e-3
    magnitude = nibabel.load(public_data / "heads/sub-01_magnitude1.nii.gz").get_fdata()
    frontal = (physical > 80) & (physical < 180) & (magnitude > 0.5 * np.percentile(magnitude, 95))
    for number, (signs, expected) in enumerate([([], 1), (["sign=-1"], 1), (["sign=1"], -1)]):
        recon("method=fieldmap", f"data.phase={phasediff}", *signs, f"output={tmp_path}/{number}")
        assert expected * np.median(volume(tmp_path / str(number), "*_fieldmap.nii.gz")[frontal]) > 80
    assert json.loads(only(tmp_path / "0", "*_fieldmap.json").read_text())["InputPhase"] == "conjugated"


@pytest.mark.filterwarnings("ignore:No field is corrected", "ignore:.*left and right are unknown")
@pytest.mark.parametrize("name", scanner_data.EPI_FILES)
def test_measured_epi_loses_its_ghost(public_data, name):
    image = scanner_data.epi_image(public_data / name)
    plain = scanner_data.three_navigators(public_data / name) if "product" in name else None
    assert scanner_data.ghost_level(image, image) < (0.04 if plain is None else scanner_data.ghost_level(plain, image))


def test_the_vendors_epi_lies_where_its_gre_does(public_data):
    epi, gre = (ScanFile(public_data / f"siemens-product/{name}.dat") for name in ("epi", "gre"))
    assert (epi.echo_times, epi.repetition_time, gre.echo_times) == ([0.027], 2.0, [0.003])
    np.testing.assert_allclose(epi.affine @ [40, 40, 0, 1], [2.59, -53.92, -54, 1], atol=0.01)
    np.testing.assert_allclose(epi.affine[:, :2], 2 * gre.affine[:, :2], atol=1e-4)
    with pytest.warns(UserWarning, match="No field is corrected"):
        images = [reconstruct_static(scan).images[0, 0, 0].abs() for scan in (epi, gre)]
    assert correlation(images[0], images[1][::2, ::2]) > 0.85


@pytest.mark.parametrize("path", ["pulseq-phantom/05_EPI.seq", "pulseq-spirals/spiral_v1.4.seq"])
@pytest.mark.filterwarnings("ignore::UserWarning:pypulseq")
def test_our_k_space_of_a_sequence_is_that_of_pypulseq(public_data, path):
    import pypulseq

    sequence = pypulseq.Sequence()
    sequence.read(str(public_data / path))
    np.testing.assert_allclose(
        np.concatenate(read_sequence(public_data / path).k), sequence.calculate_kspace()[0].T, atol=1e-3
    )
