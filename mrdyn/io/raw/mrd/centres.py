"""Where the centre of k-space lies in Cartesian readouts: what a file states, and what its data show."""

import ismrmrd
import numpy as np
import torch

from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.header import Header
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import first_of

_SIEMENS_CENTRES = (5, 6)  # the entries of `idx.user` in which siemens_to_ismrmrd keeps the centre line and partition
_FURTHEST_ECHO = 6  # cells of k-space; a poor shim and the coils' phase move the peak of a slice by less
_NEAR = 2.5  # cells of k-space around a centre, over which the power is averaged
_CLEARLY_STRONGER = 10.0  # the ratio of two such powers at which the data have decided
_NEARLY_WHOLE = 0.25  # samples; a shift between echoes this near to one sample is taken for a miscounted centre


def with_siemens_centres(header: Header, heads: np.ndarray) -> Header:
    """`header` with the centres that Siemens' converter keeps in the imaging readouts `heads`, if it has."""
    centres = list(header.centres)
    for axis, entry in enumerate(_SIEMENS_CENTRES):
        kept, steps = heads["idx"]["user"][:, entry], heads["idx"][f"kspace_encode_step_{axis + 1}"]
        if "siemens" in header.vendor and (kept == kept[0]).all() and steps.min() < kept[0] <= steps.max():
            centres[axis] = int(kept[0])
    return header._replace(centres=centres)


def own_centres(header: Header, heads: np.ndarray) -> list[int | None]:
    """The counters at the centre of k-space for calibration lines, which may be counted from their own first line.

    Each is the header's, unless that lies outside the middle half of these readouts' lines; then it is their middle.
    """
    centres: list[int | None] = []
    for axis, stated in enumerate(header.centres, 1):
        steps = heads["idx"][f"kspace_encode_step_{axis}"].astype(int)
        middle = (steps.min() + steps.max() + 1) // 2
        centre = header.encoded_matrix[axis] // 2 if stated is None else stated
        centres.append(centre if abs(centre - middle) <= np.ptp(steps) / 4 else middle)
    return centres


def centre_samples(heads: np.ndarray) -> np.ndarray:
    """The index of the sample at the centre of k-space in each readout, counted in the direction of rising k.

    Many writers leave `center_sample` at 0, which no Cartesian readout has, so the middle sample is taken then. In a
    reversed readout some writers count the stored samples, and others count them as if turned round. The reading that
    is nearer to the forward readouts' is taken.
    """
    counts, stated = heads["number_of_samples"].astype(int), heads["center_sample"].astype(int)
    centres = np.where(stated > 0, stated, counts // 2)
    is_reversed = heads["flags"] & np.uint64(1 << (ismrmrd.ACQ_IS_REVERSE - 1)) != 0
    for count in np.unique(counts[is_reversed]):
        forward = centres[~is_reversed & (counts == count) & (stated > 0)]
        usual = np.median(forward) if len(forward) else count // 2
        turned = count - 1 - centres
        counts_as_stored = (counts == count) & (stated > 0) & (np.abs(turned - usual) < np.abs(centres - usual))
        centres = np.where(is_reversed & counts_as_stored, turned, centres)
    return centres


def peak_offset(scan: RawData, cell_sizes: list[float]) -> np.ndarray:
    """How far the peak of k-space lies from the stated centre along each axis, in cells of `cell_sizes` (cycles/m).

    An axis has 0 unless the peak is too far away to be the echo of a sound scan, and clearly stronger.
    """
    cells = first_of(scan.trajectories[0]).k.numpy() / cell_sizes
    slices = sorted({scan.geometry.slices * share // 4 for share in (1, 2, 3)})
    power = sum(np.square(np.abs(np.asarray(scan.load(index, range(1))[0, 0], complex))).sum(0) for index in slices)
    peak = cells[np.argmax(power)]
    if not np.isfinite(power).all() or np.abs(peak).max() < _FURTHEST_ECHO:
        return np.zeros(len(cell_sizes), int)
    # The median keeps a spike from passing for the centre.
    at_peak, at_centre = (np.asarray(power)[np.abs(cells - place).max(1) <= _NEAR] for place in (peak, 0))
    is_clear = not len(at_centre) or np.median(at_peak) > _CLEARLY_STRONGER * np.median(at_centre)
    return np.where(is_clear & (np.abs(peak) >= _FURTHEST_ECHO), peak.round(), 0).astype(int)


def bipolar_miscount(scan: RawData) -> int:
    """By how many samples, -1, 0 or 1, the centre of a bipolar scan's reversed echoes lies beyond where it is stated.

    A miscount puts a ramp of phase between the echoes that is far steeper than a shimmed head's field gives.
    """
    pair = [first_of(trajectory) for trajectory in scan.trajectories[:2]]
    lines = [own for part in pair if (own := find_lines(part.k)) is not None and not own.alternate]
    if len(lines) < 2 or lines[0].length != lines[1].length or not lines[0].polarity[0] * lines[1].polarity[0] < 0:
        return 0
    kspace = torch.as_tensor(np.asarray(scan.load(scan.geometry.slices // 2, range(1))[0, :2], complex))
    kspace = (kspace.conj() if scan.is_conjugate else kspace).unflatten(-1, (-1, lines[0].length))
    paths = [own.along(part.k)[0] for own, part in zip(lines, pair)]
    step, count = float(paths[0].diff().abs().median()), lines[0].length
    x = (torch.arange(count, dtype=torch.float64, device="cpu") - count // 2) / (count * step)
    profiles = [echo @ torch.exp(2j * torch.pi * path[:, None] * x) for echo, path in zip(kspace, paths)]
    forward, backward = profiles if lines[0].polarity[0] > 0 else profiles[::-1]
    product = (backward * forward.conj()).sum((0, 1))
    shift = float((product[1:] * product[:-1].conj()).sum().angle()) * count / (2 * torch.pi)
    return next((whole for whole in (-1, 1) if abs(shift - whole) < _NEARLY_WHOLE), 0)
