"""The frequency of each shot of a 3D scan, which breathing changes within a frame.

A shot's phase at the echo time against the same shot of a reference frame is precise. But a movement along the
partitions' axis gives a phase too, linear in kz, and the shots far from the centre have little signal. Navigators, or
else the slope of the phase over each readout, are rough but free of that movement. So they settle the linear part, and
stand in wherever the phase is noisy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.frequency import frequencies_of_navigators, off_resonance, readout_frequency
from mrdyn.io.raw.data import RawData

_BREATHING = 2.0  # Hz; the spread of the shots' frequencies that is expected before any is measured
_NAVIGATOR_ERROR = 0.3  # Hz
_LEAST_PHASE_ERROR = 1e-3  # radians
_MOST_FRAMES = 32  # whose mean is taken as the state in which all shots have one frequency
_LARGEST_SHIFT = 4.0  # voxels along the partitions' axis
_SHIFT_TRIALS = 161
_BY_CHANCE = 3.0  # standard errors; a smaller shift is taken as none
_LEAST_NAVIGATOR_POWER = 0.5  # of the strongest shot's; navigators that vary more are phase encoded themselves


class _Estimate(NamedTuple):
    """`values` for each shot, and their `variances`."""

    values: Tensor
    variances: Tensor


class ShotFrequencies:
    """Measures the frames of `scan` against the first of its `good_frames`.

    Attributes:
        shots: the shot of each sample of an echo, `(samples,)`.
        centre: the shot with the most signal. Frequencies are counted from it, so each frame keeps its overall one.
        navigators_per_shot: how many navigator lines each shot has; 0 if they cannot be told apart by shot.
    """

    @torch.no_grad()
    def __init__(self, scan: RawData, good_frames: Sequence[int], device: torch.device) -> None:
        self.scan, self.device = scan, device
        trajectory, self.echo_time = scan.trajectories[0].to(device), scan.echo_times[0]
        self.times = trajectory.times.double() - self.echo_time
        kz = trajectory.k[:, 2].double() * scan.geometry.grid.voxel_size[2]  # in cycles a voxel
        starts = (trajectory.times.diff(prepend=trajectory.times[:1]) < 0) | (kz.diff(prepend=kz[:1]).abs() > 1e-3)
        self.shots = starts.cumsum(0) if scan.shots is None else scan.shots.to(device)
        self.count = int(self.shots.max()) + 1

        reference = scan.read(0, good_frames[:1])[0, 0].to(device)
        self.scale = reference.abs().max().clamp_min(1e-30)
        self.reference = reference / self.scale
        power = self.reference.abs().square().sum(0).double() + 1e-30
        self.centre = int(self._by_shot(power).argmax())
        self.kz = self._by_shot(power * kz) / self._by_shot(power)
        self.kz = self.kz - self.kz[self.centre]
        self.navigators_per_shot = self._count_navigators(good_frames[0])
        self.of_reference = self._navigated(good_frames[0])

        # The reference frame has breathed too. Its share is what all frames have in common beyond their navigators.
        some = good_frames[:: math.ceil(len(good_frames) / _MOST_FRAMES)]
        shares = [self._since_reference(frame, scan.read(0, [frame])[0]) - self._navigated(frame) for frame in some]
        self.zero = torch.stack(shares).mean(0)

    @torch.no_grad()
    def of_frame(self, frame: int, kspace: Tensor) -> Tensor:
        """The frequency of each shot in Hz, `(shots,)`, from the frame's `kspace`, `(echoes, coils, samples)`."""
        return (self._since_reference(frame, kspace) - self.zero).nan_to_num(0, 0, 0)

    def _since_reference(self, frame: int, kspace: Tensor) -> Tensor:
        products = torch.linalg.vecdot(self.reference, kspace[0].to(self.device) / self.scale, dim=0)
        products = products.to(torch.complex128) + 1e-300
        products = products * off_resonance(-readout_frequency(products, self.times).frequency, self.times)
        sums = self._by_shot(products)
        strays = (products * sums.sgn().conj()[self.shots]).imag
        phases = _Estimate(sums.angle(), self._by_shot(strays.square()) / sums.abs().square() + _LEAST_PHASE_ERROR**2)
        if self.navigators_per_shot:
            change = self._navigated(frame) - self.of_reference
            rough = _Estimate(change, torch.full_like(change, _NAVIGATOR_ERROR**2))
        else:
            rough = self._readout_slopes(products.abs(), strays)

        per_hertz = -math.tau * self.echo_time  # radians
        left = _Estimate(phases.values - per_hertz * rough.values, phases.variances + per_hertz**2 * rough.variances)
        shift = self._shift(left)
        trust = _BREATHING**2 / (_BREATHING**2 + rough.variances)
        expected, spread = trust * rough.values, trust * rough.variances
        beyond = phases.values - phases.values[self.centre] + math.tau * shift * self.kz - per_hertz * expected
        beyond, variances = torch.exp(1j * beyond).angle(), phases.variances
        if self.navigators_per_shot:
            # A head that has moved no longer matches the reference, and as far as that explains it, a phase that
            # contradicts the navigators is the one to doubt.
            variances = variances + torch.minimum(beyond.square(), 1 - sums.abs() / self._by_shot(products.abs()))
        return expected + spread / (spread + variances / per_hertz**2) * beyond / per_hertz

    def _readout_slopes(self, weights: Tensor, strays: Tensor) -> _Estimate:
        """The frequencies in Hz that the phase shows over each readout; `strays` is that phase times `weights`."""
        times = self.times - (self._by_shot(weights * self.times) / self._by_shot(weights))[self.shots]
        leverage = math.tau * self._by_shot(weights * times.square()) + 1e-300
        slopes = -self._by_shot(strays * times) / leverage
        variances = (self._by_shot((strays * times).square()) / leverage.square()).nan_to_num(0) + 1e-6
        return _Estimate(slopes - slopes[self.centre], variances)

    def _shift(self, phases: _Estimate) -> Tensor:
        """The movement along the partitions' axis, in voxels, that the `phases` of the shots show; 0 if unclear."""
        weights = 1 / phases.variances
        kz = self.kz - (weights * self.kz).sum() / weights.sum()
        trials = torch.linspace(-_LARGEST_SHIFT, _LARGEST_SHIFT, _SHIFT_TRIALS, device=self.device, dtype=kz.dtype)
        turned = weights * torch.exp(1j * (phases.values + math.tau * trials[:, None] * kz))
        best = turned.sum(1).abs().argmax()
        information = math.tau**2 * (weights * kz.square()).sum() + 1e-300
        remaining = (turned[best] * turned[best].sum().conj()).angle()
        shift = trials[best] - math.tau * (weights * kz * remaining).sum() / information
        return torch.where(shift.abs() * information.sqrt() > _BY_CHANCE, shift, 0)

    def _count_navigators(self, frame: int) -> int:
        navigators = self.scan.navigators
        if navigators is None or self.scan.shots is None or len(navigators.polarity) % self.count:
            return 0
        lines = self.scan.read_navigators(0, [frame])[0].unflatten(1, (self.count, -1))
        power = (lines / lines.abs().max()).abs().square().sum((0, 2, 3))
        is_alike = navigators.polarity == navigators.polarity[: lines.shape[2]] * self.count
        has_pair = len(set(navigators.polarity)) < lines.shape[2]
        return lines.shape[2] if is_alike and has_pair and power.min() > _LEAST_NAVIGATOR_POWER * power.max() else 0

    def _navigated(self, frame: int) -> Tensor:
        """The frequencies that the navigators show in Hz, `(shots,)`; zeros without any."""
        found = None
        if self.navigators_per_shot:
            by_shot = self.scan.read_navigators(0, [frame])[0].unflatten(1, (self.count, -1)).transpose(0, 1)
            found = frequencies_of_navigators(self.scan, by_shot)
        return 0 * self.kz if found is None else (found - found[self.centre]).to(self.kz)

    def _by_shot(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.count).index_add(0, self.shots, values)
