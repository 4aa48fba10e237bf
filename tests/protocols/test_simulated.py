"""The simulator's own lab protocols, in memory and as files."""

import pytest
import torch

from mrdyn import InputError, ScanFile, calibrate, reconstruct_series, simulate_scan
from mrdyn.simulation.files import write_subject
from mrdyn.simulation.settings import Physiology, Protocol, Simulation

SMALL = {"matrix": 40, "fov": 0.22, "slices": 2, "slice_spacing": 0.03, "slice_offset": 0.03, "frames": 2, "coils": 8}
SMALL |= {"direction": "epi", "gre_matrix": 32}
STILL = {"translation": 0.0, "rotation": 0.0, "breathing": 3.0}


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"bands": 2}, {"volume": True}])
def test_they_reconstruct_to_their_truth_and_their_files_hold_the_same(change, smooth_heads, tmp_path):
    simulated = simulate_scan(protocol=SMALL | change, physiology=STILL)
    with torch.no_grad():
        series = reconstruct_series(simulated.scan, calibrate(simulated.prior), estimator="phase")
    missed = series.field_maps - simulated.truth.field_maps
    assert missed[simulated.truth.brain > 0.9].abs().median() < 0.7

    write_subject(tmp_path, Simulation(protocol=Protocol(**SMALL | change), physiology=Physiology(**STILL)))
    for name, own in (("scan", simulated.scan), ("prior", simulated.prior)):
        stored = ScanFile(tmp_path / f"{name}.h5")
        assert stored.slices == own.slices and stored.affine == pytest.approx(own.affine, abs=1e-3)
        torch.testing.assert_close(stored.kspace(slice_index=own.slices - 1), own.kspace(slice_index=own.slices - 1))
        torch.testing.assert_close(stored.trajectories[-1].times, own.trajectories[-1].times, atol=1e-7, rtol=0)


def test_bands_that_do_not_divide_the_slices_are_refused():
    with pytest.raises(InputError, match="divide the slices"):
        simulate_scan(protocol=SMALL | {"bands": 3})
