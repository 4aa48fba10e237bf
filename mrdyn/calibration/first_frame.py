"""One frame of a series, seen through the maps of a reference scan (`prior`) of another protocol.

It shows what has changed between the two scans, or differs between their sequences: the frequency, and the delay of
the gradients.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.acquisition import Acquisition
from mrdyn.calibration.coils import coil_mixing
from mrdyn.calibration.frequency import frequency_despite_shift, off_resonance
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.calibration.static_maps import StaticMaps, navigator_offsets
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.gradient_delay import late_trajectory
from mrdyn.io.raw.skipping import only_frame
from mrdyn.physics.devices import in_groups
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.trajectory import Trajectory, first_of, readout_duration
from mrdyn.solvers.regularization import Regularization

_MOST_COILS = 12  # virtual coils
_MOST_SLICES = 3  # on which the frequency and the delay are measured
_IMAGE_SOLVER = Regularization(weight=0.01, tolerance=1e-3, max_iterations=40)
_COIL_TEST = Regularization(weight=0.002, tolerance=1e-3, max_iterations=30)
_SHORTEST_READOUT = 0.004  # s; over less, a frequency leaves no trace that can be measured
_LARGEST_OFFSET = 250.0  # Hz
_CLEAR_TROUGH = 0.9  # the coils have decided if the least residual is under this share of those at the search's ends
_DELAY_STEPS = (5e-6, 2e-6)  # s; the spacing of three trials, in each round of the search
_LEAST_DELAY = 0.7e-6  # s; errors of the coil maps and the field map can fake less
_CLEARLY_BETTER = 0.97  # the share of the residual under which a delay is taken as real


class _SliceData(NamedTuple):
    readout: Trajectory
    kspace: Tensor
    coil_maps: Tensor


class FirstFrame:
    """The first echo of one `frame` of `scan`, under `maps` of its geometry. Nothing here is differentiable.

    Attributes:
        strong_slices: a few slices with much signal.
    """

    def __init__(self, scan: RawData, frame: int, maps: StaticMaps, corrects_ghosts: bool) -> None:
        self.scan, self.maps = only_frame(scan, frame), maps
        self.grid, self.echo_time = scan.geometry.grid, scan.echo_times[0]
        self.acquisition = Acquisition(self.scan, maps.magnitude.device, corrects_ghosts)
        self.cache = OperatorCache()
        self._slices: dict[int, _SliceData] = {}
        self.strong_slices = strong_slices(maps.magnitude.flatten(1).sum(1).tolist(), scan.slice_sets, _MOST_SLICES)

    @torch.no_grad()
    def images(self, field_maps: Tensor) -> Tensor:
        """The images at the echo time under `field_maps` in Hz, both `(slices, *grid.shape)`."""
        images = {
            index: _IMAGE_SOLVER.solve(self._operator(index, field_maps[index]), self._slice(index).kspace).value
            for members in self.scan.slice_sets
            for index in members
        }
        return torch.stack([images[index] for index in sorted(images)])

    @torch.no_grad()
    def rough_frequency(self) -> float | None:
        """What the frame has beyond the maps' field, in Hz, to a few Hz; None if the data cannot tell.

        On a spiral it shows over the readout. On Cartesian lines that slope could as well be a movement, so the
        navigators decide. Without them the coils do, since a frequency shifts their shading with the head.
        """
        first = first_of(self.scan.trajectories[0])
        if readout_duration(first) < _SHORTEST_READOUT:
            return 0.0
        if not is_cartesian(self.grid, first.k):
            readout = self._slice(self.strong_slices[0]).readout
            products = sum(map(self._products, self.strong_slices), torch.zeros_like(readout.times))
            return float(frequency_despite_shift(products, readout.times, readout.k).frequency)
        found = [navigator_offsets(self.scan, self.maps, index, [0]) for index in self.strong_slices]
        if offsets := [offset for offset in found if offset is not None]:
            return float(torch.cat(offsets).median())
        if self.scan.coils == 1:
            return None
        step = 1 / readout_duration(first)
        count = math.ceil(_LARGEST_OFFSET / step)
        trials = step * torch.arange(-count, count + 1, device=self.acquisition.device)
        residuals = self._residuals(trials, 0.0)
        best = int(residuals[1:-1].argmin()) + 1
        if not residuals[best] < _CLEAR_TROUGH * residuals[[0, -1]].min():
            return None
        return float(trials[best]) + step * _vertex(*residuals[best - 1 : best + 2].tolist())

    @torch.no_grad()
    def gradient_delay(self, frequency: float) -> float:
        """The further delay of all gradients in s that the frame shows at this `frequency`; 0 unless it is clear.

        A delay turns a spiral image together with the coils' shading, whereas a head turns without it.
        """
        if self.scan.coils == 1 or self.scan.camera is not None or self.scan.missing_timing:
            return 0.0
        frequencies = torch.tensor([frequency], device=self.acquisition.device)
        residuals: dict[float, float] = {}

        def residual(delay: float) -> float:
            if delay not in residuals:
                residuals[delay] = float(self._residuals(frequencies, delay))
            return residuals[delay]

        delay = _least_of(residual, _DELAY_STEPS)
        return delay if abs(delay) > _LEAST_DELAY and residual(delay) < _CLEARLY_BETTER * residual(0.0) else 0.0

    def _residuals(self, frequencies: Tensor, delay: float) -> Tensor:
        """What the coil maps cannot explain in the strong slices, for each of `frequencies`, under a `delay` in s."""
        total = torch.zeros_like(frequencies, dtype=torch.float64)
        scale = self._slice(self.strong_slices[0]).kspace.abs().max().clamp_min(1e-30)
        for index in self.strong_slices:
            own, operator = self._slice(index), self._operator(index, self.maps.field_or_zeros[index], delay)
            kspace = own.kspace / scale * off_resonance(-frequencies, own.readout.times)[:, None].to(own.kspace)
            total += squared_magnitude(operator(_COIL_TEST.solve(operator, kspace).value) - kspace).sum((1, 2))
        return total

    def _products(self, index: int) -> Tensor:
        """One slice's k-space times the conjugate of what the maps predict, summed over the coils: `(samples,)`."""
        field_map, kspace = self.maps.field_or_zeros[index], self._slice(index).kspace
        magnitude = self.maps.magnitude[index] / self.maps.magnitude.max()
        image = (magnitude * torch.exp(-2j * math.pi * self.echo_time * field_map)).to(kspace)
        return torch.linalg.vecdot(self._operator(index, field_map)(image), kspace / kspace.abs().max(), dim=0)

    def _operator(self, index: int, field_map: Tensor, delay: float = 0.0) -> FieldCorrectedNufft:
        own = self._slice(index)
        readout = late_trajectory(own.readout, [delay] * self.grid.ndim) if delay else own.readout
        maps = {"coil_maps": own.coil_maps, "field_map": field_map.detach()}
        return self.cache.operator(self.grid, readout, **maps, tolerance=3e-3)

    def _slice(self, index: int) -> _SliceData:
        if index not in self._slices:
            mixing = coil_mixing(self.acquisition.kspace(index, [0], None)[0].detach(), self.scan.noise, _MOST_COILS)
            coil_maps = torch.tensordot(mixing, self.maps.coil_maps[index].detach().to(mixing), 1)
            ghosts = self.acquisition.ghosts(index, mixing, coil_maps)
            readout = first_of(self.acquisition.trajectories([0], ghosts)[0]).shifted(self.echo_time)
            kspace = self.acquisition.kspace(index, [0], mixing, ghosts)[0, 0].detach()
            self._slices[index] = _SliceData(readout, kspace, coil_maps)
        return self._slices[index]


def strong_slices(signal: Sequence[float], sets: Sequence[Sequence[int]], most: int) -> list[int]:
    """Up to `most` slices, spread over those that hold at least half as much `signal` as the best.

    In a multiband scan they are all of one of the `sets`, since each set takes a while to prepare.
    """
    candidates = max(sets, key=lambda members: sum(signal[index] for index in members))
    candidates = candidates if len(candidates) > 1 else range(len(signal))
    strong = [index for index in candidates if signal[index] >= max(signal[other] for other in candidates) / 2]
    return [part[len(part) // 2] for part in in_groups(strong, math.ceil(len(strong) / most))]


def _least_of(cost: Callable[[float], float], steps: Sequence[float]) -> float:
    """Where `cost` is least, by a parabola through three trials for each of the `steps`, starting at 0."""
    place = 0.0
    for step in steps:
        place += step * _vertex(cost(place - step), cost(place), cost(place + step), reach=3.0)
    return place


def _vertex(below: float, here: float, above: float, reach: float = 1.0) -> float:
    """The lowest point of the parabola through three evenly spaced values, in steps from the middle one."""
    return max(-reach, min(reach, (below - above) / max(2 * (below + above - 2 * here), 1e-300)))
