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

_RASTER = 1e-5  # s, of gradients and blocks
_PULSE, _RF_DEAD_TIME, _RINGDOWN, _ADC_DEAD_TIME = 2e-4, 1e-4, 3e-5, 1e-5  # s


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
    k, times = trajectory.k.detach().cpu().double().numpy(), trajectory.times.detach().cpu().double().numpy()
    dwell = round(float(times[-1] - times[0]) / max(1, len(times) - 1), 7)
    if len(k) < 8 or np.abs(k[0]).max() > 1e-3 or not np.allclose(np.diff(times), dwell, atol=2e-8):
        raise InputError("Only one evenly sampled shot that starts at k = 0 can be exported; give such a trajectory.")
    system = pulseq.Opts(
        max_grad=max_gradient * GYROMAGNETIC_RATIO,
        max_slew=max_slew * GYROMAGNETIC_RATIO,
        rf_dead_time=_RF_DEAD_TIME,
        rf_ringdown_time=_RINGDOWN,
        adc_dead_time=_ADC_DEAD_TIME,
    )
    # One step of rest covers the ADC's dead time; its samples lie at the centres of their dwell times.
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
        math.radians(flip_angle), duration=_PULSE, delay=_RF_DEAD_TIME, system=system, use="excitation"
    )
    adc = pulseq.make_adc(len(k) // 4 * 4, dwell=dwell, delay=round(lead - dwell / 2, 6), system=system)
    spoiler = pulseq.make_trapezoid("z", area=1000, system=system)
    wait = max(0, round((times[0] - _PULSE / 2 - _RINGDOWN - lead) / _RASTER)) * _RASTER
    used = pulseq.calc_duration(pulse) + wait + len(waveform) * _RASTER + pulseq.calc_duration(spoiler)
    rest = round((repetition_time - used) / _RASTER) * _RASTER
    if rest < 0:
        raise InputError(f"The shot needs {used:.4f} s; raise repetition_time.")

    sequence = pulseq.Sequence(system)
    for repetition in range(repetitions):
        pulse.phase_offset = adc.phase_offset = math.radians(117 * repetition * (repetition + 1) / 2 % 360)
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
    """Gradients in Hz/m on the raster, `(steps, dims)`, with a ramp back to zero."""
    clock = np.arange(len(k)) * dwell
    edges = np.arange(-round(lead / _RASTER), math.floor(clock[-1] / _RASTER) + 1) * _RASTER
    gradients = np.diff(CubicSpline(clock, k)(edges.clip(0)), axis=0) / _RASTER
    steps = math.ceil(np.linalg.norm(gradients[-1]) / (0.9 * max_slew * _RASTER)) + 2
    return np.concatenate([gradients, gradients[-1] * np.linspace(1, 0, steps)[:, None]])
