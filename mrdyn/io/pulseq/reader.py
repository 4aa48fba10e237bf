"""Read the trajectory, timing and labels of each readout from a Pulseq file."""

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

_RF_COLUMN = 1  # where pypulseq's row of a block's events holds the number of its RF pulse
_ADC_COLUMN = 5  # where that row holds the number of its ADC event
_LONGEST_DURATION = 86400  # s; a sequence that lasts a day or more is refused
_LARGEST_EXCITATION_ANGLE = 135  # degrees; a pulse of a larger flip angle is taken for a refocusing pulse
_WEAKEST_SLICE_GRADIENT = 1  # Hz/m; a pulse under a gradient no stronger than this is taken to be non-selective
_MOST_READS_PAST_END = 100  # reads past the end of the text, after which the parser is taken to be stuck


class Stretch(NamedTuple):
    """How a soft delay moves the readouts, in s for each s by which its value exceeds the file's `default` (s).

    `times` and `start` have an entry for each ADC event, and `duration` is that of the whole sequence.
    """

    default: float
    times: np.ndarray
    start: np.ndarray
    duration: float


class SequenceReadouts(NamedTuple):
    """The readouts of a sequence. The first five fields have one entry for each ADC event.

    Attributes:
        k: the trajectory, `(samples, 3)` in cycles/m.
        times: the sample times, `(samples,)` in s since the last excitation.
        start: the time of that excitation, in s; NaN before the first.
        place: the position that it excites along its gradient in m, which tells slices apart.
        labels: the value of each label that the sequence uses.
        fov: the field of view in m, along three axes; empty if the file does not say.
        thickness: the slice thickness in m; 0 if the file does not say.
        duration: the total length in s of the blocks that every repetition plays.
        soft_delays: those whose values are not known yet, by their hints. The times are those of their defaults.
    """

    k: list[np.ndarray]
    times: list[np.ndarray]
    start: np.ndarray
    place: np.ndarray
    labels: dict[str, np.ndarray]
    fov: list[float]
    thickness: float
    duration: float
    soft_delays: dict[str, Stretch]

    def with_soft_delay(self, hint: str, value: float) -> "SequenceReadouts":
        """Return the readouts as they are if `value`, in s, was entered for one of the `soft_delays`."""
        stretch = self.soft_delays[hint]
        change = value - stretch.default
        return self._replace(
            times=[times + change * rate for times, rate in zip(self.times, stretch.times)],
            start=self.start + change * stretch.start,
            duration=self.duration + change * stretch.duration,
            soft_delays={name: other for name, other in self.soft_delays.items() if name != hint},
        )

    def label(self, name: str) -> np.ndarray:
        """Return a label's value for each readout, or zeros if the sequence does not use it."""
        return self.labels.get(name, np.zeros(len(self.k), int))

    def slice_spacing(self, numbers: np.ndarray) -> float:
        """Return the mean distance in m between the slices of these readouts, or the thickness of a lone slice."""
        places = np.unique(self.place[numbers])
        return float(np.diff(places).mean()) if len(places) > 1 else self.thickness

    def repeats_for(self, samples: int) -> int:
        """Return how often the scanner must have played the sequence to record so many samples."""
        counts = np.array([len(k) for k in self.k])
        per_repeat = counts[self.label("ONCE") == 0].sum()
        if not per_repeat:
            return 1
        return max(1, math.ceil((samples - counts.sum() + per_repeat) / per_repeat))

    def repeated(self, count: int) -> "SequenceReadouts":
        """Return the readouts of `count` repetitions of the sequence, which a new label, `repeat`, numbers.

        A readout whose label ONCE is 1 is played in the first repetition only, and one with 2 in the last only.
        """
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
        adc_events = np.array([events[_ADC_COLUMN] for events in sequence.block_events.values()])
        counts = [int(sequence.adc_library.data[event][0]) for event in adc_events[adc_events > 0]]
        require_within("samples in one frame, over all coils", sum(counts))
        durations = np.array(list(sequence.block_durations.values()))
        if not counts or not 0 < durations.sum() < _LONGEST_DURATION:
            raise InputError("It has no readouts or no sensible duration; give the sequence that was played.")
        if _has_spin_echo(sequence):
            raise InputError("It has refocusing pulses; the signal model is for gradient echoes only.")
        gradients = _Gradients(sequence, durations, extensions)
        excitation_times, rf_offsets = sequence.rf_times()[:2]
        excitation_times = np.asarray(excitation_times)
        sample_times = np.asarray(sequence.adc_times()[0])
        boundaries = np.cumsum(counts)[:-1]
        last_excitation = np.searchsorted(excitation_times, sample_times[[0, *boundaries]]) - 1
        start = np.where(last_excitation >= 0, excitation_times[last_excitation], np.nan)
        k = gradients.area(sample_times) - gradients.area(np.nan_to_num(start)).repeat(counts, 0)
        fov = np.ravel(sequence.definitions.get("FOV", [])).tolist()
        stated_thickness = np.ravel(sequence.definitions.get("SliceThickness", [])).tolist()
        thicknesses = stated_thickness or fov[2:] or [0]
        is_repeated = extensions.labels.get("ONCE", 0 * durations) == 0
        return SequenceReadouts(
            k=np.split(k, boundaries),
            times=np.split(sample_times - start.repeat(counts), boundaries),
            start=start,
            place=gradients.places(excitation_times, np.asarray(rf_offsets)[0])[last_excitation],
            labels={name: values[adc_events > 0] for name, values in extensions.labels.items()},
            fov=[float(length) for length in fov],
            thickness=float(thicknesses[0]),
            duration=float(durations[is_repeated].sum()),
            soft_delays=_stretches(extensions, durations, is_repeated, sample_times[[0, *boundaries]], start),
        )


def _stretches(
    extensions: Extensions, durations: np.ndarray, is_repeated: np.ndarray, first_samples: np.ndarray, start: np.ndarray
) -> dict[str, Stretch]:
    """Return the `Stretch` of each soft delay. A block with one holds no gradient, so k stays as it is."""
    stretches = {}
    for hint in dict.fromkeys(delay.hint for delay in extensions.soft_delays):
        own = [delay for delay in extensions.soft_delays if delay.hint == hint]
        rates = np.zeros(len(durations))
        rates[[delay.block for delay in own]] = [1 / delay.factor for delay in own]
        so_far = np.r_[0, rates.cumsum()]
        at_sample, at_start = (so_far[np.searchsorted(durations.cumsum(), time)] for time in (first_samples, start))
        default = (durations[own[0].block] - own[0].offset) * own[0].factor
        stretches[hint] = Stretch(default, at_sample - at_start, at_start, rates[is_repeated].sum())
    return stretches


class _Gradients:
    """The gradient waveforms of a sequence in Hz/m, with the rotation of each block."""

    def __init__(self, sequence: Any, durations: np.ndarray, extensions: Extensions) -> None:
        self.waveforms = sequence.get_gradients()
        self.rotations = extensions.rotations
        self.integrals = [None if waveform is None else waveform.antiderivative() for waveform in self.waveforms]
        self.block_edges = np.r_[0, durations.cumsum()]
        # The gradient areas up to each edge, without and with the blocks' rotations: (blocks + 1, 3) in cycles/m.
        self.unrotated_areas = self._values(self.integrals, self.block_edges)
        block_areas = np.einsum("bij,bj->bi", self.rotations, np.diff(self.unrotated_areas, axis=0))
        self.rotated_areas = np.r_[np.zeros((1, 3)), block_areas.cumsum(0)]

    def area(self, times: np.ndarray) -> np.ndarray:
        """Return the integral of the rotated gradients up to each time (s), `(times, 3)` in cycles/m."""
        blocks = (np.searchsorted(self.block_edges, times, "right") - 1).clip(0, len(self.rotations) - 1)
        within_block = self._values(self.integrals, times) - self.unrotated_areas[blocks]
        return self.rotated_areas[blocks] + np.einsum("bij,bj->bi", self.rotations[blocks], within_block)

    def places(self, times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return where pulses at these times and frequencies (Hz) excite, in m along their gradient; 0 without one."""
        vectors = self._values(self.waveforms, times)
        largest_component = np.take_along_axis(vectors, np.abs(vectors).argmax(1)[:, None], 1)[:, 0]
        strength = np.sign(largest_component) * np.linalg.norm(vectors, axis=1)
        return (frequencies / np.where(np.abs(strength) > _WEAKEST_SLICE_GRADIENT, strength, np.inf)).round(5)

    @staticmethod
    def _values(functions: list[Any], times: np.ndarray) -> np.ndarray:
        """Evaluate each axis's piecewise polynomial, `(times, 3)`. It keeps its end values, and None gives zeros."""
        return np.column_stack([0 * times if f is None else f(times.clip(f.x[0], f.x[-1])) for f in functions[:3]])


class _FiniteText(io.StringIO):
    """A text stream that raises an error when it is read past its end again and again."""

    overruns = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        if not line:
            self.overruns += 1
        if self.overruns > _MOST_READS_PAST_END:
            raise EOFError("it ends in the middle of a section")
        return line


def _open(path: Path, content: str) -> Any:
    """Parse `content` into a pypulseq `Sequence`, working around three faults of pypulseq 1.5.0.

    It fails on the shapes of 1.3 files, which it holds as lists. It fails on the oversampled gradients of 1.5 files
    when it merges duplicates. And it never returns from a truncated file.
    """
    sequence = import_extra("pypulseq").Sequence()
    spec = importlib.util.find_spec("pypulseq.Sequence.read_seq")
    assert spec is not None and spec.loader is not None
    # A private copy of the parser's module is patched, so that nothing changes for any other user of pypulseq.
    parser: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    decompress = parser.decompress_shape

    def from_list(shape: Any, **options: Any) -> Any:
        shape.data = np.asarray(shape.data)
        return decompress(shape, **options)

    parser.decompress_shape = from_list
    parser.open = lambda *_, **__: _FiniteText(content)
    parser.read(sequence, path=str(path), remove_duplicates=False)
    return sequence


def _has_spin_echo(sequence: Any) -> bool:
    """Return whether a readout follows a refocusing pulse.

    Older files do not say what a pulse is for, so the flip angle decides for any pulse not marked as refocusing.
    """
    flip_angles = {0: 0.0}  # in degrees, by the pulse's number; 0 stands for no pulse
    last_pulse = 0
    for number, events in sequence.block_events.items():
        last_pulse = events[_RF_COLUMN] or last_pulse
        if last_pulse not in flip_angles:
            pulse = sequence.get_block(number).rf
            is_marked = getattr(pulse, "use", None) == "refocusing"
            flip_angles[last_pulse] = 180.0 if is_marked else 360 * abs(np.trapezoid(pulse.signal, pulse.t))
        if events[_ADC_COLUMN] and flip_angles[last_pulse] > _LARGEST_EXCITATION_ANGLE:
            return True
    return False
