"""Pair the readouts of a Siemens file with the Pulseq sequence that played."""

import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.pulseq.reader import SequenceReadouts
from mrdyn.io.raw.bands import SliceClues, band_count, with_bands
from mrdyn.io.raw.data import RawData, filled
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import (
    Labels,
    Readouts,
    are_embedded,
    first_image,
    navigators_of,
    occurrences,
    ranks,
    sort_readouts,
    unlabelled_navigators,
)
from mrdyn.io.raw.siemens.soft_delays import under_soft_delays
from mrdyn.io.raw.units import grid_from
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory

# Readouts are grouped by the quantities below. Values that differ by no more than these gaps count as equal.
_END_GAP = 0.1  # cycles/fov; a readout's first sample, and the sum and the difference of its two ends
_PRODUCT_GAP = 4.0  # (cycles/fov)²; kx * ky, summed over the two ends
_MIDDLE_GAP = 0.3  # cycles/fov; the middle of a readout
_PHASE_ENCODING_GAP = 0.25  # cycles/fov; the position across the readout axis, by which navigators are found
_DELAY_GAP = 2e-5  # s; the mean time since excitation

_LEAST_KZ_OF_VOLUME = 0.9  # cycles across the third axis; a scan whose kz reaches further is 3D
_MATRIX_SLACK = 0.1  # cycles/fov by which the trajectory may pass the edge of k-space without enlarging the matrix


def read_played(path: Path, blocks: list[Any], sequence: SequenceReadouts, name: str, options: ReadOptions) -> RawData:
    """Pair the data `blocks` with the ADC events of the sequence of this `name`, in order.

    Readouts of one place in k-space are echoes if their times since excitation differ, else frames, unless
    labels count the frames. Excitations at different places are slices.
    """
    build = partial(_scan_of, path, blocks, name, options)
    return under_soft_delays(sequence, options, build)


def _scan_of(path: Path, blocks: list[Any], name: str, options: ReadOptions, sequence: SequenceReadouts) -> RawData:
    repeats = sequence.repeats_for(sum(int(block.mdh.SamplesInScan) for block in blocks))
    sequence = sequence.repeated(repeats)
    played = _Played(path, _blocks_by_event(blocks, sequence), sequence, options)
    remarks = [f"Trajectory and timing come from {name}."]
    if repeats > 1:
        remarks.append(f"The scanner played it {repeats} times.")
    scan = played.scan()
    if len(played.events) < len(sequence.k) and not scan.warnings:
        remarks.append(Doubt(f"The scan holds only {len(played.events)} of the sequence's {len(sequence.k)} readouts."))
    remarks.append(Doubt("Image axes are the sequence's x, y and z, so left and right are unknown."))
    return dataclasses.replace(scan, remarks=scan.remarks + remarks)


class _Played:
    """Sorts the ADC events that were recorded by kind, line, echo and slice, and then builds the scan from them.

    `events` holds the data blocks of each ADC event. An aborted scan has fewer than the sequence.
    """

    def __init__(self, path: Path, events: list[list[Any]], sequence: SequenceReadouts, options: ReadOptions) -> None:
        self.path = path
        self.events = events
        self.sequence = sequence
        self.options = options
        self.is_conjugate = options.conjugate is not False
        flags = {name: sequence.label(name)[: len(events)] != 0 for name in ("NAV", "NOISE", "REF", "IMA")}
        self.is_noise = flags["NOISE"] | np.isnan(sequence.start[: len(events)])
        self.is_navigator = flags["NAV"] & ~self.is_noise
        self.is_reference = flags["REF"] & ~self.is_noise
        self.is_imaging = ~(self.is_noise | self.is_navigator | (self.is_reference & ~flags["IMA"]))
        numbers = np.flatnonzero(self.is_imaging)
        if not len(numbers):
            raise InputError("It holds no imaging readouts; give the scan itself.")
        is_calibration = self.is_reference & ~self.is_imaging & ~self.is_navigator
        places = sequence.place[: len(events)]
        self.clues = SliceClues(1e3 * np.unique(places[numbers]), 1e3 * np.unique(places[is_calibration]))
        self.is_multiband = band_count(self.clues, options, False)[0] > 1
        if sequence.label("SMS").any() and not (self.is_multiband or options.multiband_factor):
            raise MissingSettingsError("It is a multiband scan of unknown bands", ["data.multiband_factor=BANDS"])
        self.grid = grid = _grid(sequence, numbers, options, self.is_multiband)

        # A line is identified by its two ends, in either order, since bipolar echoes run backwards.
        recorded = sequence.k[: len(events)]
        self.ends = ends = np.array([k[[0, -1], : grid.ndim] * grid.fov for k in recorded])  # (events, 2, dims)
        positions = _clusters(ends.sum(1), _END_GAP)
        extents = _clusters(np.abs(ends[:, 0] - ends[:, 1]), _END_GAP)
        # Mirrored spokes have the same position and extent, but kx * ky differs in sign.
        diagonals = _clusters(ends[..., :2].prod(2).sum(1), _PRODUCT_GAP)
        # An interleaf with a rewinder ends where it starts; its middle tells it from the others.
        middles = np.array([k[(len(k) - 1) // 2 : len(k) // 2 + 1, : grid.ndim].mean(0) for k in recorded])
        self.lines = ranks(np.c_[positions, extents, diagonals, _clusters(middles * grid.fov, _MIDDLE_GAP)])
        mean_times = np.nan_to_num([times.mean() for times in sequence.times[: len(events)]])
        self.delays = _clusters(mean_times, _DELAY_GAP)[:, 0]

        self.axis = int(np.abs(ends[numbers[0], 1] - ends[numbers[0], 0]).argmax())  # the readout axis
        across = np.delete(ends.mean(1), self.axis, 1)
        phase_encodings = ranks(_clusters(across[numbers], _PHASE_ENCODING_GAP))
        navigators = numbers[unlabelled_navigators(ranks(sequence.start[numbers]), phase_encodings)]
        self.is_navigator[navigators] = True
        self.is_imaging[navigators] = False
        self.slices = np.searchsorted(self.clues.heights, 1e3 * places)
        if self.is_multiband:
            self.slices[is_calibration] = ranks(places[is_calibration]) if is_calibration.any() else 0

    def scan(self) -> RawData:
        """Build the scan, with its timing, noise, navigators and calibration lines."""
        sequence = self.sequence
        imaging = self._labels(self.is_imaging)
        is_calibration = self.is_reference & ~self.is_imaging & ~self.is_navigator
        reference = None
        if is_calibration.any() and not self.is_multiband and are_embedded(imaging, self._labels(is_calibration)):
            imaging = self._labels(self.is_imaging | is_calibration)
        elif is_calibration.any():
            reference = self._image(first_image(self._labels(self.is_reference & ~self.is_navigator)))[1]
        readouts, scan = self._image(imaging)
        starts = sequence.start[readouts.table[0, :, 0, 0, 0]]
        noise = [self._fetch([number])[0] for number in np.flatnonzero(self.is_noise)]
        samples = np.concatenate(noise, axis=1) if noise else None

        # Only navigators of the same length as the imaging lines are used.
        numbers = np.flatnonzero(self.is_navigator & ~self.is_reference)
        line_length = len(sequence.k[imaging.numbers[0]])
        numbers = numbers[np.array([len(sequence.k[number]) == line_length for number in numbers], bool)]
        # A navigator belongs to the slice and frame of the imaging line that follows it.
        owners = imaging.where(np.searchsorted(imaging.numbers, numbers).clip(max=len(imaging.numbers) - 1))
        polarity = np.sign(self.ends[:, 1, self.axis] - self.ends[:, 0, self.axis]).astype(int)
        period = float(starts[1] - starts[0]) if len(starts) > 1 else None
        scan = dataclasses.replace(
            scan,
            repetition_time=self.options.repetition_time or period,
            slice_times=readouts.slice_times(sequence.start, period),
            noise=None if samples is None else torch.from_numpy(samples.conj() if self.is_conjugate else samples),
            reference=reference,
            navigators=navigators_of(owners._replace(numbers=numbers), polarity, readouts, self._fetch),
        )
        return with_bands(scan, self.clues, self.options)

    def _labels(self, chosen: np.ndarray) -> Labels:
        """Return the slice, frame, echo and line of the readouts that the mask `chosen` selects."""
        numbers = np.flatnonzero(chosen)
        slices = self.slices[numbers]
        lines = ranks(self.lines[numbers])
        # The echoes of each line are its distinct delays after the excitation, counted from 0.
        echoes = ranks(np.c_[lines, self.delays[numbers]])
        firsts = np.full(lines.max() + 1, len(echoes))
        np.minimum.at(firsts, lines, echoes)
        echoes -= firsts[lines]
        # The scanner's repeats and the label REP count frames. Within those, each return to a line is a further frame.
        counted = ranks(np.c_[self.sequence.label("repeat")[numbers], self.sequence.label("REP")[numbers]])
        frames = ranks(np.c_[counted, occurrences(np.c_[counted, slices, lines, echoes])])
        return Labels(numbers, slices, frames, echoes, lines, np.zeros_like(lines))

    def _image(self, labels: Labels) -> tuple[Readouts, RawData]:
        """Return the readouts of `labels` as a table and as a scan."""
        sequence = self.sequence
        grid = self.grid
        readouts, doubts = sort_readouts(labels)
        kinds = ranks(np.c_[self.lines, self.delays, _clusters(self.ends[:, 0], _END_GAP)])
        readouts.require_alike(kinds, lambda number: sequence.k[number][:, :2])

        def build(numbers: np.ndarray, echo: int) -> Trajectory:
            k = np.concatenate([sequence.k[number][:, : grid.ndim] for number in numbers])
            times = np.concatenate([sequence.times[number] for number in numbers])
            return Trajectory(torch.from_numpy(k), torch.from_numpy(times))

        trajectories = readouts.trajectories(kinds, build)
        slices, frames = readouts.table.shape[:2]
        spacing = self.options.slice_spacing or sequence.slice_spacing(labels.numbers)
        load = readouts.loader(self._fetch, trajectories[0].times.shape[-1])
        coils = len(self._fetch(labels.numbers[:1])[0])
        scan = RawData(self.path, Geometry.unoriented(grid, slices, spacing), trajectories, frames, coils, None, load)
        first_lines = readouts.lines(0, 0)
        shots = ranks(sequence.start[first_lines]).repeat([len(sequence.k[number]) for number in first_lines])
        of_samples = torch.from_numpy(shots[filled(len(shots), trajectories[0].times.shape[-1])])
        return readouts, dataclasses.replace(scan, remarks=doubts, is_conjugate=self.is_conjugate, shots=of_samples)

    def _fetch(self, numbers: Any) -> list[np.ndarray]:
        """Return the samples of some ADC events, each `(coils, samples)`."""
        return [np.concatenate([block.data for block in self.events[number]], axis=1) for number in numbers]


def _grid(sequence: SequenceReadouts, numbers: np.ndarray, options: ReadOptions, is_multiband: bool) -> Grid:
    """Return the grid that the options ask for, else the one of even size whose k-space these readouts span."""
    reach = np.max([np.abs(sequence.k[number]).max(0) for number in numbers], 0)
    fov = options.fov or sequence.fov
    if not fov:
        raise MissingSettingsError("Its Pulseq file defines no FOV", ["data.fov=[X,Y]"])
    # A slice's residual kz is far below one cycle across its thickness, but CAIPI's blips are not.
    is_volume = not is_multiband and len(fov) > 2 and reach[2] * fov[2] > _LEAST_KZ_OF_VOLUME
    ndim = len(options.matrix) or (3 if is_volume else 2)
    matrix = [2 * math.ceil(extent * length - _MATRIX_SLACK) for extent, length in zip(reach[:ndim], fov)]
    return grid_from(options, matrix, fov[:ndim])


def _blocks_by_event(all_blocks: list[Any], sequence: SequenceReadouts) -> list[list[Any]]:
    """Return the data blocks of each ADC event that was recorded; the scanner splits a long readout into several."""
    blocks = iter(all_blocks)
    events: list[list[Any]] = []
    mismatch = InputError("Its readouts do not match those of the Pulseq file; name the right one with data.sequence.")
    for k in sequence.k:
        event = []
        count = 0
        while count < len(k) and (block := next(blocks, None)) is not None:
            event.append(block)
            count += int(block.mdh.SamplesInScan)
        if count > len(k):
            raise mismatch
        if count < len(k):
            break
        events.append(event)
    if next(blocks, None) is not None:
        raise mismatch
    if len(events) < len(sequence.k) and not sequence.label("REP")[: len(events)].any():
        # An aborted scan is usable only if what it lacks repeats what it has.
        held = {tuple(k[[0, -1]].round(0).ravel()) for k in sequence.k[: len(events)]}
        if any(tuple(k[[0, -1]].round(0).ravel()) not in held for k in sequence.k[len(events) :]):
            raise InputError(
                f"It holds {len(events)} of the {len(sequence.k)} readouts of the Pulseq file, less than one "
                "frame; copy it again, or name the right file with data.sequence."
            )
    return events


def _clusters(values: np.ndarray, gap: float) -> np.ndarray:
    """Group the values in each column, and return each one's group number, `(values, columns)`.

    In ascending order, a new group starts wherever a value exceeds the one before by more than `gap`.
    """
    values = values.reshape(len(values), -1)
    order = values.argsort(0)
    ordered = np.take_along_axis(values, order, 0)
    labels = np.empty(values.shape, int)
    np.put_along_axis(labels, order, (np.diff(ordered, axis=0, prepend=ordered[:1]) > gap).cumsum(0), 0)
    return labels
