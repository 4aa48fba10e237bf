"""Read a Siemens .dat file with the Pulseq file that played."""

import contextlib
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading
from mrdyn.io.pulseq.reader import SequenceReadouts, import_extra, read_sequence
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import occurrences, ranks, sort_readouts
from mrdyn.io.raw.units import grid_from
from mrdyn.sampling.trajectory import Trajectory


def read_siemens(path: Path, options: ReadOptions) -> RawData:
    """Pair the readouts with the sequence's ADC events, in order.

    Readouts of one place in k-space are echoes if their times since excitation differ, else frames.
    Excitations at different frequencies are slices.
    """
    with reading(path, "a Siemens .dat file"):
        if options.echo_times or options.dwell_time:
            raise InputError("Its timing comes from the Pulseq file; leave data.echo_times and data.dwell_time unset.")
        sequence_path = Path(options.sequence or path.with_suffix(".seq"))
        if not sequence_path.is_file():
            raise InputError(f"Its Pulseq file {sequence_path} is missing; name it with data.sequence.")
        sequence, warnings = read_sequence(sequence_path), list[str]()
        blocks = _blocks_by_event(path, sequence)
        numbers = np.flatnonzero(sequence.is_imaging[: len(blocks)])
        if not len(numbers):
            raise InputError("It holds no imaging readouts; give the scan itself.")
        reach = np.abs(np.concatenate([sequence.k[number] for number in numbers])).max(0)
        fov = options.fov or sequence.fov
        if not fov:
            raise InputError("Its Pulseq file defines no FOV; set data.fov in metres.")
        # A slice's residual kz is far below one cycle across its thickness.
        ndim = len(options.matrix) or (3 if len(fov) > 2 and reach[2] * fov[2] > 0.9 else 2)
        matrix = [2 * int(np.ceil(extent * length - 0.1)) for extent, length in zip(reach[:ndim], fov)]
        grid = grid_from(options, matrix, fov[:ndim])

        # Lines are named by their ends, in either order, since bipolar echoes run backwards.
        ends = np.array([sequence.k[number][[0, -1], :ndim] * grid.fov for number in numbers])
        lines = ranks(
            np.c_[
                _clusters(ends.sum(1), 0.1),
                _clusters(np.abs(ends[:, 0] - ends[:, 1]), 0.1),
                _clusters(ends[..., :2].prod(2).sum(1), 4.0),
            ]
        )
        slices = ranks(sequence.frequency[numbers].round(1))
        delays = _clusters(np.array([sequence.times[number].mean() for number in numbers]), 2e-5)[:, 0]
        echoes = ranks(np.c_[lines, delays])
        echoes -= np.array([echoes[lines == line].min() for line in range(lines.max() + 1)])[lines]
        frames = occurrences(np.c_[slices, lines, echoes])
        readouts = sort_readouts(slices, frames, echoes, lines, np.zeros_like(lines), warnings)
        table = numbers[readouts.table]
        if len(blocks) < len(sequence.k) and not warnings:
            warnings.append(f"The scan holds only {len(blocks)} of the sequence's {len(sequence.k)} readouts.")

        trajectories = [
            Trajectory(
                torch.from_numpy(np.concatenate([sequence.k[number][:, :ndim] for number in echo])),
                torch.from_numpy(np.concatenate([sequence.times[number] for number in echo])),
            )
            for echo in table[0, 0, :, :, 0]
        ]
        _require_same_lines(sequence, table)
        starts = sequence.start[table[0, :, 0, 0, 0]]
        noise = [_data(blocks[number]) for number in np.flatnonzero(np.isnan(sequence.start[: len(blocks)]))]
        warnings.append("Image axes are the sequence's x, y and z, so left and right are unknown.")
        return RawData(
            path,
            Geometry.unoriented(grid, len(table), options.slice_spacing or ([*fov, 0][2] / len(table))),
            trajectories,
            table.shape[1],
            len(_data(blocks[numbers[0]])),
            options.repetition_time or (float(starts[1] - starts[0]) if len(starts) > 1 else None),
            partial(readouts._replace(table=table).gather, lambda wanted: [_data(blocks[n]) for n in wanted]),
            torch.from_numpy(np.concatenate(noise, axis=1)) if noise else None,
            [f"Trajectory and timing come from {sequence_path.name}."],
            warnings,
        )


def _blocks_by_event(path: Path, sequence: SequenceReadouts) -> list[list[Any]]:
    """The data blocks of each ADC event; the scanner splits a long readout into several."""
    with contextlib.redirect_stdout(io.StringIO()):
        measurements = import_extra("twixtools").read_twix(
            str(path),
            parse_prot=False,
            parse_pmu=False,
            parse_geometry=False,
            verbose=False,
            keep_syncdata=False,
        )
    blocks, events = iter(measurements[-1]["mdb"]), list[list[Any]]()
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
    if len(events) < len(sequence.k):
        # An aborted scan is usable only if what it lacks repeats what it has.
        held = {tuple(k[[0, -1]].round(0).ravel()) for k in sequence.k[: len(events)]}
        if any(tuple(k[[0, -1]].round(0).ravel()) not in held for k in sequence.k[len(events) :]):
            raise InputError(
                f"It holds {len(events)} of the {len(sequence.k)} readouts of the Pulseq file, less than one "
                "frame; copy it again, or name the right file with data.sequence."
            )
    return events


def _data(blocks: list[Any]) -> np.ndarray:
    return np.concatenate([block.data for block in blocks], axis=1)


def _clusters(values: np.ndarray, gap: float) -> np.ndarray:
    """For each column, labels that are equal for values no further than `gap` from a neighbour."""
    values = values.reshape(len(values), -1)
    order = values.argsort(0)
    ordered = np.take_along_axis(values, order, 0)
    labels = np.empty(values.shape, int)
    np.put_along_axis(labels, order, (np.diff(ordered, axis=0, prepend=ordered[:1]) > gap).cumsum(0), 0)
    return labels


def _require_same_lines(sequence: SequenceReadouts, table: np.ndarray) -> None:
    for number, first in zip(table.flat, np.broadcast_to(table[:1, :1], table.shape).flat):
        k, expected = sequence.k[number][:, :2], sequence.k[first][:, :2]
        if k.shape != expected.shape or not np.allclose(k, expected, atol=0.5):
            raise InputError("Its trajectory differs between frames or slices; reconstruct it through the library.")
