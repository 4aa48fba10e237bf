"""Write a trajectory as a Pulseq sequence."""

import math
from pathlib import Path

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
_RAMP_SLEW_SHARE = 0.9  # share of the slew-rate limit that the ramp after the readout may use
_FEWEST_SAMPLES = 8  # a shot with fewer samples is refused
_START_TOLERANCE = 1e-3  # cycles/m; how far from k = 0 the first sample may lie
_DWELL_TOLERANCE = 2e-8  # s; how far a step between samples may differ from the dwell time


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
    """Write a non-selective pulse, one shot from the centre of k-space outwards, and a spoiler.

    The readout starts at `trajectory.times[0]` after the pulse's centre, or as soon as the hardware allows.
    The file has passed pypulseq's timing check; nerve stimulation and resonances are for the scanner to check.

    Args:
        path: the .seq file.
        trajectory: one evenly sampled shot that starts from rest at k = 0, such as `yarn_ball()`.
        repetition_time: in s.
        repetitions: frames.
        flip_angle: in degrees.
        fov: written to the file's definitions, in m.
        max_gradient: in T/m.
        max_slew: in T/m/s; the default admits `spiral` and `yarn_ball` with theirs.
    """
    require_positive(repetition_time=repetition_time, repetitions=repetitions, flip_angle=flip_angle)
    require_shared(trajectory, "write_pulseq")
    pulseq = import_extra("pypulseq")
    k = trajectory.k.detach().cpu().double().numpy()
    times = trajectory.times.detach().cpu().double().numpy()
    dwell = round(float(times[-1] - times[0]) / max(1, len(times) - 1), 7)
    if (
        len(k) < _FEWEST_SAMPLES
        or np.abs(k[0]).max() > _START_TOLERANCE
        or not np.allclose(np.diff(times), dwell, atol=_DWELL_TOLERANCE)
    ):
        raise InputError("Only one evenly sampled shot that starts at k = 0 can be exported; give such a trajectory.")
    system = pulseq.Opts(
        max_grad=max_gradient * GYROMAGNETIC_RATIO,
        max_slew=max_slew * GYROMAGNETIC_RATIO,
        rf_dead_time=_RF_DEAD_TIME,
        rf_ringdown_time=_RINGDOWN_TIME,
        adc_dead_time=_ADC_DEAD_TIME,
    )
    # The gradients stay at zero for `lead`, whole raster steps that cover the ADC's dead time and half a dwell time,
    # since samples lie at the centres of their dwell times.
    lead = _RASTER * math.ceil((_ADC_DEAD_TIME + dwell / 2) / _RASTER)
    waveform = _waveform(k, dwell, lead, system.max_slew)
    try:
        gradients = [
            pulseq.make_arbitrary_grad(axis, values, first=0, last=0, system=system)
            for axis, values in zip("xyz", waveform.T)
        ]
    except ValueError as error:
        raise InputError(f"The trajectory exceeds the limits ({error}); pass those it was designed for.") from error
    pulse = pulseq.make_block_pulse(
        math.radians(flip_angle), duration=_PULSE_DURATION, delay=_RF_DEAD_TIME, system=system, use="excitation"
    )
    adc = pulseq.make_adc(len(k) // 4 * 4, dwell=dwell, delay=round(lead - dwell / 2, 6), system=system)
    spoiler = pulseq.make_trapezoid("z", area=_SPOILER_AREA, system=system)
    wait = max(0, round((times[0] - _PULSE_DURATION / 2 - _RINGDOWN_TIME - lead) / _RASTER)) * _RASTER
    used = pulseq.calc_duration(pulse) + wait + len(waveform) * _RASTER + pulseq.calc_duration(spoiler)
    rest = round((repetition_time - used) / _RASTER) * _RASTER
    if rest < 0:
        raise InputError(f"The shot needs {used:.4f} s; raise repetition_time.")

    sequence = pulseq.Sequence(system)
    for repetition in range(repetitions):
        phase = _RF_SPOILING_INCREMENT * repetition * (repetition + 1) / 2 % 360
        pulse.phase_offset = adc.phase_offset = math.radians(phase)
        sequence.add_block(pulse, pulseq.make_delay(pulseq.calc_duration(pulse) + wait))
        sequence.add_block(*gradients, adc)
        sequence.add_block(spoiler, pulseq.make_delay(pulseq.calc_duration(spoiler) + rest))
    sequence.set_definition("FOV", [fov] * 3)
    is_sound, problems = sequence.check_timing()
    if not is_sound:
        raise InputError(f"The sequence fails Pulseq's timing check ({problems[0]}); use a dwell time of whole 2 µs.")
    with atomic(Path(path).with_suffix(".seq")) as partial:
        sequence.write(str(partial))


def _waveform(k: np.ndarray, dwell: float, lead: float, max_slew: float) -> np.ndarray:
    """Return the gradients that follow `k` after `lead` seconds at zero, and then ramp back to zero.

    They are `(steps, dims)` in Hz/m on the raster. `k` is in cycles/m, `dwell` in s and `max_slew` in Hz/m/s.
    """
    clock = np.arange(len(k)) * dwell
    edges = np.arange(-round(lead / _RASTER), math.floor(clock[-1] / _RASTER) + 1) * _RASTER
    gradients = np.diff(CubicSpline(clock, k)(edges.clip(0)), axis=0) / _RASTER
    steps = math.ceil(np.linalg.norm(gradients[-1]) / (_RAMP_SLEW_SHARE * max_slew * _RASTER)) + 2
    return np.concatenate([gradients, gradients[-1] * np.linspace(1, 0, steps)[:, None]])
