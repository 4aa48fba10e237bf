"""A GRE of another matrix, readout, echo times and slices as the reference."""

import dataclasses
import json
import re

import nibabel
import numpy as np
import pytest
import torch

from benchmarks.protocols import error_of
from benchmarks.scanner import sequences
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import R2STAR, State
from mrdyn import InputError, ScanFile, calibrate, decode_series, reconstruct_static, track_series
from tests.commands import only, recon, volume
from tests.protocols.lab import REST, SCANNER, as_volume, corrected, errors

pytestmark = pytest.mark.slow

HEIGHTS = [-0.02, 0.0]


@pytest.fixture(scope="module")
def gre(tmp_path_factory):
    return sequences.gre(tmp_path_factory.mktemp("gre") / "gre.h5", SCANNER, np.arange(-0.024, 0.01, 0.007), 32)


@pytest.mark.parametrize("has_navigators", [True, False])
def test_a_gre_follows_the_head_and_a_retuning(gre, tmp_path, has_navigators):
    state = State(frequency=40.0, shift=(0.002, -0.003, 0.0))
    scan = sequences.epi(tmp_path / "epi.h5", SCANNER, HEIGHTS, [state], Epi(has_navigators=has_navigators))
    series = corrected(scan, gre)
    image_error, field_error = errors(series, SCANNER, HEIGHTS, state)
    assert image_error < 0.045 and field_error < 0.6
    assert float(re.findall(r"moved by (\S+) mm", " ".join(series.notes))[0]) == pytest.approx(3.6, abs=0.3)


def test_one_coil_without_navigators_admits_that_it_cannot_tell_a_retuning(tmp_path):
    scanner, readout = dataclasses.replace(SCANNER, coils=1), Epi(acceleration=1, has_navigators=False)
    scan = sequences.epi(tmp_path / "epi.h5", scanner, [0.0], REST, readout)
    with pytest.warns(UserWarning, match="cannot decide whether the scanner was re-tuned"):
        corrected(scan, sequences.gre(tmp_path / "gre.h5", scanner, [0.0], 32))


def test_slices_beyond_the_gre_are_named_and_too_many_are_refused(gre, tmp_path):
    calibration = calibrate(ScanFile(gre))
    scan = sequences.epi(tmp_path / "some.h5", SCANNER, [-0.02, 0.0, 0.02], REST)
    with pytest.warns(UserWarning, match=r"does not cover the head in slice\(s\) 2 "):
        reconstruct_static(ScanFile(scan), calibration)
    with pytest.raises(InputError, match="covers less than half"):
        reconstruct_static(ScanFile(sequences.epi(tmp_path / "all.h5", SCANNER, [0.03], REST)), calibration)


def test_gradients_reach_the_map_on_the_gres_own_voxels(gre, tmp_path):
    scan, calibration = ScanFile(sequences.epi(tmp_path / "epi.h5", SCANNER, [-0.01], REST)), calibrate(ScanFile(gre))
    field_map = calibration.field_map.clone().requires_grad_()
    reconstruct_static(scan, calibration.with_maps(field_map=field_map)).images.abs().square().sum().backward()
    assert field_map.grad.flatten(1).norm(dim=1).argmax() == 2  # the GRE's slice at that height


@pytest.mark.parametrize("echo_times", [(0.03,), (0.015, 0.032)])
def test_tracking_takes_its_baseline_from_a_gre(gre, tmp_path, echo_times):
    states = [State(), State(frequency=1.5)]
    scan = sequences.epi(tmp_path / "epi.h5", SCANNER, [0.0], states, Epi(echo_times))
    maps, brain = track_series(ScanFile(scan), calibrate(ScanFile(gre))), SCANNER.truth([0.0])[2]
    assert np.median(as_volume(maps.field_map[:, 1] - maps.field_map[:, 0])[brain]) == pytest.approx(1.5, abs=0.1)
    assert np.median(as_volume(maps.r2star[:, 1])[brain]) == pytest.approx(R2STAR, abs=2)


def test_a_gradient_delay_is_estimated_against_a_gre_or_given_for_each_axis(gre, tmp_path):
    def scan(name, *delays):
        return sequences.spiral(tmp_path / f"{name}.h5", SCANNER, [0.0], REST, delays)

    least = errors(corrected(scan("exact", 0, 0), gre), SCANNER, [0.0])[0]
    with pytest.warns(UserWarning, match=r"gradients are \+(4\.[6-9]|5\.[0-4]) µs later"):
        assert errors(corrected(scan("late", 5e-6, 5e-6), gre), SCANNER, [0.0])[0] < 1.3 * least
    given = corrected(scan("unequal", 6e-6, -3e-6), gre, gradient_delay=[6e-6, -3e-6])
    assert errors(given, SCANNER, [0.0])[0] < 1.1 * least
    with pytest.raises(InputError, match="one time in seconds"):
        ScanFile(tmp_path / "late.h5", gradient_delay=5)


def test_every_echo_is_realigned(gre, tmp_path):
    states, times = [State(), State(shift=(0.004, 0.002, 0.0))], (0.015, 0.032)
    scan = sequences.epi(tmp_path / "epi.h5", SCANNER, HEIGHTS, states, Epi(times))
    recon(f"data.kspace={scan}", f"data.prior={gre}", "method.estimator=phase", f"output={tmp_path}/out")
    truth, _, brain = SCANNER.truth(HEIGHTS)
    echoes = [volume(tmp_path / "out", f"*echo-{echo}_desc-preproc_bold.nii.gz") for echo in (1, 2)]
    for echo, (images, time) in enumerate(zip(echoes, times), 1):
        as_acquired = volume(tmp_path / "out", f"*echo-{echo}_part-mag*_bold.nii.gz")
        assert error_of(images[..., 1], truth, brain) < 0.5 * error_of(as_acquired[..., 1], truth, brain)
        assert (
            json.loads(only(tmp_path / "out", f"*echo-{echo}_desc-preproc_bold.json").read_text())["EchoTime"] == time
        )
    assert np.median(echoes[1][brain] / echoes[0][brain]) == pytest.approx(np.exp(-R2STAR * 0.017), rel=0.02)


def test_arrays_of_two_matrices_pair_through_prior_options(gre, tmp_path):
    files = {"kspace": sequences.spiral(tmp_path / "spiral.h5", SCANNER, [-0.003], REST)}
    files["prior"] = sequences.gre(tmp_path / "gre.h5", SCANNER, [-0.003], 32)
    for name, path in files.items():
        scan = ScanFile(path)
        np.save(tmp_path / f"{name}.npy", scan.kspace()[0].unflatten(-1, (2 if name == "kspace" else 32, -1)))
        if name == "kspace":
            np.save(tmp_path / "k.npy", torch.view_as_complex(scan.trajectories[0].k).reshape(2, -1))
    recon(
        *(f"data.{name}={tmp_path}/{name}.npy" for name in files),
        *("data.axes=[echoes,coils,shots,samples]", f"data.trajectory={tmp_path}/k.npy", "data.matrix=[40,40]"),
        *("data.fov=[0.22,0.22]", "data.dwell_time=4e-6", "data.echo_times=[0.03]", "method=mbir"),
        "+data.prior_options={trajectory:cartesian,matrix:[32,32],dwell_time:1e-5,echo_times:[0.00492,0.00738]}",
        f"output={tmp_path}/out",
    )
    truth, field, brain = SCANNER.truth([-0.003])
    assert error_of(volume(tmp_path / "out")[..., 0], truth, brain) < 0.05
    assert np.abs(nibabel.load(only(tmp_path / "out", "*static_fieldmap.nii.gz")).get_fdata() - field)[brain].mean() < 1


def test_nmapping_takes_its_model_from_a_stack_of_gre_slices(gre, tmp_path):
    scanner, heights = dataclasses.replace(SCANNER, matrix=(32, 32)), np.arange(4) * 0.007 - 0.02
    states = [State(), State(gain=lambda points: 1 + 0.05 * (points[..., 0] > 0)), State(), State()]
    scan = ScanFile(sequences.volume(tmp_path / "3d.h5", scanner, heights, states, 0, None))
    labels = scanner.truth(heights)[2] * (1.0 + (np.arange(32) > 16)[:, None, None])
    nibabel.save(nibabel.Nifti1Image(labels, scan.affine), tmp_path / "atlas.nii")
    found = decode_series(scan, calibrate(ScanFile(gre)), atlas=tmp_path / "atlas.nii", motion=False).courses
    assert (found[1] / found[0] - 1).tolist() == pytest.approx([0, 0.05], abs=0.01)
