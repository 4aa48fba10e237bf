"""A lab's everyday sequences. Each function writes one scan of slices at some `heights`, and returns its path."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from ismrmrd import ACQ_IS_PARALLEL_CALIBRATION, ACQ_IS_PHASECORR_DATA, ACQ_IS_REVERSE

from benchmarks.scanner.recording import Recording
from benchmarks.scanner.signal import AT_REST, Scanner, State

_GRE_DWELL = 1e-5
_REFERENCE_LINES = np.arange(-12, 12)
_REFERENCE_ECHO_TIME = 0.004
_NAVIGATOR_TIME = 0.003
_SPIRAL_DWELL = 4e-6
_SHOT_TIME = 0.06


@dataclass(frozen=True)
class Epi:
    """An EPI readout with a ghost, whose `delay` is in samples and whose `phase` is in radians."""

    echo_times: Sequence[float] = (0.03,)
    acceleration: int = 2
    partial_fourier: float = 0.75
    echo_spacing: float = 5.5e-4
    delay: float = 0.3
    phase: float = 0.3
    has_navigators: bool = True
    has_reference_lines: bool = True

    def dwell(self, scanner: Scanner) -> float:
        """The time between samples."""
        return 0.85 * self.echo_spacing / scanner.matrix[0]

    def steps(self, scanner: Scanner) -> np.ndarray:
        """The lines' ky in cycles/fov."""
        ky = np.arange(scanner.matrix[1]) - scanner.matrix[1] // 2
        return ky[(ky % self.acceleration == 0) & (ky >= (0.5 - self.partial_fourier) * len(ky))]

    def train(self, scanner: Scanner, height: float, state: State, ky: np.ndarray, echo_time: float) -> np.ndarray:
        """Lines in turn forward and reversed, `(lines, coils, samples)`; the first at ky = 0 is at `echo_time`."""
        samples = np.arange(scanner.matrix[0]) - scanner.matrix[0] // 2
        starts = echo_time + (np.arange(len(ky)) - np.argmin(abs(ky))) * self.echo_spacing
        times = starts[:, None] + samples * self.dwell(scanner)
        lines = np.empty((len(ky), scanner.coils, len(samples)), np.complex64)
        for first, sign in ((0, 1), (1, -1)):
            kx = samples[::sign] - sign * self.delay
            own = scanner.lines(height, state._replace(frequency=0.0), kx, ky[first::2], times[first::2])
            lines[first::2] = own * np.exp(0.5j * sign * self.phase)
        return lines

    def turns(self, scanner: Scanner, frequency: float, ky: np.ndarray, echo_time: float) -> np.ndarray:
        """What a uniform `frequency` does to such a train, `(lines, 1, samples)`."""
        samples = np.arange(scanner.matrix[0]) - scanner.matrix[0] // 2
        starts = echo_time + (np.arange(len(ky)) - np.argmin(abs(ky))) * self.echo_spacing
        return np.exp(-2j * np.pi * frequency * (starts[:, None] + samples * self.dwell(scanner)))[:, None]


def gre(
    path: Path,
    scanner: Scanner,
    heights: Sequence[float],
    matrix: int = 64,
    echo_times: Sequence[float] = (0.00492, 0.00738),
) -> Path:
    """The vendor's dual-echo field map, on its own `matrix`."""
    own = dataclasses.replace(scanner, matrix=(matrix, matrix))
    recording, ky = Recording(path, own), np.arange(matrix) - matrix // 2
    for number, height in enumerate(heights):
        for echo, time in enumerate(echo_times):
            lines = _plain_lines(scanner, height, ky, matrix, time)
            recording.add_lines(lines, _GRE_DWELL, height, ky, (), slice=number, contrast=echo)
    return recording.finish("cartesian", echo_times, 0.4, slices=len(heights))


def epi(
    path: Path,
    scanner: Scanner,
    heights: Sequence[float],
    states: Sequence[State],
    readout: Epi = Epi(),
    *,
    bands: int = 1,
    blips: Callable[[int, np.ndarray], np.ndarray] = lambda band, lines: band * lines / 3,
    states_bands: bool = False,
    same_noise: Sequence[int] = (),
) -> Path:
    """2D EPI with a frame for each of the `states`.

    `blips` gives a band's CAIPI phase in cycles, for lines counted from the centre. The header `states_bands` or not.
    The frames in `same_noise` have just that, so that their difference has none.
    """
    recording, ky, dwell = Recording(path, scanner), readout.steps(scanner), readout.dwell(scanner)
    sets, numbers, navigators = len(heights) // bands, np.arange(len(ky)) - np.argmin(abs(ky)), np.zeros(3, int)
    for number, height in enumerate(heights if readout.has_reference_lines else ()):
        lines = _plain_lines(scanner, height, _REFERENCE_LINES, scanner.matrix[0], _REFERENCE_ECHO_TIME)
        recording.add_lines(lines, _GRE_DWELL, height, _REFERENCE_LINES, [ACQ_IS_PARALLEL_CALIBRATION], slice=number)

    @cache
    def overlaid(first: int, state: State, time: float) -> np.ndarray:
        if time == _NAVIGATOR_TIME:
            return sum(readout.train(scanner, height, state, navigators, time) for height in heights[first::sets])
        return sum(
            readout.train(scanner, height, state, ky, time) * np.exp(2j * np.pi * blips(band, numbers))[:, None, None]
            for band, height in enumerate(heights[first::sets])
        )

    trains = [(navigators, _NAVIGATOR_TIME, [ACQ_IS_PHASECORR_DATA], 0)] * readout.has_navigators
    trains += [(ky, time, [], echo) for echo, time in enumerate(readout.echo_times)]
    for frame, state in enumerate(states):
        recording.generator = np.random.default_rng(same_noise[0] if frame in same_noise else frame)
        for first in [*range(0, sets, 2), *range(1, sets, 2)]:
            for steps, time, flags, echo in trains:
                lines = overlaid(first, state._replace(frequency=0.0), time)
                lines = lines * readout.turns(scanner, state.frequency, steps, time)
                counters = {"slice": first, "repetition": frame, "contrast": echo}
                recording.add_lines(lines, dwell, heights[first], steps, [*flags, ACQ_IS_REVERSE], **counters)
    stated = f"<multiband><multiband_factor>{bands}</multiband_factor></multiband>" * states_bands
    options = {"slices": len(heights), "echo_spacing": readout.echo_spacing, "parallel_imaging": stated}
    return recording.finish("epi", readout.echo_times, 2.0, **options)


def spiral(
    path: Path,
    scanner: Scanner,
    heights: Sequence[float],
    states: Sequence[State],
    delays: Sequence[float] = (0.0, 0.0),
) -> Path:
    """Two spiral-out shots at 30 ms, whose gradients are late by `delays` along x and y."""
    recording = Recording(path, scanner)
    for frame, state in enumerate(states):
        for number, height in enumerate(heights):
            for shot in range(2):
                k, played, times = _spiral_arm(scanner.matrix[0], shot, 2, delays)
                samples = scanner.readout(height, state, played, 0.03 + times)
                recording.add(samples, _SPIRAL_DWELL, height, k=k, line=shot, slice=number, repetition=frame)
    return recording.finish("spiral", [0.03], 1.0, slices=len(heights))


def volume(
    path: Path,
    scanner: Scanner,
    heights: Sequence[float],
    states: Sequence[State],
    breathing: float,
    readout: Epi | None,
    *,
    partition_step: int = 1,
) -> Path:
    """3D EPI, or without a `readout` a stack of spirals. `breathing` is the amplitude from shot to shot in Hz.

    Of accelerated partitions, each line takes the next in turn, as in blipped CAIPI.
    """
    recording, count = Recording(path, scanner), len(heights)
    places, middle = np.arange(count) - count // 2, heights[count // 2]
    encoding = np.exp(-2j * np.pi * np.outer(places, places) / count) / np.sqrt(count)

    @cache
    def partitions(state: State, kind: str) -> np.ndarray:
        if readout is None:
            k, _, times = _spiral_arm(scanner.matrix[0], 0, 1, (0.0, 0.0))
            slices = [scanner.readout(height, state, k, 0.03 + times) for height in heights]
        elif kind == "reference":
            size = scanner.matrix[0]
            slices = [_plain_lines(scanner, z, _REFERENCE_LINES, size, _REFERENCE_ECHO_TIME) for z in heights]
        else:
            train = (np.zeros(3, int), _NAVIGATOR_TIME) if kind == "navigator" else (readout.steps(scanner), 0.03)
            slices = [readout.train(scanner, height, state, *train) for height in heights]
        return np.tensordot(encoding, slices, 1)

    for partition in range(count if readout is not None and readout.has_reference_lines else 0):
        lines, flags = partitions(AT_REST, "reference")[partition], [ACQ_IS_PARALLEL_CALIBRATION]
        recording.add_lines(lines, _GRE_DWELL, middle, _REFERENCE_LINES, flags, partition=partition)
    firsts = range(0, count, partition_step)
    for shot, (frame, first) in enumerate((frame, first) for frame in range(len(states)) for first in firsts):
        state = states[frame]._replace(frequency=0.0)
        frequency = states[frame].frequency + breathing * np.sin(2 * np.pi * shot * _SHOT_TIME / 3.7)
        if readout is None:
            k, _, times = _spiral_arm(scanner.matrix[0], 0, 1, (0.0, 0.0))
            samples = partitions(state, "image")[first] * np.exp(-2j * np.pi * frequency * (0.03 + times))
            recording.add(samples, _SPIRAL_DWELL, middle, k=k, partition=first, repetition=frame)
            continue
        dwell, ky, flags = readout.dwell(scanner), np.zeros(3, int), [ACQ_IS_PHASECORR_DATA, ACQ_IS_REVERSE]
        if readout.has_navigators:
            lines = partitions(state, "navigator")[count // 2] * readout.turns(scanner, frequency, ky, _NAVIGATOR_TIME)
            recording.add_lines(lines, dwell, middle, ky, flags, partition=first, repetition=frame)
        ky = readout.steps(scanner)
        for place, (step, turns) in enumerate(zip(ky, readout.turns(scanner, frequency, ky, 0.03))):
            own = first + place % partition_step
            counters = {"line": step + scanner.matrix[1] // 2, "partition": own, "repetition": frame}
            flags = [ACQ_IS_REVERSE] * (place % 2)
            recording.add(partitions(state, "image")[own, place] * turns, dwell, middle, flags, **counters)
    kind, spacing = ("spiral", 0.0) if readout is None else ("epi", readout.echo_spacing)
    options = {"thickness": heights[1] - heights[0], "partitions": count, "echo_spacing": spacing}
    return recording.finish(kind, [0.03], _SHOT_TIME, **options)


def _plain_lines(scanner: Scanner, height: float, ky: np.ndarray, samples: int, echo_time: float) -> np.ndarray:
    """Lines that each have their own excitation."""
    kx = np.arange(samples) - samples // 2
    return scanner.lines(height, AT_REST, kx, ky, np.tile(echo_time + kx * _GRE_DWELL, (len(ky), 1)))


def _spiral_arm(size: int, shot: int, shots: int, delays: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An Archimedean spiral that starts from rest: its nominal k and the k played, in cycles/fov, and its times."""
    times = np.arange(round(0.85 * size**2 / shots)) * _SPIRAL_DWELL

    def at(times: np.ndarray) -> np.ndarray:
        progress = times.clip(0) / (0.85 * size**2 / shots * _SPIRAL_DWELL)
        radius = size / 2 * np.sqrt(1.02) * progress / np.sqrt(progress + 0.02) * np.tanh(progress / 0.004)
        return radius * np.exp(2j * np.pi * (radius + shot) / shots)

    return np.c_[at(times).real, at(times).imag], np.c_[at(times - delays[0]).real, at(times - delays[1]).imag], times
