"""Recognise a multiband (simultaneous multi-slice) scan, and work out which slices were excited together.

A reader first builds such a scan as if each set of overlaid slices were one slice. `with_bands` then gives it all its
slices, each of which loads the k-space of its set. `calibration.multiband` separates them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.data import Bands, Load, RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.sampling.lines import find_lines

MOST_BANDS = 8
SINGLE_BAND = "If it is no multiband scan, or is separated already, set data.multiband_factor=1."
_SAME_PLACE = 0.25  # of the slice spacing; a set lies at a slice if it is this near


class SliceClues(NamedTuple):
    """What a file shows of its slices. Heights are ascending positions along the slices' normal, in mm.

    Attributes:
        heights: of the slices, or sets of slices, that its images have.
        reference_heights: of the slices that its reference lines have.
        stated_factor: the number of bands that its header gives; 1 if it gives none.
        announced_slices: the number of slices that its header gives; 0 if it gives none.
        band_gap: the distance between two bands that its header gives, in mm; 0 if it gives none.
    """

    heights: np.ndarray
    reference_heights: np.ndarray = np.zeros(0)
    stated_factor: int = 1
    announced_slices: int = 0
    band_gap: float = 0.0


def check_band_options(options: ReadOptions) -> None:
    """Refuse multiband settings out of range."""
    factor, shift = options.multiband_factor, options.caipi_shift
    if factor is not None and factor not in range(1, MOST_BANDS + 1):
        raise InputError(f"data.multiband_factor is {factor}; give the number of bands, from 1 to {MOST_BANDS}.")
    if shift is not None and not -1 < shift < 1:
        raise InputError(
            f"data.caipi_shift is {shift}; give the phase between neighbouring bands in cycles for each acquired "
            "line, such as 0.5 or -0.333, or leave it unset to have it found."
        )


def band_count(clues: SliceClues, options: ReadOptions, is_epi: bool) -> tuple[int, str]:
    """The number of slices that were excited together, and the evidence for it in words."""
    sets = len(clues.heights)
    if options.multiband_factor:
        return options.multiband_factor, "data.multiband_factor says so"
    by_reference, by_header = (
        count // sets if count % sets == 0 and 1 < count // sets <= MOST_BANDS else 1
        for count in (len(clues.reference_heights), clues.announced_slices)
    )
    if by_reference > 1:
        return by_reference, f"its reference lines have {by_reference * sets} slices and its images {sets}"
    if clues.stated_factor > 1:
        return clues.stated_factor, "its header says so"
    if is_epi and by_header > 1:
        return by_header, f"its header announces {clues.announced_slices} slices and its images have {sets}"
    return 1, ""


def with_bands(scan: RawData, clues: SliceClues, options: ReadOptions) -> RawData:
    """`scan` with all the slices that its sets hold; as it is if it has one band."""
    lines = find_lines(scan.trajectories[0].k)
    count, evidence = band_count(clues, options, lines is not None and lines.alternate)
    sets, reference = scan.geometry.slices, scan.reference
    if count == 1:
        is_usable = reference is not None and reference.geometry.slices == sets
        return scan if is_usable else dataclasses.replace(scan, reference=None)
    found = f"It is a multiband scan of {count} bands, since {evidence}"
    if scan.geometry.grid.ndim != 2 or count > MOST_BANDS:
        raise InputError(f"{found}; only 2D slices in up to {MOST_BANDS} bands can be separated. {SINGLE_BAND}")
    if reference is not None and reference.geometry.slices == count * sets:
        geometry, places = reference.geometry, _places_among(clues.heights, clues.reference_heights)
    elif reference is not None and reference.geometry.slices != sets:
        raise InputError(
            f"{found}, yet its reference lines have {reference.geometry.slices} slices and not {count * sets}; "
            "set data.multiband_factor to the number of bands."
        )
    else:
        geometry, places, reference = _extended(scan.geometry, clues, count, options), np.arange(sets), None
    if sorted(places) != list(range(sets)):
        raise InputError(f"{found}, yet its slices do not form {sets} evenly spaced sets; check their positions.")

    set_of_slice = np.tile(np.argsort(places), count).tolist()

    def of_set(load: Load) -> Load:
        return lambda index, frames: load(set_of_slice[index], frames)

    return dataclasses.replace(
        scan,
        geometry=geometry,
        load=of_set(scan.load),
        navigators=None if scan.navigators is None else scan.navigators._replace(load=of_set(scan.navigators.load)),
        slice_times=None if scan.slice_times is None else [scan.slice_times[number] for number in set_of_slice],
        reference=reference,
        bands=Bands(count, options.caipi_shift),
        remarks=[*scan.remarks, f"{found}."],
    )


def _places_among(heights: np.ndarray, slice_heights: np.ndarray) -> np.ndarray:
    """The index of the lowest slice of each set, given the `heights` that the file gives to the sets and the slices."""
    sets, spacing = len(heights), np.ptp(slice_heights) / (len(slice_heights) - 1)
    # Sets that lie side by side are all labelled by the same band, or by their centres.
    if np.ptp(heights) < sets * spacing or not spacing:
        return np.arange(sets)
    distances = np.abs(heights[:, None] - slice_heights)
    return np.where(distances.min(1) < _SAME_PLACE * spacing, distances.argmin(1) % sets, -1)


def _extended(geometry: Geometry, clues: SliceClues, count: int, options: ReadOptions) -> Geometry:
    """The geometry of all slices, if that of the sets is their lowest band and the other bands carry on from it."""
    sets, affine = geometry.slices, geometry.affine.copy()
    if not geometry.oriented:
        return Geometry.unoriented(geometry.grid, count * sets, float(np.linalg.norm(affine[:3, 2])) / 1e3)
    step = float(np.linalg.norm(affine[:3, 2]))
    if sets == 1 and clues.band_gap and not options.slice_spacing:
        affine[:3, 2] *= clues.band_gap / step
    elif sets == 1 and not options.slice_spacing:
        raise InputError("It is a multiband scan that does not say where its bands lie; set data.slice_spacing in m.")
    elif not np.allclose(np.diff(clues.heights), step, atol=_SAME_PLACE * step) or (
        clues.band_gap and abs(clues.band_gap - sets * step) > _SAME_PLACE * step and not options.slice_spacing
    ):
        raise InputError(
            "It is a multiband scan whose slices do not form one even stack, and no reference lines show where they "
            f"lie; export it with its single-band reference. {SINGLE_BAND}"
        )
    return Geometry(geometry.grid, count * sets, affine)
