"""Pulseq's soft delays, whose lengths are entered at the scanner and are not in the sequence file."""

import dataclasses
from collections.abc import Callable

from mrdyn.checks import InputError
from mrdyn.io.pulseq.reader import SequenceReadouts
from mrdyn.io.raw.data import LONGEST_REPETITION_TIME, RawData
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.remarks import Doubt

_SAME_TIME = 2e-5  # s
_TRIAL_CHANGE = 1e-3  # s; the echo times are linear in a soft delay, so any change shows their slope


def under_soft_delays(
    sequence: SequenceReadouts, options: ReadOptions, build: Callable[[SequenceReadouts], RawData]
) -> RawData:
    """The scan that `build` makes of `sequence` with the values of `data.soft_delays`. Those that lack are asked for.

    If a single delay sets the echo time, `data.echo_times` gives its value too.
    """
    for hint, value in options.soft_delays.items():
        if hint not in sequence.soft_delays or not 0 <= value < LONGEST_REPETITION_TIME:
            raise InputError(
                f"data.soft_delays has {hint}={value}; give a time in seconds for each of the Pulseq file's soft "
                f"delays, which are: {', '.join(sequence.soft_delays) or 'none'}."
            )
        sequence = sequence.with_soft_delay(hint, value)
    before_echo = [hint for hint, stretch in sequence.soft_delays.items() if stretch.times.any()]
    if options.echo_times:
        if len(before_echo) != 1:
            raise InputError("Its timing comes from the Pulseq file; leave the times under data. unset.")
        sequence = _with_echo_time(sequence, before_echo.pop(), options.echo_times, build)

    scan = build(sequence)
    if any((times < 0).any() for times in sequence.times):
        raise InputError("With these soft delays a readout would come before its excitation; check their values.")
    if not sequence.soft_delays:
        return scan
    settings = {hint: f"+data.soft_delays.{hint}=SECONDS" for hint in sequence.soft_delays}
    doubt = Doubt(
        f"The sequence has soft delays ({', '.join(settings)}), which are set at the scanner, so its timing is not "
        f"known; add {' '.join(settings.values())}."
    )
    return dataclasses.replace(
        scan,
        repetition_time=options.repetition_time,
        slice_times=None,
        missing_timing=[settings[hint] for hint in before_echo],
        remarks=[*scan.remarks, *([doubt] if before_echo or not options.repetition_time else [])],
    )


def _with_echo_time(
    sequence: SequenceReadouts, hint: str, echo_times: list[float], build: Callable[[SequenceReadouts], RawData]
) -> SequenceReadouts:
    """`sequence` with the value of the soft delay `hint` that gives it these `echo_times`, in s."""
    default = sequence.soft_delays[hint].default
    usual, later = (build(sequence.with_soft_delay(hint, default + step)).echo_times for step in (0, _TRIAL_CHANGE))
    slopes = [(after - before) / _TRIAL_CHANGE for before, after in zip(usual, later)]
    if len(echo_times) == len(usual) and slopes[-1]:
        change = (echo_times[-1] - usual[-1]) / slopes[-1]
        if all(abs(own + change * slope - time) < _SAME_TIME for own, slope, time in zip(usual, slopes, echo_times)):
            return sequence.with_soft_delay(hint, default + change)
    raise InputError(
        f"No value of the soft delay {hint} gives the echo times {echo_times}; set +data.soft_delays.{hint}=SECONDS "
        "to what was entered at the scanner, and leave data.echo_times unset."
    )
