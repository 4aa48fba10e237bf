"""Tracking through its command, on multi-echo EPI of the independent scanner with a GRE as the reference."""

import json

import numpy as np
import pytest

from benchmarks.scanner import sequences
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import State
from tests.commands import only, recon, volume
from tests.protocols.lab import SCANNER

HEIGHTS = np.linspace(-0.015, 0.015, 7)


@pytest.mark.slow
def test_motion_drift_and_inflow_leave_the_realigned_r2star_as_it_was(tmp_path):
    shifts = [(0, 0, 0), (0.002, -0.001, 0.001), (-0.001, 0.002, -0.0015), (0, 0, 0)]
    states = [State(frequency=2.0 * frame, shift=shift) for frame, shift in enumerate(shifts[:3])]
    states.append(State(frequency=6.0, gain=lambda points: 1 + 0.04 * np.exp(-((points[..., 0] / 0.05) ** 2))))
    scan = sequences.epi(tmp_path / "epi.h5", SCANNER, HEIGHTS, states, Epi(echo_times=(0.015, 0.04)))
    gre = sequences.gre(tmp_path / "gre.h5", SCANNER, np.arange(-0.025, 0.03, 0.005), 32)
    recon("method=track", f"data.kspace={scan}", f"data.prior={gre}", f"output={tmp_path}/out")

    r2star, brain = volume(tmp_path, "*realigned_R2starmap.nii.gz"), SCANNER.truth(HEIGHTS)[2]
    brain[..., [0, -1]] = False
    false = np.sqrt(np.square(r2star - r2star[..., :1])[brain].mean(0))
    assert false[1:3].max() < 0.6
    assert abs((r2star[..., 3] - r2star[..., 0])[brain].mean()) < 0.1  # it is -0.8 for a constant magnetisation
    table = np.genfromtxt(only(tmp_path, "*confounds_timeseries.tsv"), names=True, delimiter="\t")
    np.testing.assert_allclose(
        np.stack([table[f"trans_{axis}"] for axis in "xyz"], 1), 1e3 * np.array(shifts), atol=0.3
    )
    np.testing.assert_allclose(table["field_mean"], [0, 2, 4, 6], atol=0.2)
    sidecar = json.loads(only(tmp_path, "*realigned_R2starmap.json").read_text())
    assert sidecar["InflowSeparated"] and sidecar["SlicesWithNewTissue"] == [6] and not sidecar["FlaggedFrames"]
    assert "along and about the axes of RAS" in (tmp_path / "out/report.html").read_text()
