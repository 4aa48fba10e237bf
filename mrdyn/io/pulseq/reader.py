"""What a Pulseq file says about each readout."""

import importlib
import io
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within
from mrdyn.io.text import read_text

_NOT_IMAGING = ("NAV", "NOISE", "REF")


class SequenceReadouts(NamedTuple):
    """One entry for each ADC event.

    Attributes:
        k: `(samples, 3)` in cycles/m.
        times: `(samples,)` in s since the last excitation.
        start: of that excitation, in s; NaN before the first.
        frequency: offset of that excitation in Hz, which tells slices apart.
        is_imaging: false for noise, navigators and references.
        fov: in m, three axes; empty if the file does not say.
    """

    k: list[np.ndarray]
    times: list[np.ndarray]
    start: np.ndarray
    frequency: np.ndarray
    is_imaging: np.ndarray
    fov: list[float]


def import_extra(name: str) -> Any:
    """Import a package of the `pulseq` extra."""
    try:
        return __import__(name)
    except ImportError as error:
        raise InputError(f"Siemens and Pulseq files need {name}; run: pip install pypulseq twixtools") from error


def read_sequence(path: Path) -> SequenceReadouts:
    """Read a Pulseq file of version 1.3 to 1.5."""
    with reading(path, "a Pulseq file"):
        sequence = _open(path)
        counts = [
            int(sequence.adc_library.data[events[5]][0]) for events in sequence.block_events.values() if events[5]
        ]
        require_within("samples in one frame, over all coils", sum(counts))
        if not counts or not 0 < sum(sequence.block_durations.values()) < 86400:
            raise InputError("It has no readouts or no sensible duration; give the sequence that was played.")
        k, _, _, _, clock = sequence.calculate_kspace()
        if _has_spin_echo(sequence):
            raise InputError("It has refocusing pulses; the signal model is for gradient echoes only.")
        excitations, offsets = sequence.rf_times()[:2]
        edges = np.cumsum(counts)[:-1]
        clocks = np.split(np.asarray(clock), edges)
        last = np.searchsorted(excitations, [part[0] for part in clocks]) - 1
        start = np.where(last >= 0, np.asarray(excitations)[last], np.nan)
        labels, is_imaging = sequence.evaluate_labels(evolution="adc"), last >= 0
        for name in _NOT_IMAGING:
            is_imaging &= ~np.asarray(labels.get(name, 0), bool) | (
                name == "REF" and np.asarray(labels.get("IMA", 0), bool)
            )
        fov = [float(length) for length in np.ravel(sequence.definitions.get("FOV", []))]
        times = [part - begin for part, begin in zip(clocks, start)]
        return SequenceReadouts(np.split(k.T, edges), times, start, np.asarray(offsets)[0][last], is_imaging, fov)


class _FiniteText(io.StringIO):
    """Text that objects to being read past its end again and again."""

    overruns = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self.overruns += not line
        if self.overruns > 100:
            raise EOFError("it ends in the middle of a section")
        return line


def _open(path: Path) -> Any:
    """Step round three faults of pypulseq 1.5.0: it fails on the shapes of 1.3 files, which it holds as lists,
    and on the oversampled gradients of 1.5 files when it merges duplicates; and it never returns from a cut file."""
    sequence, parser = import_extra("pypulseq").Sequence(), importlib.import_module("pypulseq.Sequence.read_seq")
    decompress = parser.decompress_shape

    def from_list(shape: Any, **options: Any) -> Any:
        shape.data = np.asarray(shape.data)
        return decompress(shape, **options)

    text = _FiniteText(read_text(path), newline=None)
    with mock.patch.multiple(parser, create=True, decompress_shape=from_list, open=lambda *_, **__: text):
        sequence.read(str(path), remove_duplicates=False)
    return sequence


def _has_spin_echo(sequence: Any) -> bool:
    """Whether a readout follows a refocusing pulse. Older files do not say what a pulse is for, so its angle must."""
    angles, last = {0: 0.0}, 0
    for number, events in sequence.block_events.items():
        last = events[1] or last
        if last not in angles:
            pulse = sequence.get_block(number).rf
            is_marked = getattr(pulse, "use", None) == "refocusing"
            angles[last] = 180.0 if is_marked else 360 * abs(np.trapezoid(pulse.signal, pulse.t))
        if events[5] and angles[last] > 135:
            return True
    return False
