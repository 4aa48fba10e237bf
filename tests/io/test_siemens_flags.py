"""Siemens' flags and protocol entries, set on a measured EPI file."""

import pytest

from mrdyn import InputError
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.siemens.product import read_product
from mrdyn.io.raw.siemens.twix import _measurements


@pytest.fixture
def path(public_data):
    return public_data / "siemens-product/epi.dat"


def image_blocks(path):
    return [block for block in _measurements(path, True)[-1]["mdb"] if block.is_image_scan()]


@pytest.mark.parametrize("flag", ["noname60", "RETRO_DUMMYSCAN", "SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR"])
def test_readouts_that_are_no_images_are_left_out(path, flag):
    measurements, extra = _measurements(path, True), image_blocks(path)[40]
    plain = read_product(path, measurements, ReadOptions())
    extra.add_flag(flag)
    measurements[-1]["mdb"].insert(0, extra)
    assert read_product(path, measurements, ReadOptions()).read(0, [0]).equal(plain.read(0, [0]))


def test_cmrr_multiband_is_recognised_and_its_single_band_lines_are_the_reference(path):
    measurements = _measurements(path, True)
    protocol = measurements[-1]["hdr"]["MeasYaps"]
    protocol |= {"tSequenceFileName": "%CustomerSeq%\\cmrr_mbep2d_bold", "sWipMemBlock": {"alFree": [0] * 13 + [2]}}
    with pytest.raises(InputError, match="multiband"):
        read_product(path, measurements, ReadOptions())
    for number in range(2):
        for block in image_blocks(path):
            block.add_flag("SLICE_ACCEL_REFSCAN")
            block.mdh.Counter.Sli = number
            block.mdh.SliceData.SlicePos.Tra += 30 * number
            measurements[-1]["mdb"].append(block)
    scan = read_product(path, measurements, ReadOptions())
    assert scan.slice_sets == [[0, 1]] and scan.reference.geometry.slices == 2
