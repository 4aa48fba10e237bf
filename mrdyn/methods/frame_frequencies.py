"""The stage that finds each frame's overall off-resonance since the reference scan (`prior`), from raw data.

It runs once for the whole series, on a few slices, so its result does not depend on the blocks or on resuming.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.first_frame import strong_slices
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.frequency import (
    at_echo,
    frequency_despite_shift,
    navigator_frequencies,
    nearest_frequency,
    off_resonance,
    readout_frequency,
    spread_over_frames,
    unwrap_in_time,
)
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.io.raw.data import RawData
from mrdyn.methods.imaging import Imaging, SliceSolver, reference_image
from mrdyn.physics.devices import in_groups
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.trajectory import first_of, of_frames, readout_duration
from mrdyn.solvers.regularization import Regularization
from mrdyn.workflow.bad_frames import in_ranges
from mrdyn.workflow.raw_series import CalibratedSlice, RawSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step

_MOST_SLICES = 3
_FRAMES_PER_READ = 8
_BEST_FRAMES = 3  # whose median compares the series with the reference
_SHORTEST_READOUT = 0.004  # s; over less, a frequency leaves no slope that can be measured
# If the phase at the echo time disagrees with a rough frequency by more than that one's error, the receiver's phase
# has changed. A spiral's error, in cycles over the readout, grows as motion of up to 8 mm and 8° lowers its match.
_ROUGH_ERROR = 0.06
_ERROR_OF_MISMATCH = 0.5
_NAVIGATOR_ERROR = 5.0  # Hz
_TRUSTED_MATCH = 0.75  # above this, the readout of a frame has erred by less than 10 Hz
_LEAST_MATCH = 0.6  # below this, it may err by whole cycles at the echo time
_FAKED_BY_MOTION = 50.0  # Hz; a movement of 6 mm and 6° has made a readout err by this much
_WORTH_A_NOTE = 0.3  # cycles at the echo time; breathing and motion alone stay below this
_CLEARLY_BETTER = 0.9  # the ratio of two residuals at which the coils have told two frequencies apart
_COIL_TEST = Regularization(weight=0.002, tolerance=2e-3, max_iterations=20)


@dataclass(frozen=True)
class Frequencies:
    """The overall off-resonance of a series.

    Attributes:
        values: of each frame since the reference, `(frames,)` in Hz. A frame without a phase has the one before's.
        receiver_phase: of the series less that of the reference, in radians; 0 unless it clearly differs.
        is_unsure: `(frames,)`, whether the step to a frame could as well have been one the other way.
        is_start_known: whether the data show the first frame's whole cycles, and not only its phase.
        is_receiver_known: whether they can tell the receiver's phase from a frequency.
        strength: the size of the strongest slice's product with its reference, against which a weak slice is judged.
    """

    values: Tensor
    receiver_phase: Tensor
    is_unsure: Tensor
    is_start_known: Tensor
    is_receiver_known: Tensor
    strength: Tensor


def has_long_readout(scan: RawData) -> bool:
    """Whether a change of frequency blurs or shifts this scan's images enough to be measured."""
    return not scan.missing_timing and readout_duration(scan.trajectories[0]) >= _SHORTEST_READOUT


def readout_shows_frequency(scan: RawData) -> bool:
    """Whether a frequency can be told from a movement, as on a spiral. On Cartesian lines both are a shift."""
    return has_long_readout(scan) and not is_cartesian(scan.geometry.grid, scan.trajectories[0].k)


def strongest_slices(series: RawSeries, results: Results, most: int) -> list[int]:
    """The `strong_slices` among those that have not failed."""
    signal = [-1.0] * results.slices
    for index in results.good_slices():
        calibration = results.load(CalibratedSlice, index).calibration
        signal[index] = float((calibration.magnitude * calibration.mask).double().sum())
    return strong_slices(signal, series.scan.slice_sets, most)


class ReferenceSignal:
    """The first echo that the reference predicts for one slice of the series, with which frames are compared."""

    def __init__(self, solver: SliceSolver, image: Tensor | None = None) -> None:
        """`image` is the reference's, if it has been reconstructed already."""
        raw, series = solver.raw, solver.raw.series
        self.raw = raw
        self.kspace = self.image = None
        own, other = series.scan.trajectories[0], series.reference.scan.trajectories[0]
        is_same_shape = own.k.shape == other.k.shape and own.k.ndim == 2 and own.times.shape == other.times.shape
        if (
            is_same_shape
            and torch.allclose(own.k, other.k.to(own.k))
            and torch.allclose(own.times, other.times.to(own.times))
        ):
            self.kspace = raw.reference_echoes()[1][0]
        else:
            later = series.scan.echo_times[0] - series.reference.scan.echo_times[0]
            image = reference_image(solver).image if image is None else image
            self.image = image * torch.exp(-2j * math.pi * later * raw.calibration.static_map)

    def products(self, frames: Sequence[int], kspace: Tensor) -> Tensor:
        """The `kspace` of `frames` times the conjugate of the prediction, summed over the coils: `(frames, samples)`.

        They are in units of the slice's intensity scale.
        """
        predicted, calibration = self.kspace, self.raw.calibration
        if predicted is None:
            operator = self.raw.operator(self.raw.readouts(frames)[0], field_map=calibration.static_map)
            predicted = operator(self.image)
        scale = calibration.intensity_scale.detach()
        return torch.linalg.vecdot((predicted / scale).to(kspace.dtype), kspace, dim=-2) / scale


@torch.no_grad()
def find_frequencies(imaging: Imaging, step: Step) -> Frequencies:
    """Compare every frame of a few strong slices with the reference."""
    series, quality = imaging.series, step.earlier(FrameQuality)
    scan, echo_time = series.scan, max(series.scan.echo_times[0], 1e-4)
    frames = quality.has_phase.nonzero().flatten().tolist()
    indices = strongest_slices(series, step.results, _MOST_SLICES)
    solvers = [SliceSolver.of(imaging, step.on_slice(index)) for index in indices]
    signals = [ReferenceSignal(solver) for solver in solvers]

    slope, match, by_slice = _compared_with_reference(signals, frames)
    is_spiral = readout_shows_frequency(scan)
    if is_spiral:
        hints: Tensor | None = torch.where(match > _TRUSTED_MATCH, slope, torch.nan)
    else:
        hints = navigator_frequencies(scan, indices, frames)
    rough = slope if is_spiral else _since_reference(series, solvers[0], indices, hints)
    unwrapped = unwrap_in_time(by_slice.sum(0), echo_time, frames, hints)
    values, receiver_phase, is_start_known = unwrapped.frequencies, 0.0, True
    if series.is_own_reference:
        own = int(solvers[0].raw.calibration.frame)
        values = values - values[frames.index(own)]
    elif rough is not None:
        # The frames in which the head lies closest to where it lay in the reference say the most.
        best = match.topk(min(_BEST_FRAMES, len(frames))).indices
        missing, best_match = float((rough - values)[best].median()), float(match[best].median())
        error = (
            (_ROUGH_ERROR + _ERROR_OF_MISMATCH * (1 - best_match)) / readout_duration(scan.trajectories[0])
            if is_spiral
            else _NAVIGATOR_ERROR
        )
        whole_cycles = round(missing * echo_time) / echo_time
        if abs(missing - whole_cycles) > error:
            receiver_phase = math.tau * (missing - whole_cycles) * echo_time
        is_start_known = not is_spiral or best_match > _LEAST_MATCH or not (whole_cycles or receiver_phase)
        # The poor match shows that the head has moved far. That alone explains a small offset, so none is applied.
        if not is_start_known and abs(missing) < _FAKED_BY_MOTION:
            whole_cycles = receiver_phase = 0.0
        values = values + (missing if receiver_phase else whole_cycles)
    elif has_long_readout(scan):
        cycles, is_start_known = _cycles_from_coils(solvers, frames[0], float(values[0]), float(slope[0]), echo_time)
        values = values + cycles / echo_time

    values, is_unsure = spread_over_frames(unwrapped._replace(frequencies=values), frames, scan.frames)
    return Frequencies(
        values=values,
        receiver_phase=values.new_tensor(receiver_phase),
        is_unsure=is_unsure,
        is_start_known=is_unsure.new_tensor(is_start_known),
        is_receiver_known=is_unsure.new_tensor(series.is_own_reference or rough is not None),
        strength=by_slice.abs().median(1).values.max(),
    )


def _compared_with_reference(signals: Sequence[ReferenceSignal], frames: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The `Slope` of each frame's readout, `(frames,)` twice, and its phasor at the echo time, `(slices, frames)`."""
    raw, slopes, phasors = signals[0].raw, [], []
    scan = raw.series.scan
    is_spiral = readout_shows_frequency(scan)
    for some in in_groups(frames, _FRAMES_PER_READ):
        products = torch.stack([signal.products(some, signal.raw.kspace(some)[:, 0]) for signal in signals])
        readouts, total = raw.readouts(some)[0], products.sum(0)
        if is_spiral:
            own = [of_frames(readouts, place) for place in range(len(some))]
            found = torch.stack(
                [torch.stack(frequency_despite_shift(row, part.times, part.k)) for row, part in zip(total, own)], 1
            )
        else:
            found = torch.stack(readout_frequency(total, readouts.times)) * has_long_readout(scan)
        slopes.append(found)
        phasors.append(at_echo(products, readouts.times, found[0]))
    slope, match = torch.cat(slopes, 1).double().cpu()
    return slope, match, torch.cat(phasors, 1).cpu().to(torch.complex128)


def slice_frequencies(signal: ReferenceSignal, step: Step, kspace: Tensor) -> Tensor:
    """One frequency for each frame of a slice, `(frames,)` in Hz, since slices are acquired at different times.

    It is the phase at the centre of k-space (DORK; Pfeuffer et al., MRM 47, 2002), in the whole cycles of the volume.
    A slice with little signal, and a frame without a phase, keep the volume's frequency.
    """
    found, frames = step.earlier(Frequencies), slice(step.frames.start, step.frames.stop)
    echo_time, of_volume = signal.raw.series.scan.echo_times[0], found.values[frames]
    phasors = at_echo(signal.products(step.frames, kspace), signal.raw.readouts(step.frames)[0].times, of_volume)
    left = phasors * torch.exp(1j * (math.tau * echo_time * of_volume - found.receiver_phase))
    # A slice of air is scaled by its noise, so its phasors are not small.
    is_measured = step.earlier(FrameQuality).has_phase[frames] & signal.raw.calibration.mask.any()
    left = left * is_measured + 0.02 * found.strength + 1e-300
    return (of_volume + nearest_frequency(left, echo_time, 0.0)).to(kspace.real.dtype)


def frequency_remarks(found: Frequencies, echo_time: float, quality: FrameQuality, correction: float = 0.0) -> Remarks:
    """Report the offset, the drift and the receiver's phase, and what the data could not decide.

    `correction`, in Hz, is what a later and finer measurement has added to every frequency.
    """
    values = found.values[quality.good_frames].cpu() + correction
    start, cycle = float(values[0]), 1 / max(echo_time, 1e-4)
    degrees = math.degrees(float(found.receiver_phase) + math.tau * correction / cycle)
    degrees = round((degrees + 180) % 360 - 180, 1)
    remarks = Remarks(
        facts={"Frequency": f"{start:+.1f} Hz at first, and from {values.min():+.1f} to {values.max():+.1f} Hz"},
        sidecar={"FrequencyOffset": round(start, 2), "ReceiverPhaseOffset": math.radians(degrees) or None},
    )
    is_retuned = abs(start) > _WORTH_A_NOTE * cycle
    if is_retuned:
        remarks.notes.append(
            f"The scanner's frequency differs from the reference's by {start:+.1f} Hz; that is corrected."
        )
    if degrees:
        remarks.notes.append(
            f"The receiver's phase differs from the reference's by {degrees:+.0f}°; that is corrected."
        )
    if not found.is_start_known:
        remarks.warnings.append(
            "The series is shifted or blurred against its reference. One echo cannot decide whether the "
            f"scanner was re-tuned or the head moved, so every map may be off by a multiple of {cycle:.0f} Hz; "
            "acquire the reference just before the series."
        )
    elif is_retuned and not found.is_receiver_known:
        remarks.warnings.append(
            f"The frequency differs from the reference's by {start:+.1f} Hz, if the receiver's phase is unchanged. One "
            f"echo on Cartesian lines cannot decide that, so every map may be off by up to {cycle / 2:.0f} Hz; "
            "acquire navigators in both scans, or the reference just before the series."
        )
    return remarks + unsure_steps(found.is_unsure, echo_time)


def unsure_steps(is_unsure: Tensor, echo_time: float) -> Remarks:
    """Warn of the frames at which the frequency jumped by nearly half a cycle."""
    if not is_unsure.any():
        return Remarks()
    warning = (
        f"The frequency jumps by nearly half a cycle at frame(s) {in_ranges(is_unsure.nonzero().flatten().tolist())}. "
        f"One echo cannot decide which way, so later maps may be off by {1 / echo_time:.0f} Hz; look at field_mean "
        "in the confounds, and split the series there if the scanner was re-tuned."
    )
    return Remarks(warnings=[warning])


def _since_reference(
    series: RawSeries, solver: SliceSolver, indices: Sequence[int], own: Tensor | None
) -> Tensor | None:
    """The series' `own` frequencies from navigators, less the reference's; None unless both scans have navigators."""
    frame = int(solver.raw.calibration.frame)
    of_reference = None if own is None else navigator_frequencies(series.reference.scan, indices, [frame])
    return None if own is None or of_reference is None else own - of_reference


def _cycles_from_coils(
    solvers: Sequence[SliceSolver], frame: int, smallest: float, slope: float, echo_time: float
) -> tuple[int, bool]:
    """The whole cycles to add to the `smallest` frequency that an EPI frame's phase allows, and whether that is sure.

    The frame is shifted against the reference as if by the frequency `slope`. A frequency shifts the coils' shading
    with the head, and a movement does not. So with the right frequency taken out, the coil maps fit the data best.
    """
    by_shift = round((slope - smallest) * echo_time)
    if by_shift == 0:
        return 0, True
    candidates = sorted({0, by_shift - 1, by_shift, by_shift + 1})
    frequencies = smallest + torch.tensor(candidates, device="cpu").to(solvers[0].raw.series.device) / echo_time
    residuals = 0 * frequencies
    for solver in solvers:
        raw, readout = solver.raw, first_of(solver.raw.readouts([frame])[0])
        kspace = raw.kspace([frame])[:, 0] / raw.calibration.intensity_scale
        kspace = kspace * off_resonance(-frequencies, readout.times)[:, None].to(kspace.dtype)
        # Without the support, a head that has moved leaves no residual.
        operator = raw.operator(readout, field_map=raw.calibration.static_map, mask=None)
        residuals = residuals + squared_magnitude(operator(_COIL_TEST.solve(operator, kspace).value) - kspace).sum(
            (1, 2)
        )
    best, second = residuals.argsort()[:2].tolist()
    if len(solvers[0].raw.calibration.coil_maps) > 1 and residuals[best] < _CLEARLY_BETTER * residuals[second]:
        return candidates[best], True
    # A shift of two cycles is some 9 mm, which a head seldom moves.
    return (by_shift if abs(by_shift) > 1 else 0), False
