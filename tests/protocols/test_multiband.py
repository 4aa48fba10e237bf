"""Multiband EPI from the independent scanner."""

import dataclasses
import json

import numpy as np
import pytest
import torch

from benchmarks.protocols import error_of, largest_leak
from benchmarks.scanner import sequences
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import Scanner, State, measured_head
from mrdyn import InputError, ScanFile, calibrate, reconstruct_static
from tests.commands import only, recon, volume
from tests.protocols import lab
from tests.protocols.lab import REST, as_volume, corrected, errors

pytestmark = pytest.mark.slow

SCANNER = dataclasses.replace(lab.SCANNER, coils=16)
HEIGHTS = [-0.036, 0.0, 0.036]


@pytest.fixture(scope="module")
def gre(tmp_path_factory):
    return sequences.gre(tmp_path_factory.mktemp("gre") / "gre.h5", SCANNER, HEIGHTS, 32)


def own_reference_error(path, scanner, heights):
    """Of the images of a scan whose reference lines separate it, under the true map."""
    scan, (truth, field, brain) = ScanFile(path), scanner.truth(heights)
    series = reconstruct_static(scan, calibrate(scan, field_map=torch.from_numpy(field).float().movedim(2, 0)))
    return max(error_of(as_volume(echo.abs()), truth, brain) for echo in series.images[:, 0].unbind(1))


def test_three_bands_keep_their_own_activation_and_field(gre, tmp_path):
    def activation(points):
        return 1 + 0.1 * (np.linalg.norm(points - [0.02, -0.01, 0], axis=-1) < 0.02)

    states = [State(), State(gain=activation), State(breathing=3.0)]
    three = corrected(sequences.epi(tmp_path / "bands.h5", SCANNER, HEIGHTS, states, bands=3, same_noise=(0, 1)), gre)
    assert errors(three, SCANNER, HEIGHTS)[0] < 0.04
    change = as_volume(three.images[:, 1, 0].abs() - three.images[:, 0, 0].abs())
    response = (SCANNER.truth(HEIGHTS, states[1])[0] - SCANNER.truth(HEIGHTS)[0])[..., 1]
    assert largest_leak(change, response, 1) < 0.06
    (_, at_rest, brain), breathing = SCANNER.truth(HEIGHTS), SCANNER.truth(HEIGHTS, states[2])[1]
    missed = as_volume(three.field_maps[:, 2] - three.field_maps[:, 0]) - (breathing - at_rest)
    assert np.sqrt(np.mean(missed[brain] ** 2)) < 0.3


@pytest.mark.parametrize(
    ("blips", "readout"),
    [
        (lambda band, lines: -band * lines / 4, Epi()),
        (lambda band, lines: (band - 1) * lines / 2, Epi(has_navigators=False)),
        (lambda band, lines: (band + 0.37) * ((lines + 1) % 3) / 3, Epi()),
        (lambda band, lines: band * lines * 2 / 5, Epi(acceleration=1, echo_times=(0.015, 0.035))),
    ],
    ids=["negative", "middle band unshifted, no navigators", "off the isocentre", "two fifths, two echoes"],
)
def test_the_pattern_of_the_blips_is_found_from_the_reference_lines(tmp_path, blips, readout):
    path = sequences.epi(tmp_path / "bands.h5", SCANNER, HEIGHTS, REST, readout, bands=3, blips=blips)
    assert own_reference_error(path, SCANNER, HEIGHTS) < 0.05


def test_three_bands_of_a_measured_head_err_little_more_than_one(public_data, tmp_path):
    scanner = Scanner(measured_head(public_data), coils=16)
    gre = sequences.gre(tmp_path / "gre.h5", scanner, HEIGHTS)
    one, three = (corrected(sequences.epi(tmp_path / f"{n}.h5", scanner, HEIGHTS, REST, bands=n), gre) for n in (1, 3))
    assert errors(three, scanner, HEIGHTS)[0] < 1.35 * errors(one, scanner, HEIGHTS)[0]


def test_bands_that_the_coils_can_hardly_tell_apart_are_warned_of(tmp_path):
    path = tmp_path / "bands.h5"
    sequences.epi(path, SCANNER, HEIGHTS, REST, Epi(acceleration=1), bands=3, blips=lambda band, lines: 0 * lines)
    with pytest.warns(UserWarning) as raised:
        reconstruct_static(ScanFile(path), calibrate(ScanFile(path)))
    assert any("can hardly tell them apart" in str(warning.message) for warning in raised)


def test_eight_bands(tmp_path):
    scanner, heights = dataclasses.replace(SCANNER, coils=32), np.arange(8) * 0.014 - 0.05
    path = sequences.epi(tmp_path / "bands.h5", scanner, heights, REST, Epi(acceleration=1), bands=8, states_bands=True)
    assert own_reference_error(path, scanner, heights) < 0.07


def test_a_header_that_only_announces_its_slices_gives_them_all_with_their_times(tmp_path):
    heights, readout = np.arange(6) * 0.012 - 0.03, Epi(has_reference_lines=False)
    scan = sequences.epi(tmp_path / "bands.h5", SCANNER, heights, REST * 2, readout, bands=2)
    with pytest.raises(SystemExit, match="has no single-band reference lines"):
        recon(f"data.kspace={scan}", "method=mbir", f"output={tmp_path}/out")
    gre = sequences.gre(tmp_path / "gre.h5", SCANNER, heights, 32)
    recon(f"data.kspace={scan}", f"data.prior={gre}", "method=mbir", f"output={tmp_path}/out")
    truth, _, brain = SCANNER.truth(heights)
    assert error_of(volume(tmp_path / "out")[..., 0], truth, brain) < 0.05
    times = json.loads(only(tmp_path / "out", "*part-mag*_bold.json").read_text())["SliceTiming"]
    assert times == pytest.approx([0, 4 / 3, 2 / 3] * 2, abs=1e-3)


def test_what_cannot_be_separated_is_refused_by_name(gre, tmp_path):
    few = dataclasses.replace(SCANNER, coils=4)
    with pytest.raises(InputError, match="need at least 6 coils"):
        calibrate(ScanFile(sequences.epi(tmp_path / "few.h5", few, HEIGHTS, REST, bands=3)))
    spirals = sequences.spiral(tmp_path / "spiral.h5", SCANNER, HEIGHTS[:1], REST)
    with pytest.raises(InputError, match="needs Cartesian or EPI lines"):
        corrected(spirals, gre, multiband_factor=3, slice_spacing=0.036)
    single = sequences.epi(tmp_path / "single.h5", SCANNER, HEIGHTS[:1], REST, Epi(has_reference_lines=False))
    with pytest.raises(InputError, match="do not show their CAIPI shift"):
        corrected(single, gre, multiband_factor=3, slice_spacing=0.036)


def test_settings_overrule_the_data_and_a_wrong_shift_is_warned_of(gre, tmp_path):
    scan = sequences.epi(tmp_path / "bands.h5", SCANNER, HEIGHTS, REST, bands=3)
    assert ScanFile(scan).slices == 3 and ScanFile(scan, multiband_factor=1).slices == 1
    with pytest.warns(UserWarning) as raised:
        corrected(scan, gre, caipi_shift=0.25)
    assert any("fit a CAIPI shift of 1/3 better" in str(warning.message) for warning in raised)
