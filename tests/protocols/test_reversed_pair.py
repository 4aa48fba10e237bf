"""A pair of opposite phase encodings as the static map of raw data."""

import numpy as np
import pytest

from benchmarks.protocols import error_of
from benchmarks.scanner import sequences
from benchmarks.scanner.images import EpiScanner
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import phantom
from tests.commands import recon, volume
from tests.protocols.lab import REST, SCANNER

HEIGHTS = np.array([-0.005, 0.0, 0.005])


@pytest.mark.slow
def test_raw_epi_is_corrected_by_the_map_of_a_pair_of_images(tmp_path):
    pair = []
    for name, spacing in (("pa", 7e-4), ("ap", -7e-4)):
        imager = EpiScanner(phantom, (44, 44, 14), (0.005, 0.005, 0.005), echo_spacing=spacing)
        pair += imager.write_series(f"{tmp_path}/{name}", [imager.at_rest], [0.005])[0]
    scan = sequences.epi(tmp_path / "epi.h5", SCANNER, HEIGHTS, REST, Epi(echo_spacing=2e-3))
    truth, field, brain = SCANNER.truth(HEIGHTS)
    errors = []
    for name, settings in (("none", []), ("pair", [f"data.reversed_pair=[{pair[0]},{pair[1]}]"])):
        recon("method=mbir", f"data.kspace={scan}", *settings, f"output={tmp_path / name}")
        errors.append(error_of(volume(tmp_path / name, "*part-mag*bold.nii.gz").squeeze(), truth, brain))
    missed = volume(tmp_path / "pair", "*fieldmap.nii.gz").squeeze() - field
    assert np.median(abs(missed[brain])) < 0.2 * np.median(abs(field[brain]))
    assert errors[1] < 0.75 * errors[0]
