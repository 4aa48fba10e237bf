"""What a Pulseq file says about each readout."""

import importlib.util
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within
from mrdyn.io.pulseq.extensions import Extensions, split_extensions
from mrdyn.io.text import read_text


class SequenceReadouts(NamedTuple):
    """One entry for each ADC event, and what the whole sequence says.

    Attributes:
        k: `(samples, 3)` in cycles/m.
        times: `(samples,)` in s since the last excitation.
        start: of that excitation, in s; NaN before the first.
        place: of that excitation along its gradient in m, which tells slices apart.
        labels: the value of each label that the sequence uses.
        fov: in m, three axes; empty if the file does not say.
        thickness: of a slice in m; 0 if the file does not say.
        duration: in s, of the blocks that every repetition plays.
    """

    k: list[np.ndarray]
    times: list[np.ndarray]
    start: np.ndarray
    place: np.ndarray
    labels: dict[str, np.ndarray]
    fov: list[float]
    thickness: float
    duration: float

    def label(self, name: str) -> np.ndarray:
        """A label's values; 0 if it is not used."""
        return self.labels.get(name, np.zeros(len(self.k), int))

    def slice_spacing(self, numbers: np.ndarray) -> float:
        """In m, between the slices of these readouts; the thickness if there is one slice."""
        places = np.unique(self.place[numbers])
        return float(np.diff(places).mean()) if len(places) > 1 else self.thickness

    def repeats_for(self, samples: int) -> int:
        """How often the scanner must have played the sequence to record so many samples."""
        counts = np.array([len(k) for k in self.k])
        each = counts[self.label("ONCE") == 0].sum()
        return max(1, math.ceil((samples - counts.sum() + each) / each)) if each else 1

    def repeated(self, count: int) -> "SequenceReadouts":
        """As the scanner plays it `count` times, numbered by the label `repeat`. ONCE is 1 for first, 2 for last."""
        once = self.label("ONCE")
        rounds, events = np.nonzero(
            [(once == 0) | (once == 1) & (n == 0) | (once == 2) & (n == count - 1) for n in range(count)]
        )
        return self._replace(
            k=[self.k[event] for event in events],
            times=[self.times[event] for event in events],
            start=self.start[events] + rounds * self.duration,
            place=self.place[events],
            labels={name: values[events] for name, values in self.labels.items()} | {"repeat": rounds},
        )


def import_extra(name: str) -> Any:
    """Import a package of the `pulseq` extra."""
    try:
        return __import__(name)
    except ImportError as error:
        raise InputError(f"Siemens and Pulseq files need {name}; run: pip install pypulseq twixtools") from error


def read_sequence(path: Path) -> SequenceReadouts:
    """Read a Pulseq file of version 1.3 to 1.5."""
    with reading(path, "a Pulseq file"):
        text, extensions = split_extensions(read_text(path))
        sequence = _open(path, text)
        events = np.array([events[5] for events in sequence.block_events.values()])
        counts = [int(sequence.adc_library.data[event][0]) for event in events[events > 0]]
        require_within("samples in one frame, over all coils", sum(counts))
        durations = np.array(list(sequence.block_durations.values()))
        if not counts or not 0 < durations.sum() < 86400:
            raise InputError("It has no readouts or no sensible duration; give the sequence that was played.")
        if _has_spin_echo(sequence):
            raise InputError("It has refocusing pulses; the signal model is for gradient echoes only.")
        gradients, (excitations, offsets) = _Gradients(sequence, durations, extensions), sequence.rf_times()[:2]
        excitations, clock, edges = np.asarray(excitations), np.asarray(sequence.adc_times()[0]), np.cumsum(counts)[:-1]
        last = np.searchsorted(excitations, clock[[0, *edges]]) - 1
        start = np.where(last >= 0, excitations[last], np.nan)
        k = gradients.area(clock) - gradients.area(np.nan_to_num(start)).repeat(counts, 0)
        definitions = {
            name: np.ravel(sequence.definitions.get(name, [])).tolist() for name in ("FOV", "SliceThickness")
        }
        return SequenceReadouts(
            k=np.split(k, edges),
            times=np.split(clock - start.repeat(counts), edges),
            start=start,
            place=gradients.places(excitations, np.asarray(offsets)[0])[last],
            labels={name: values[events > 0] for name, values in extensions.labels.items()},
            fov=[float(length) for length in definitions["FOV"]],
            thickness=float([*definitions["SliceThickness"], *definitions["FOV"][2:], 0][0]),
            duration=float(durations[extensions.labels.get("ONCE", 0 * durations) == 0].sum()),
        )


class _Gradients:
    """The waveforms in Hz/m, each block's turned by its rotation."""

    def __init__(self, sequence: Any, durations: np.ndarray, extensions: Extensions) -> None:
        self.waveforms, self.rotations = sequence.get_gradients(), extensions.rotations
        self.integrals = [None if waveform is None else waveform.antiderivative() for waveform in self.waveforms]
        self.edges = np.r_[0, durations.cumsum()]
        self.plain = self._values(self.integrals, self.edges)
        self.turned = np.r_[
            np.zeros((1, 3)), np.einsum("bij,bj->bi", self.rotations, np.diff(self.plain, axis=0)).cumsum(0)
        ]

    def area(self, times: np.ndarray) -> np.ndarray:
        """The integral up to each time, `(times, 3)` in cycles/m."""
        blocks = (np.searchsorted(self.edges, times, "right") - 1).clip(0, len(self.rotations) - 1)
        within = self._values(self.integrals, times) - self.plain[blocks]
        return self.turned[blocks] + np.einsum("bij,bj->bi", self.rotations[blocks], within)

    def places(self, times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Where pulses at these times and frequencies (Hz) excite, in m along their gradient; 0 without one."""
        vectors = self._values(self.waveforms, times)
        strength = np.take_along_axis(vectors, np.abs(vectors).argmax(1)[:, None], 1)[:, 0]
        strength = np.sign(strength) * np.linalg.norm(vectors, axis=1)
        return (frequencies / np.where(np.abs(strength) > 1, strength, np.inf)).round(5)

    @staticmethod
    def _values(functions: list[Any], times: np.ndarray) -> np.ndarray:
        return np.column_stack([0 * times if f is None else f(times.clip(f.x[0], f.x[-1])) for f in functions[:3]])


class _FiniteText(io.StringIO):
    """Text that objects to being read past its end again and again."""

    overruns = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self.overruns += not line
        if self.overruns > 100:
            raise EOFError("it ends in the middle of a section")
        return line


def _open(path: Path, content: str) -> Any:
    """Step round three faults of pypulseq 1.5.0: it fails on the shapes of 1.3 files, which it holds as lists,
    and on the oversampled gradients of 1.5 files when it merges duplicates; and it never returns from a cut file."""
    sequence, spec = import_extra("pypulseq").Sequence(), importlib.util.find_spec("pypulseq.Sequence.read_seq")
    assert spec is not None and spec.loader is not None
    # A copy of its parser that is ours alone, so that nothing changes for any other user of pypulseq.
    parser: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    decompress = parser.decompress_shape

    def from_list(shape: Any, **options: Any) -> Any:
        shape.data = np.asarray(shape.data)
        return decompress(shape, **options)

    parser.decompress_shape, parser.open = from_list, lambda *_, **__: _FiniteText(content)
    parser.read(sequence, path=str(path), remove_duplicates=False)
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
