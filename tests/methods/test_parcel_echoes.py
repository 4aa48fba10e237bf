"""nMapping's predicted reliability and its combination of echoes, on k-space from the direct sum."""

import warnings

import nibabel
import numpy as np
import pytest
import torch

from benchmarks.common import correlation
from mrdyn import Grid, Scan, decode_series, yarn_ball
from tests.truth import direct_sum

GRID = Grid((12, 12, 8), (0.12, 0.12, 0.08))
AFFINE = np.array([[10.0, 0, 0, -60], [0, 10, 0, -60], [0, 0, 10, -40], [0, 0, 0, 1]])
FRAMES = 40


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    """Decodes four parcels whose R2* fluctuates. A steep field moves the first one's signal out of reach by 30 ms."""
    folder, generator = tmp_path_factory.mktemp("parcels"), torch.Generator().manual_seed(0)
    labels = torch.zeros(GRID.shape, dtype=torch.long)
    labels[1:6, 1:6, 1:7], labels[6:11, 1:6, 1:7], labels[1:6, 6:11, 1:7], labels[6:11, 6:11, 1:7] = 1, 2, 3, 4
    field_map = (labels == 1) * (1600 * GRID.coordinates()[..., 2] + 1600 * (GRID.coordinates()[..., 0] + 0.03))
    of_parcels = 0.3 * torch.randn(2 * FRAMES, 5, generator=generator)
    changes = of_parcels[:, labels] + 0.2 * torch.randn(2 * FRAMES, *GRID.shape, generator=generator)
    bold = 100 * (labels > 0) * torch.exp(-0.03 * changes[FRAMES:])
    nibabel.save(nibabel.Nifti1Image(labels.float().numpy(), AFFINE), folder / "atlas.nii")
    nibabel.save(nibabel.Nifti1Image(bold.movedim(0, 3).numpy(), AFFINE), folder / "bold.nii")

    def decode(echo_times, steepness=1.0, gains=(1.0,) * FRAMES):
        readouts = [yarn_ball(radius=25, turns=8, dwell_time=1e-5, echo_time=time) for time in echo_times]
        image, maps = 100.0 * (labels > 0), {"field_map": steepness * field_map}
        kspace = torch.stack(
            [
                torch.stack([direct_sum(GRID, own, gain * image, **maps, r2star=change) for own in readouts])
                for gain, change in zip(gains, changes)
            ]
        ).cfloat()
        kspace, noise = kspace[None], torch.randn(1, 4096, dtype=torch.complex64, generator=generator)
        kspace += torch.randn(kspace.shape, dtype=kspace.dtype, generator=generator)
        scan = Scan(GRID, readouts, kspace, affine=AFFINE, repetition_time=1.0, noise=noise)
        files = {"atlas": folder / "atlas.nii", "bold": folder / "bold.nii"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            series = decode_series(
                scan, **files, field_map=maps["field_map"][None].float(), field_order=0, motion=False
            )
        return series, " ".join(str(warning.message) for warning in caught)

    return decode, torch.stack([changes[:FRAMES, labels == label].mean(1) for label in range(1, 5)], 1)


def test_a_dephased_parcel_is_predicted_and_warned_of(decoded):
    decode, truth = decoded
    series, warned = decode([0.03])
    agreement = correlation(series.courses, -truth)
    assert agreement[0] < 0.7 and agreement[1:].min() > 0.95
    torch.testing.assert_close(series.reliability.float(), agreement, atol=0.2, rtol=0)
    assert "1 of 4 parcels are predicted" in warned and "acquire an early echo" in warned
    assert series.r2star is None


def test_a_well_shimmed_head_gets_no_warning(decoded):
    series, warned = decoded[0]([0.03], steepness=0.0)
    assert not warned and series.reliability.min() > 0.95


@pytest.mark.slow
def test_an_early_echo_serves_the_dephased_parcel(decoded):
    decode, truth = decoded
    series, warned = decode([0.008, 0.03, 0.05])
    assert not warned and correlation(series.courses, -truth).min() > 0.9
    changes = series.r2star - series.r2star.mean(0)
    amplitudes = (changes * truth).sum(0) / (truth - truth.mean(0)).square().sum(0)
    torch.testing.assert_close(amplitudes[1:], torch.ones(3), atol=0.1, rtol=0)


@pytest.mark.slow
def test_a_change_of_the_magnetisation_stays_out_of_r2star(decoded):
    decode, truth = decoded
    inflow = 0.01 * torch.sin(torch.arange(FRAMES) * 1.3)
    errors = decode([0.008, 0.03, 0.05], steepness=0.0, gains=1 + inflow)[0].r2star - truth
    leaks = inflow @ (errors - errors.mean(0)) / (inflow @ inflow) * 0.03  # -1 for one echo at 30 ms
    assert leaks.abs().max() < 0.25
