import dataclasses

import h5py
import numpy as np
import pytest
import scipy.io

from mrdyn import InputError
from mrdyn.io.array_files import list_arrays
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from tests.io.scans import DWELL, ECHO_TIMES, make_sample, write_bart, write_matlab_73
from tests.io.test_mrd import assert_is_sample

AXES = ["samples", "shots", "coils", "echoes", "frames", "slices"]


def write_form(folder, form, sample):
    """The file, and the options that go with it."""
    values, k = sample.kspace.T, sample.k
    options = ReadOptions(axes=AXES, matrix=[16, 16], fov=[0.2, 0.2], dwell_time=DWELL, echo_times=ECHO_TIMES)
    path = folder / f"scan.{form.split()[0]}"
    options.trajectory = str(path)
    if form == "npy":
        np.save(path, values)
        np.save(folder / "k.npy", (k[..., 0] + 1j * k[..., 1]).T)
        options.trajectory = str(folder / "k.npy")
    elif form == "npz":
        np.savez_compressed(path, data=values.T, k=k.reshape(-1, 2).T * 0.0125)
        options.axes, options.trajectory_variable = AXES[::-1], "k"
    elif form == "mat v5":
        scipy.io.savemat(path, {"raw": {"data": values, "info": {"k": k.swapaxes(0, 1) * 0.2, "name": "x"}}})
        options.variable, options.trajectory_variable = "raw.data", "raw.info.k"
    elif form == "mat v7.3":
        write_matlab_73(path, "raw/data", values)
        np.save(folder / "k.npy", k.swapaxes(0, 1))
        options.trajectory = str(folder / "k.npy")
    else:
        write_bart(path, np.expand_dims(values, (0, 4, 6, 7, 8, 9, 11, 12)))
        write_bart(folder / "k.cfl", np.pad(k * 0.2, [(0, 0), (0, 0), (0, 1)]).T)
        options.axes, options.trajectory = [], str(folder / "k.cfl")
    return path, options


FORMS = ["npy", "npz", "mat v5", "mat v7.3", "cfl"]


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_scan(tmp_path, form):
    sample = make_sample()
    assert_is_sample(read_scan(*write_form(tmp_path, form, sample)), sample)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axes": AXES[:3]}, "name each axis"),
        ({"axes": ["coils", "shots", "samples", *AXES[3:]]}, "does not fit"),
        ({"trajectory": None}, "data.trajectory"),
        ({"trajectory": "gone.npy"}, "no file gone.npy"),
        ({"echo_times": [20, 23]}, "milliseconds"),
        ({"dwell_time": 0.02}, "another unit"),
        ({"fov": [200, 200]}, "metres"),
        ({"trajectory_unit": "cycles/fov"}, "far outside"),
        ({"variable": "other"}, "choose one with data.variable"),
    ],
)
def test_bad_options_name_their_cause(tmp_path, change, message):
    path, options = write_form(tmp_path, "npy", make_sample())
    with pytest.raises(InputError, match=message):
        read_scan(path, dataclasses.replace(options, **change))


def test_a_pickle_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", data=np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError):
            read_scan(tmp_path / name, ReadOptions())
    assert not (tmp_path / "sprung").exists()


def test_a_trajectory_with_as_many_columns_as_shots(tmp_path):
    sample = make_sample()
    path, options = write_form(tmp_path, "npy", sample)
    np.save(options.trajectory, sample.k.T)
    with pytest.raises(InputError, match="ambiguous"):
        read_scan(path, options)
    write_bart(tmp_path / "k.cfl", sample.k.T)
    assert_is_sample(read_scan(path, dataclasses.replace(options, trajectory=str(tmp_path / "k.cfl"))), sample)


@pytest.mark.parametrize("form", ["complex", "columns last", "matlab", "cells"])
def test_a_trajectory_for_each_frame(tmp_path, form):
    sample = make_sample(slices=1, frames=3)
    path, options = write_form(tmp_path, "npy", sample)
    k = (sample.k[..., 0] + 1j * sample.k[..., 1]) * np.exp(2.4j * np.arange(3))[:, None, None]
    columns = np.stack([k.real, k.imag], -1)
    if form == "cells":
        cells = np.empty(3, object)
        cells[:] = list(k.swapaxes(1, 2))
        scipy.io.savemat(tmp_path / "k.mat", {"scan": {"k": cells}})
        options.trajectory, options.trajectory_variable = str(tmp_path / "k.mat"), "scan.k"
        assert list(list_arrays(tmp_path / "k.mat")) == ["scan.k", "scan.k{1}", "scan.k{2}", "scan.k{3}"]
    else:
        np.save(options.trajectory, {"complex": k, "columns last": columns.reshape(3, -1, 2), "matlab": k.T}[form])
    np.testing.assert_allclose(read_scan(path, options).trajectories[1].k, columns.reshape(3, -1, 2))


def test_cells_of_a_version_73_file_and_struct_arrays(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        parts = [
            file.create_dataset(f"#refs#/{name}", data=np.full((3, 2), value)) for name, value in zip("ab", (1.0, 2.0))
        ]
        file.create_dataset("k", data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
    arrays = list_arrays(tmp_path / "a.mat")
    assert (arrays["k"].shape, arrays["k"].whole()[0, 0].tolist(), arrays["k{2}"].shape) == ((2, 3, 2), [1, 2], (2, 3))
    scipy.io.savemat(tmp_path / "b.mat", {"s": np.array([(np.ones(3),), (np.zeros(3),)], [("k", object)])})
    assert list_arrays(tmp_path / "b.mat")["s(2).k"].whole().sum() == 0


def test_units_that_agree_to_one_percent_are_not_ambiguous(tmp_path):
    sample = make_sample()
    path, options = write_form(tmp_path, "npz", sample)
    scan = read_scan(path, dataclasses.replace(options, fov=[0.0161, 0.0161]))
    np.testing.assert_allclose(scan.trajectories[0].k * 0.0161, sample.trajectory.k * 0.2, atol=1e-9)
