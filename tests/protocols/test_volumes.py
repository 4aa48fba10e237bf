"""3D EPI and stacks of spirals through the default method."""

import dataclasses

import numpy as np
import pytest
import torch

from benchmarks.protocols import fluctuation
from benchmarks.scanner import sequences
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import State
from mrdyn import InputError, Scan, ScanFile, Trajectory, reconstruct_series
from mrdyn.calibration.acquisition import Acquisition
from mrdyn.calibration.volumes.shot_frequencies import ShotFrequencies
from mrdyn.calibration.volumes.slicing import as_slices
from mrdyn.io.raw.scan import raw_data
from tests.protocols import lab
from tests.protocols.lab import REST, corrected, errors

pytestmark = pytest.mark.slow

SCANNER = dataclasses.replace(lab.SCANNER, matrix=(32, 32))
HEIGHTS = np.arange(8) * 0.006 - 0.012


def kspace_fluctuation(path):
    """Of the slices' k-space over the frames, beyond each frame's overall frequency."""
    scan = as_slices(raw_data(ScanFile(path)), torch.device("cpu"))
    kspace = torch.stack([scan.read(index, range(scan.frames))[:, 0] for index in range(len(HEIGHTS))], 1)
    trials = torch.exp(2j * torch.pi * torch.arange(-5, 5, 0.002)[:, None] * scan.trajectories[0].times).to(kspace)
    best = ((kspace * kspace[0].conj()).sum((1, 2)) @ trials.T).real.argmax(1)
    return float((kspace * trials[best, None, None]).std(0).square().mean().sqrt())


@pytest.mark.parametrize("readout", [Epi(), Epi(has_navigators=False), None], ids=["epi", "no navigators", "spirals"])
def test_breathing_from_shot_to_shot_is_taken_out(tmp_path, readout):
    still, breathing = (
        kspace_fluctuation(sequences.volume(tmp_path / f"{size}.h5", SCANNER, HEIGHTS, REST * 4, size, readout))
        for size in (0, 4)
    )
    assert still == pytest.approx(np.sqrt(2) * SCANNER.noise, rel=0.1) and breathing < 1.1 * still


@pytest.mark.parametrize("partition_step", [1, 2])
def test_3d_epi_gets_a_map_and_a_pose_for_each_frame(tmp_path, partition_step):
    scanner = dataclasses.replace(SCANNER, coils=8 * partition_step)
    states = [State(), State(), State(frequency=2.0, shift=(0.001, 0.0, 0.0015))]
    scan = sequences.volume(tmp_path / "3d.h5", scanner, HEIGHTS, states, 0, Epi(), partition_step=partition_step)
    series = corrected(scan, sequences.gre(tmp_path / "gre.h5", scanner, HEIGHTS, 28))
    image_error, field_error = errors(series, scanner, HEIGHTS, states[2], frame=2)
    assert image_error < 0.06 and field_error < 0.8
    np.testing.assert_allclose(series.poses[2, :3], states[2].shift, atol=5e-4)
    assert fluctuation(series.realigned.permute(2, 3, 0, 1).numpy()[:, :, 2:-2], scanner.truth(HEIGHTS[2:-2])[2]) < 0.04


def test_partitions_with_their_own_readouts_are_refused(tmp_path):
    scan = ScanFile(sequences.volume(tmp_path / "3d.h5", SCANNER, HEIGHTS[:2], REST, 0, None))
    k = scan.trajectories[0].k.clone()
    k[len(k) // 2 :, :2] *= -1
    turned = Scan(scan.grid, [Trajectory(k, scan.trajectories[0].times)], scan.kspace()[None])
    with pytest.raises(InputError, match="share one readout"):
        reconstruct_series(turned)


def test_the_ghost_of_a_scan_that_skips_partitions_comes_from_its_navigators(tmp_path):
    scan = raw_data(ScanFile(sequences.volume(tmp_path / "3d.h5", SCANNER, HEIGHTS, REST, 0, Epi(), partition_step=2)))
    coil_maps = torch.randn(SCANNER.coils, *scan.geometry.shape, dtype=torch.complex64)
    ghost = Acquisition(scan, torch.device("cpu"), True).ghosts(0, coil_maps=coil_maps)
    assert ghost.flatten().tolist() == pytest.approx([-Epi.delay, Epi.phase], abs=0.02)


def test_navigators_keep_a_movement_from_passing_for_frequencies(tmp_path):
    states = [State(), State(shift=(0.002, 0.001, 0.003))]
    scan = raw_data(ScanFile(sequences.volume(tmp_path / "3d.h5", SCANNER, HEIGHTS, states, 0, Epi())))
    meter = ShotFrequencies(scan, [0, 1], torch.device("cpu"))
    assert meter.of_frame(1, scan.read(0, [1])[0]).abs().max() < 0.25
