"""What a Pulseq file says about each readout."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within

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
        raise InputError(f"Siemens and Pulseq files need {name}; install it with: pip install '.[pulseq]'.") from error


def read_sequence(path: Path) -> SequenceReadouts:
    """Read a Pulseq file of version 1.3 to 1.5."""
    with reading(path, "a Pulseq file"):
        sequence = import_extra("pypulseq").Sequence()
        sequence.read(str(path), detect_rf_use=True)
        counts = [
            int(sequence.adc_library.data[events[5]][0]) for events in sequence.block_events.values() if events[5]
        ]
        require_within("samples in one frame, over all coils", sum(counts))
        if not counts or not 0 < sum(sequence.block_durations.values()) < 86400:
            raise InputError("It has no readouts or no sensible duration; give the sequence that was played.")
        k, _, _, refocusing, clock = sequence.calculate_kspace()
        if len(refocusing):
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
