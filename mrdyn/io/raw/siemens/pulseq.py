"""Pair the readouts of a Siemens file with the Pulseq sequence that played."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.pulseq.reader import SequenceReadouts
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import (
    MULTIBAND,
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
from mrdyn.io.raw.units import grid_from
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory


def read_played(path: Path, blocks: list[Any], sequence: SequenceReadouts, name: str, options: ReadOptions) -> RawData:
    """Pair the data `blocks` with the ADC events of the sequence of this `name`, in order.

    Readouts of one place in k-space are echoes if their times since excitation differ, else frames, unless
    labels count the frames. Excitations at different places are slices.
    """
    if sequence.label("SMS").any():
        raise InputError(MULTIBAND)
    repeats = sequence.repeats_for(sum(int(block.mdh.SamplesInScan) for block in blocks))
    sequence = sequence.repeated(repeats)
    played = _Played(path, _blocks_by_event(blocks, sequence), sequence, options)
    remarks = [f"Trajectory and timing come from {name}."] + [f"The scanner played it {repeats} times."] * (repeats > 1)
    scan = played.scan()
    if len(played.events) < len(sequence.k) and not scan.warnings:
        remarks.append(Doubt(f"The scan holds only {len(played.events)} of the sequence's {len(sequence.k)} readouts."))
    remarks.append(Doubt("Image axes are the sequence's x, y and z, so left and right are unknown."))
    return dataclasses.replace(scan, remarks=scan.remarks + remarks)


class _Played:
    def __init__(self, path: Path, events: list[list[Any]], sequence: SequenceReadouts, options: ReadOptions) -> None:
        self.path, self.events, self.sequence, self.options = path, events, sequence, options
        self.is_conjugate = options.conjugate is not False
        flags = {name: sequence.label(name)[: len(events)] != 0 for name in ("NAV", "NOISE", "REF", "IMA")}
        self.is_noise = flags["NOISE"] | np.isnan(sequence.start[: len(events)])
        self.is_navigator, self.is_reference = (flags[name] & ~self.is_noise for name in ("NAV", "REF"))
        self.is_imaging = ~(self.is_noise | self.is_navigator | (self.is_reference & ~flags["IMA"]))
        numbers = np.flatnonzero(self.is_imaging)
        if not len(numbers):
            raise InputError("It holds no imaging readouts; give the scan itself.")
        self.grid = grid = _grid(sequence, numbers, options)

        # Lines are named by their ends, in either order, since bipolar echoes run backwards.
        self.ends = ends = np.array([k[[0, -1], : grid.ndim] * grid.fov for k in sequence.k[: len(events)]])
        places = _clusters(ends.sum(1), 0.1), _clusters(np.abs(ends[:, 0] - ends[:, 1]), 0.1)
        # An interleaf with a rewinder ends where it starts; its middle tells it from the others.
        middles = np.array(
            [k[(len(k) - 1) // 2 : len(k) // 2 + 1, : grid.ndim].mean(0) for k in sequence.k[: len(events)]]
        )
        self.lines = ranks(
            np.c_[*places, _clusters(ends[..., :2].prod(2).sum(1), 4.0), _clusters(middles * grid.fov, 0.3)]
        )
        self.delays = _clusters(np.nan_to_num([times.mean() for times in sequence.times[: len(events)]]), 2e-5)[:, 0]
        self.axis = int(np.abs(ends[numbers[0], 1] - ends[numbers[0], 0]).argmax())
        across = np.delete(ends.mean(1), self.axis, 1)
        found = unlabelled_navigators(ranks(sequence.start[numbers]), ranks(_clusters(across[numbers], 0.25)))
        self.is_navigator[numbers[found]], self.is_imaging[numbers[found]] = True, False
        self.slices = np.searchsorted(np.unique(sequence.place[numbers]), sequence.place[: len(events)])

    def scan(self) -> RawData:
        """The images' readouts, with their noise, navigators and calibration lines."""
        sequence, imaging = self.sequence, self._labels(self.is_imaging)
        is_calibration, reference = self.is_reference & ~self.is_imaging & ~self.is_navigator, None
        if is_calibration.any() and are_embedded(imaging, self._labels(is_calibration)):
            imaging = self._labels(self.is_imaging | is_calibration)
        elif is_calibration.any():
            reference = self._image(first_image(self._labels(self.is_reference & ~self.is_navigator)))[1]
        readouts, scan = self._image(imaging)
        starts = sequence.start[readouts.table[0, :, 0, 0, 0]]
        noise = [self._fetch([number])[0] for number in np.flatnonzero(self.is_noise)]
        samples = np.concatenate(noise, axis=1) if noise else None

        # A navigator belongs to the slice and frame of the imaging line that follows it.
        numbers = np.flatnonzero(self.is_navigator & ~self.is_reference)
        numbers = numbers[[len(sequence.k[number]) == len(sequence.k[imaging.numbers[0]]) for number in numbers] or []]
        owners = imaging.where(np.searchsorted(imaging.numbers, numbers).clip(max=len(imaging.numbers) - 1))
        polarity = np.sign(self.ends[:, 1, self.axis] - self.ends[:, 0, self.axis]).astype(int)
        period = float(starts[1] - starts[0]) if len(starts) > 1 else None
        return dataclasses.replace(
            scan,
            repetition_time=self.options.repetition_time or period,
            slice_times=readouts.slice_times(sequence.start, period),
            noise=None if samples is None else torch.from_numpy(samples.conj() if self.is_conjugate else samples),
            reference=reference if reference and reference.geometry.slices == scan.geometry.slices else None,
            navigators=navigators_of(owners._replace(numbers=numbers), polarity, readouts, self._fetch),
        )

    def _labels(self, chosen: np.ndarray) -> Labels:
        numbers = np.flatnonzero(chosen)
        slices, lines = self.slices[numbers], ranks(self.lines[numbers])
        echoes = ranks(np.c_[lines, self.delays[numbers]])
        firsts = np.full(lines.max() + 1, len(echoes))
        np.minimum.at(firsts, lines, echoes)
        echoes -= firsts[lines]
        counted = ranks(np.c_[self.sequence.label("repeat")[numbers], self.sequence.label("REP")[numbers]])
        frames = ranks(np.c_[counted, occurrences(np.c_[counted, slices, lines, echoes])])
        return Labels(numbers, slices, frames, echoes, lines, np.zeros_like(lines))

    def _image(self, labels: Labels) -> tuple[Readouts, RawData]:
        sequence, grid, (readouts, doubts) = self.sequence, self.grid, sort_readouts(labels)
        kinds = ranks(np.c_[self.lines, self.delays, _clusters(self.ends[:, 0], 0.1)])
        readouts.require_alike(kinds, lambda number: sequence.k[number][:, :2])

        def build(numbers: np.ndarray, echo: int) -> Trajectory:
            parts = [sequence.k[n][:, : grid.ndim] for n in numbers], [sequence.times[n] for n in numbers]
            return Trajectory(*(torch.from_numpy(np.concatenate(part)) for part in parts))

        trajectories, (slices, frames) = readouts.trajectories(kinds, build), readouts.table.shape[:2]
        spacing = self.options.slice_spacing or sequence.slice_spacing(labels.numbers)
        load, coils = (
            readouts.loader(self._fetch, trajectories[0].times.shape[-1]),
            len(self._fetch(labels.numbers[:1])[0]),
        )
        scan = RawData(self.path, Geometry.unoriented(grid, slices, spacing), trajectories, frames, coils, None, load)
        return readouts, dataclasses.replace(scan, remarks=doubts, is_conjugate=self.is_conjugate)

    def _fetch(self, numbers: Any) -> list[np.ndarray]:
        return [np.concatenate([block.data for block in self.events[number]], axis=1) for number in numbers]


def _grid(sequence: SequenceReadouts, numbers: np.ndarray, options: ReadOptions) -> Grid:
    reach, fov = np.max([np.abs(sequence.k[number]).max(0) for number in numbers], 0), options.fov or sequence.fov
    if not fov:
        raise MissingSettingsError("Its Pulseq file defines no FOV", ["data.fov=[X,Y]"])
    # A slice's residual kz is far below one cycle across its thickness.
    ndim = len(options.matrix) or (3 if len(fov) > 2 and reach[2] * fov[2] > 0.9 else 2)
    matrix = [2 * math.ceil(extent * length - 0.1) for extent, length in zip(reach[:ndim], fov)]
    return grid_from(options, matrix, fov[:ndim])


def _blocks_by_event(all_blocks: list[Any], sequence: SequenceReadouts) -> list[list[Any]]:
    """The data blocks of each ADC event; the scanner splits a long readout into several."""
    blocks, events = iter(all_blocks), list[list[Any]]()
    mismatch = InputError("Its readouts do not match those of the Pulseq file; name the right one with data.sequence.")
    for k in sequence.k:
        event, count = [], 0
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
    """For each column, labels that are equal for values no further than `gap` from a neighbour."""
    values = values.reshape(len(values), -1)
    order = values.argsort(0)
    ordered = np.take_along_axis(values, order, 0)
    labels = np.empty(values.shape, int)
    np.put_along_axis(labels, order, (np.diff(ordered, axis=0, prepend=ordered[:1]) > gap).cumsum(0), 0)
    return labels
