"""Write a trajectory as a Pulseq sequence."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mrdyn.checks import InputError, public, require_positive
from mrdyn.io.pulseq.reader import import_extra
from mrdyn.sampling.gradients import GYROMAGNETIC_RATIO
from mrdyn.sampling.trajectory import Trajectory, require_shared
from mrdyn.storage import atomic

_RASTER = 1e-5  # s; the time step of gradients and blocks
_PULSE_DURATION = 2e-4  # s; the length of the block pulse that excites
_RF_DEAD_TIME = 1e-4  # s; the wait that the hardware needs before a pulse
_RINGDOWN_TIME = 3e-5  # s; the wait that it needs after a pulse
_ADC_DEAD_TIME = 1e-5  # s; the wait that it needs before sampling
_SPOILER_AREA = 1000  # cycles/m, along z
_RF_SPOILING_INCREMENT = 117  # degrees by which the phase step between pulses grows with each repetition
_RAMP_SLEW_SHARE = 0.9  # share of the slew-rate limit that the ramps around the readout may use
_FEWEST_SAMPLES = 8  # a shot with fewer samples is refused
_START_TOLERANCE = 1e-3  # cycles/m; how far from k = 0 the first sample may lie without a prephaser
_SAMPLE_MULTIPLE = 4  # Siemens scanners record only multiples of this many samples
_DWELL_TOLERANCE = 2e-8  # s; how far a step between samples may differ from the dwell time


class _Shot(NamedTuple):
    """The gradients of one readout.

    Attributes:
        waveform: `(steps, dims)` in Hz/m on the raster, from zero to zero.
        lead: from its start to the first sample, in s.
        prephaser: the area that must come before it, `(dims,)` in cycles/m.
        samples: how many are recorded.
        start: the wanted time of the first sample, in s after the pulse's centre.
    """

    waveform: np.ndarray
    lead: float
    prephaser: np.ndarray
    samples: int
    start: float


@public
def write_pulseq(
    path: str | Path,
    trajectory: Trajectory,
    *,
    repetition_time: float = 0.05,
    repetitions: int = 1,
    flip_angle: float = 15.0,
    fov: float = 0.24,
    max_gradient: float = 0.04,
    max_slew: float = 180.0,
) -> None:
    """Write, for each shot of each frame, a non-selective pulse, any prephaser, the readout and a spoiler.

    A readout starts at its first time after the pulse's centre, or as soon as the hardware allows. It records up to
    three samples beyond its last, since scanners need a multiple of four. The file has passed pypulseq's timing check;
    nerve stimulation and resonances are for the scanner to check.

    Args:
        path: the .seq file.
        trajectory: evenly sampled shots, such as `spiral` and `yarn_ball` give. A shot starts where the time goes back.
        repetition_time: between shots, in s.
        repetitions: frames.
        flip_angle: in degrees.
        fov: written to the file's definitions, in m.
        max_gradient: in T/m.
        max_slew: in T/m/s; the default admits `spiral` and `yarn_ball` with theirs.
    """
    require_positive(repetition_time=repetition_time, repetitions=repetitions, flip_angle=flip_angle)
    require_shared(trajectory, "write_pulseq")
    pulseq = import_extra("pypulseq")
    system = pulseq.Opts(
        max_grad=max_gradient * GYROMAGNETIC_RATIO,
        max_slew=max_slew * GYROMAGNETIC_RATIO,
        rf_dead_time=_RF_DEAD_TIME,
        rf_ringdown_time=_RINGDOWN_TIME,
        adc_dead_time=_ADC_DEAD_TIME,
    )
    parts, dwell = _split_into_shots(trajectory)
    shots = [_shot(k, start, dwell, system.max_slew) for k, start in parts]
    _require_limits(shots, max_gradient, max_slew)
    pulse = pulseq.make_block_pulse(
        math.radians(flip_angle), duration=_PULSE_DURATION, delay=_RF_DEAD_TIME, system=system, use="excitation"
    )
    blocks, delays = zip(*(_blocks(pulseq, system, shot, pulse, dwell, repetition_time) for shot in shots))
    # A readout from the centre is late by the pulse's own length at most. A prephaser may move the echo by far more.
    if any(shot.prephaser.any() for shot in shots) and max(delays) > _RASTER:
        warnings.warn(
            f"The pulse and the prephaser delay the readout, and its echo, by {1e3 * max(delays):.2f} ms; "
            "design the trajectory with an echo time that much later.",
            stacklevel=3,
        )

    sequence = pulseq.Sequence(system)
    for excitation in range(repetitions * len(shots)):
        frame, number = divmod(excitation, len(shots))
        *before, readout, spoiler = blocks[number]
        phase = _RF_SPOILING_INCREMENT * excitation * (excitation + 1) / 2 % 360
        pulse.phase_offset = readout[-1].phase_offset = math.radians(phase)
        labels = [pulseq.make_label("LIN", "SET", number), pulseq.make_label("REP", "SET", frame)]
        for events in (*before, readout + (labels if len(shots) > 1 else []), spoiler):
            sequence.add_block(*events)
    sequence.set_definition("FOV", [fov] * 3)
    is_sound, problems = sequence.check_timing()
    if not is_sound:
        raise InputError(f"The sequence fails Pulseq's timing check ({problems[0]}); use a dwell time of whole 2 µs.")
    with atomic(Path(path).with_suffix(".seq")) as partial:
        sequence.write(str(partial))


def _split_into_shots(trajectory: Trajectory) -> tuple[list[tuple[np.ndarray, float]], float]:
    """Return each shot's k in cycles/m with the time of its first sample, and the dwell time, both in s."""
    k = trajectory.k.detach().cpu().double().numpy()
    times = trajectory.times.detach().cpu().double().numpy()
    steps = np.diff(times)
    starts = np.flatnonzero(steps <= 0) + 1
    shots = list(zip(np.split(k, starts), times[[0, *starts]].tolist()))
    if min(len(shot) for shot, _ in shots) < _FEWEST_SAMPLES:
        raise InputError(
            f"A shot has fewer than {_FEWEST_SAMPLES} samples; give times in s that rise within each shot."
        )
    steps = steps[steps > 0]
    dwell = round(float(steps.mean()), 7)
    if not np.allclose(steps, dwell, atol=_DWELL_TOLERANCE):
        raise InputError(
            f"The samples are {1e6 * steps.min():.4g} to {1e6 * steps.max():.4g} µs apart; give evenly sampled shots, "
            "each with one echo."
        )
    return shots, dwell


def _shot(k: np.ndarray, start: float, dwell: float, max_slew: float) -> _Shot:
    """Return the gradients that follow `k`, in cycles/m. `dwell` is in s, and `max_slew` in Hz/m/s."""

    def ramp_down(gradient: np.ndarray) -> np.ndarray:
        steps = math.ceil(np.linalg.norm(gradient) / (_RAMP_SLEW_SHARE * max_slew * _RASTER)) + 2
        return gradient * np.linspace(1, 0, steps)[:, None]

    clock = np.arange(len(k)) * dwell
    edges = np.arange(math.ceil(clock[-1] / _RASTER - 1e-6) + 1) * _RASTER
    gradients = np.diff(CubicSpline(clock, k)(edges), axis=0) / _RASTER
    # Samples lie at the centres of their dwell times, so the ADC needs half of one before the first, and its dead time.
    before = np.zeros((math.ceil((_ADC_DEAD_TIME + dwell / 2) / _RASTER), k.shape[1]))
    starts_from_rest = np.abs(k[0]).max() <= _START_TOLERANCE and np.abs(gradients[0]).max() <= max_slew * _RASTER / 2
    if not starts_from_rest:
        before = np.concatenate([before, ramp_down(gradients[0])[::-1]])
    prephaser = (k[0] - before.sum(0) * _RASTER) * (not starts_from_rest)
    samples = math.ceil(len(k) / _SAMPLE_MULTIPLE) * _SAMPLE_MULTIPLE
    after = np.zeros((math.ceil(((samples - len(k) + 1) * dwell + _ADC_DEAD_TIME) / _RASTER), k.shape[1]))
    waveform = np.concatenate([before, gradients, ramp_down(gradients[-1]), after])
    return _Shot(waveform, len(before) * _RASTER, prephaser, samples, start)


def _require_limits(shots: list[_Shot], max_gradient: float, max_slew: float) -> None:
    """Refuse gradients beyond the limits on any axis, which are in T/m and T/m/s."""
    gradient = max(np.abs(shot.waveform).max() for shot in shots) / GYROMAGNETIC_RATIO
    slew = max(np.abs(np.diff(shot.waveform, axis=0)).max() for shot in shots) / _RASTER / GYROMAGNETIC_RATIO
    if gradient > max_gradient or slew > max_slew:
        raise InputError(
            f"The trajectory needs {gradient:.4g} T/m and {slew:.4g} T/m/s, and exceeds the limits of "
            f"max_gradient={max_gradient:g} T/m and max_slew={max_slew:g} T/m/s; pass those it was designed for."
        )


def _blocks(
    pulseq: Any, system: Any, shot: _Shot, pulse: Any, dwell: float, repetition_time: float
) -> tuple[list[list[Any]], float]:
    """Return the events of each block of a shot, and how much later than wanted its readout starts, in s.

    The last two blocks are the readout, which ends with its ADC event, and the spoiler.
    """
    prephasers = [
        pulseq.make_trapezoid(axis, area=area, system=system)
        for axis, area in zip("xyz", shot.prephaser)
        if abs(area) > _START_TOLERANCE
    ]
    readout = [
        pulseq.make_arbitrary_grad(axis, values, first=0, last=0, system=system)
        for axis, values in zip("xyz", shot.waveform.T)
    ]
    readout.append(pulseq.make_adc(shot.samples, dwell=dwell, delay=round(shot.lead - dwell / 2, 6), system=system))
    spoiler = pulseq.make_trapezoid("z", area=_SPOILER_AREA, system=system)

    prephasing = pulseq.calc_duration(*prephasers) if prephasers else 0.0
    spare = round((shot.start - _PULSE_DURATION / 2 - _RINGDOWN_TIME - prephasing - shot.lead) / _RASTER) * _RASTER
    excitation = pulseq.calc_duration(pulse) + max(0, spare)
    used = excitation + prephasing + len(shot.waveform) * _RASTER + pulseq.calc_duration(spoiler)
    rest = round((repetition_time - used) / _RASTER) * _RASTER
    if rest < 0:
        raise InputError(f"A shot needs {used:.4f} s, and repetition_time is {repetition_time:g} s; raise it.")
    blocks = [
        [pulse, pulseq.make_delay(excitation)],
        prephasers,
        readout,
        [spoiler, pulseq.make_delay(pulseq.calc_duration(spoiler) + rest)],
    ]
    return [events for events in blocks if events], max(0, -spare)
