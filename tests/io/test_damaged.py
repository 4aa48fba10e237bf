"""Cut and corrupted files either still read or give a one-line error."""

import shutil

import nibabel
import numpy as np
import pytest

from mrdyn import FieldMapNet, InputError, load_network, save_network
from mrdyn.io.images.nifti import read_nifti
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.text import read_events
from tests.io.scans import make_sample, readouts, write_mrd
from tests.io.test_arrays import FORMS, write_form


def check_damage(path, read, trials=40):
    original, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(trials):
        data = np.frombuffer(original, np.uint8).copy()
        if trial % 2:
            data = data[: random.integers(len(data))]
        else:
            # Headers matter most, and come first.
            data[(random.random(8) ** 3 * len(data)).astype(int)] = random.integers(256, size=8)
        path.unlink()
        path.write_bytes(data.tobytes())
        try:
            read()
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert refused >= trials // 8


def read_all(path, options):
    scan = read_scan(path, options)
    for part in range(scan.geometry.slices):
        scan.read(part, range(scan.frames))


@pytest.mark.parametrize("form", FORMS)
def test_arrays(tmp_path, form):
    path, options = write_form(tmp_path, form, make_sample())
    check_damage(path, lambda: read_all(path, options))


def test_mrd(tmp_path):
    path = write_mrd(tmp_path / "a.h5", readouts(make_sample(slices=1)))
    check_damage(path, lambda: read_all(path, ReadOptions()))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(tmp_path, name):
    nibabel.save(nibabel.Nifti1Image(np.ones((9, 8, 7), np.float32).cumsum(0), np.eye(4)), tmp_path / name)
    check_damage(tmp_path / name, lambda: read_nifti(tmp_path / name))


def test_events_and_weights(tmp_path):
    (tmp_path / "a.tsv").write_text("onset\tduration\n" + "10.5\t3\n" * 5)
    check_damage(tmp_path / "a.tsv", lambda: read_events(tmp_path / "a.tsv"))
    save_network(FieldMapNet(channels=2), tmp_path / "a.safetensors")
    check_damage(tmp_path / "a.safetensors", lambda: load_network(tmp_path / "a.safetensors"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".dat", ".seq"])
def test_siemens_and_pulseq(tmp_path, public_data, suffix):
    for part in (".dat", ".seq"):
        shutil.copyfile(public_data / f"pulseq-phantom/04c_improvised_EPI{part}", tmp_path / f"a{part}")
    check_damage(tmp_path / f"a{suffix}", lambda: read_all(tmp_path / "a.dat", ReadOptions()), trials=20)
