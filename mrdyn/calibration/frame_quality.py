"""Find the bad frames of a series: those before the steady state, blank and noise frames, spikes and lost coils.

Each frame is compared with the others, so a series needs three. The limits leave room for deep breathing and 5 mm of
motion at 7 T, which `benchmarks.bad_days clean` checks on measured and simulated heads.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.frame_survey import SliceSurvey, survey_images, survey_kspace
from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.records import stack_records

# What a frame can be, by the number that `FrameQuality.causes` holds.
CAUSES = ("good", "not in the steady state", "blank or only noise", "spike", "lost coil")
GOOD, UNSTEADY, NO_SIGNAL, SPIKE, LOST_COIL = range(len(CAUSES))

FEWEST_FRAMES = 3
# Limits on a power, as a share of the usual one.
_NO_SIGNAL_IN_VOLUME = 0.1
_NO_SIGNAL_IN_SLICE = 0.01
_LOST_COIL = 0.15
_SPIKE = 40.0
_CLEAR_SIGNAL = 3.0  # times the noise; a slice or coil with less at the centre of k-space cannot be seen to lose it
# Limits on the excess of a leading frame's amplitude over that of the later ones.
_FIRST_EXCESS = 0.06  # a T1 of 1.3 s leaves 0.1 at a repetition time of 3 s and a flip angle of 90°
_LATER_EXCESS = 0.01
_BY_MOTION = 0.15  # the most that a movement brightens all coils by
_BY_CHANCE = 4.0  # times the spread of the later frames
_STEADY_FRAMES = 40  # the first frames, whose later half shows the steady state before the scanner has drifted


@dataclass(frozen=True)
class FrameQuality:
    """`causes`, `(frames,)`, holds an index into `CAUSES` for each frame."""

    causes: Tensor

    @staticmethod
    def all_good(frames: int) -> "FrameQuality":
        """For a series that is not checked."""
        return FrameQuality(torch.zeros(frames, dtype=torch.long, device="cpu"))

    @property
    def good_frames(self) -> list[int]:
        """The frames that may serve as a reference, and count in the motion and in temporal SNR."""
        return [frame for frame, cause in enumerate(self.causes.tolist()) if cause == GOOD]

    @property
    def bad_frames(self) -> dict[int, str]:
        """The others, each with its cause in words."""
        return {frame: CAUSES[cause] for frame, cause in enumerate(self.causes.tolist()) if cause != GOOD}

    @property
    def has_phase(self) -> Tensor:
        """Whether each frame's phase shows its field, `(frames,)`. That of a frame before the steady state does."""
        return self.causes <= UNSTEADY

    def stand_ins(self, frames: Sequence[int]) -> list[int]:
        """For each of `frames`, itself if it is good, and else the nearest good one."""
        good = self.good_frames
        is_good = set(good)
        return [frame if frame in is_good else min(good, key=lambda other: abs(other - frame)) for frame in frames]


def quality_of_kspace(scan: RawData, device: torch.device, slices: Sequence[int] | None = None) -> FrameQuality:
    """Judge the frames of raw data by some of its `slices`, or by all. A slice that cannot be read is passed over."""
    surveys = {}
    if scan.frames >= FEWEST_FRAMES:
        for index in range(scan.geometry.slices) if slices is None else slices:
            try:
                surveys[index] = survey_kspace(scan, index, device)
            except InputError:
                continue  # whoever needs that slice meets the error again, and reports it
    return judge_frames(scan.frames, surveys)


def quality_of_images(read: Callable[[slice], Tensor], frames: int, frames_per_read: int = 4) -> FrameQuality:
    """Judge the frames of a series of images. `read` gives some of them, `(frames, echoes, nx, ny, nz)`."""
    surveys = survey_images(read, frames, frames_per_read) if frames >= FEWEST_FRAMES else []
    return judge_frames(frames, dict(enumerate(surveys)))


def judge_frames(frames: int, surveys: Mapping[int, SliceSurvey]) -> FrameQuality:
    """Give each frame its cause, from the surveys of the slices. A frame that is bad in one slice is bad."""
    if frames < FEWEST_FRAMES or not surveys:
        return FrameQuality.all_good(frames)
    survey = stack_records(list(surveys.values()))
    by_coil, noise = survey.centre_power.cpu(), survey.noise_power.cpu()  # `(slices, frames, ...)`
    is_comparable = bool(survey.is_comparable.all())
    causes = FrameQuality.all_good(frames).causes
    if is_comparable:
        causes[(survey.spike_ratio.cpu() > _SPIKE).any(0)] = SPIKE
    # Each test takes what is usual from the frames that have passed the tests before it.
    if (causes == GOOD).any():
        causes[_has_no_signal(by_coil.sum(2), noise, causes == GOOD, is_comparable)] = NO_SIGNAL
    if (causes == GOOD).any():
        causes[_has_lost_coil(by_coil.sum(0), noise.sum(0), causes == GOOD)] = LOST_COIL
    if is_comparable and (causes == GOOD).sum() >= FEWEST_FRAMES:
        (left,) = (causes == GOOD).nonzero(as_tuple=True)
        causes[left[: _count_unsteady(by_coil.sum(0)[left])]] = UNSTEADY
    if not (causes == GOOD).any():
        raise InputError(
            f"None of the {frames} frames is good ({', '.join(sorted({CAUSES[c] for c in causes.tolist()}))}), so "
            "there is nothing to compare them with; look at the raw data, and give only the slices that are sound."
        )
    return FrameQuality(causes)


def _has_no_signal(power: Tensor, noise: Tensor, is_usual: Tensor, is_comparable: bool) -> Tensor:
    """Frames in which the volume, or one slice, has lost its signal. Both tensors are `(slices, frames)`."""
    # The upper fifth is that of the signal even if more than half of a short series is noise.
    usual = power[:, is_usual].quantile(0.8, dim=1, keepdim=True, interpolation="higher")
    usual_noise = noise[:, is_usual].median(1, keepdim=True).values
    has_signal = usual > _CLEAR_SIGNAL * usual_noise
    is_blank = ((power == 0) & (usual > 0)).any(0)
    if not is_comparable:
        return is_blank
    # Motion can take nearly all the signal out of a slice at the top of the head, so only strong ones are judged alone.
    is_strong = has_signal & (usual > 0.1 * usual.max())
    is_only_noise = power < torch.maximum(_NO_SIGNAL_IN_SLICE * usual, torch.minimum(2 * noise, usual / 3))
    in_volume = power.sum(0) < _NO_SIGNAL_IN_VOLUME * usual.sum()
    return is_blank | (is_strong & is_only_noise).any(0) | in_volume


def _has_lost_coil(power: Tensor, noise: Tensor, is_usual: Tensor) -> Tensor:
    """Frames in which a coil has lost its share of the signal. `power` is `(frames, coils)`, `noise` `(frames,)`."""
    shares = power / power.sum(1, keepdim=True).clamp_min(1e-300)
    # A coil may be lost for most of a series, so what is usual is its best tenth. The shares of the others rise while
    # it is, and comparing each coil with the median coil allows for that.
    ratios = shares / shares[is_usual].quantile(0.9, dim=0, interpolation="higher").clamp_min(1e-300)
    ratios = ratios / ratios.quantile(0.5, dim=1, keepdim=True, interpolation="higher").clamp_min(1e-300)
    has_signal = power[is_usual].amax(0) > _CLEAR_SIGNAL * noise[is_usual].median() / power.shape[1]
    return ((ratios < _LOST_COIL) & has_signal).any(1) & is_usual


def _count_unsteady(power: Tensor) -> int:
    """How many leading frames of `(frames, coils)` are brighter than the steady state, each less than the last."""
    amplitude = power[:_STEADY_FRAMES].sqrt()
    later = amplitude[len(amplitude) // 2 :]
    # Longitudinal magnetisation brightens all coils alike, whereas motion brightens some and darkens others.
    excess = (amplitude / later.median(0).values.clamp_min(1e-300) - 1)[:, later.amin(0) > 0]
    if not excess.numel():
        return 0
    excess = excess.quantile(0.25, dim=1)
    chance = _BY_CHANCE * float(excess[len(amplitude) // 2 :].std())
    count = 0
    while count < len(amplitude) // 2 and excess[count] > max(_LATER_EXCESS if count else _FIRST_EXCESS, chance):
        # The approach is geometric. A low level that holds for several frames is a head that moved afterwards.
        if excess[count] < _BY_MOTION and excess[count + 1] > 0.9 * excess[count]:
            break
        count += 1
    return count
