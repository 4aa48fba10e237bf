"""A frame's overall off-resonance, from its k-space times the conjugate of the reference's.

The phase of those products at the echo time gives the frequency precisely, but only up to whole cycles, and it holds
any change of the receiver's phase too. Their slope over the readout has neither fault, but is rough. Navigators and
continuity in time supply the cycles where the readout cannot.
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.io.raw.data import RawData
from mrdyn.physics.devices import in_groups
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import first_of

_LARGEST_OFFSET = 320.0  # Hz: a scanner that was re-tuned by 200 Hz, and then drifts by 100
_SEARCH_STEP = 2.0  # Hz; the peak of a readout of 60 ms is 8 times as wide
_TIME_BIN = 2.5e-4  # s; products are summed in bins this long, which turn by a twelfth of a cycle at most
_FRAMES_PER_READ = 8
_UNSURE_STEP = 0.35  # cycles at the echo time; a larger step between frames could as well be one the other way
# A head that has moved in the plane by 5 mm fakes up to 30 Hz, so these shifts, in m, are tried along both axes.
_SHIFTS = (-0.008, -0.006, -0.004, -0.002, 0.0, 0.002, 0.004, 0.006, 0.008)
_GOOD_MATCH = 0.9  # above this, the head has moved by less than 2 mm, and no shift is tried


class Slope(NamedTuple):
    """The `frequency` in Hz at which products add up best, and their `match` there, from 0 to 1."""

    frequency: Tensor
    match: Tensor


class Unwrapped(NamedTuple):
    """The `frequencies` of some frames in Hz, and whether the step to each from the frame before `is_unsure`."""

    frequencies: Tensor
    is_unsure: Tensor


def readout_frequency(products: Tensor, times: Tensor, largest: float = _LARGEST_OFFSET) -> Slope:
    """The frequency in Hz at which `products` add up best over the readout, whatever their constant phase.

    On EPI a shift of the head along the phase encoding gives the same slope, so there this is no more than a hint.

    Args:
        products: `(..., samples)`, the data times the conjugate of a model, summed over the coils.
        times: in s, `(samples,)` or like `products`.
        largest: how far to search either way, in Hz.
    """
    # The root keeps the few samples at the centre of k-space from outweighing the rest of the readout.
    compressed = products / products.abs().clamp_min(1e-300 if products.dtype == torch.complex128 else 1e-30).sqrt()
    return _best_frequency(compressed, times, largest)


def frequency_despite_shift(products: Tensor, times: Tensor, k: Tensor) -> Slope:
    """`readout_frequency` of one frame's `products`, `(samples,)`, at the head's best shift. `k` is in cycles/m."""
    unshifted = readout_frequency(products, times)
    if unshifted.match > _GOOD_MATCH or k.shape[1] != 2:
        return unshifted
    along_x, along_y = off_resonance(k.new_tensor(_SHIFTS)[None], k.T[:, None]).to(products.dtype)
    shifted = readout_frequency((along_x[:, None] * along_y * products).flatten(0, 1), times)
    return Slope(*(part[shifted.match.argmax()] for part in shifted))


def _best_frequency(values: Tensor, times: Tensor, largest: float) -> Slope:
    times = times.expand(values.shape)
    bins = ((times - times.min()) / _TIME_BIN).round().long()
    count = int(bins.max()) + 1
    parts = torch.view_as_real(values.resolve_conj())
    sums = parts.new_zeros((*values.shape[:-1], count, 2)).scatter_add(-2, bins[..., None].expand_as(parts), parts)
    trials = torch.arange(-largest, largest + _SEARCH_STEP, _SEARCH_STEP, device=values.device, dtype=parts.dtype)
    centres = torch.arange(count, device=values.device, dtype=parts.dtype) * _TIME_BIN
    matches = (torch.view_as_complex(sums) @ torch.exp(2j * math.pi * centres[:, None] * trials)).abs()
    # A parabola through the best trial and its neighbours finds the peak between them.
    best = matches[..., 1:-1].argmax(-1, keepdim=True) + 1
    below, peak, above = (matches.take_along_dim(best + step, -1)[..., 0] for step in (-1, 0, 1))
    between = ((above - below) / (4 * peak - 2 * above - 2 * below)).nan_to_num(0, 0, 0).clamp(-1, 1)
    frequency = torch.where(peak > 0, trials[best[..., 0]] + between * _SEARCH_STEP, 0)
    return Slope(frequency, peak / values.abs().sum(-1).clamp_min(1e-30))


def at_echo(products: Tensor, times_from_echo: Tensor, frequencies: Tensor) -> Tensor:
    """The sum of `products`, `(..., samples)`, with the phase that they have at the echo under `frequencies` in Hz."""
    return (products * off_resonance(-frequencies, times_from_echo).to(products.dtype)).sum(-1)


def off_resonance(frequencies: Tensor, times: Tensor) -> Tensor:
    """exp(-i 2π f t), `(..., samples)`: what uniform `frequencies`, `(...)` in Hz, do to the samples at `times`."""
    angle = -math.tau * frequencies[..., None] * times
    return torch.complex(angle.cos(), angle.sin())


def nearest_frequency(phasor: Tensor, echo_time: float, near: Tensor | float) -> Tensor:
    """Of the frequencies that give `phasor` its phase at `echo_time`, the one nearest to `near`; all in Hz."""
    cycles = -phasor.angle() / math.tau - near * echo_time
    return near + (cycles - cycles.round()) / echo_time


def unwrap_in_time(phasors: Tensor, echo_time: float, frames: list[int], hints: Tensor | None = None) -> Unwrapped:
    """The frequency of each of some frames in turn, from its `phasors` at the echo time, `(frames,)`.

    Args:
        phasors: whose phase is -2π f `echo_time`.
        echo_time: in s.
        frames: their numbers, ascending. The first gets the smallest frequency, and drift goes on across a gap.
        hints: each frame's rough frequency, up to a constant, from the readout or the navigators. Without them,
            or where they are NaN, the field is taken to change by less than half a cycle from one frame to the next.
    """
    phasors = phasors.cpu().to(torch.complex128)
    changes, gaps = phasors[1:] * phasors[:-1].conj(), torch.tensor(frames, device="cpu").diff()
    drift = nearest_frequency(changes[gaps == 1], echo_time, 0.0).mean().nan_to_num()
    expected_steps = torch.where(gaps > 1, drift * gaps, 0)
    if hints is not None:
        hinted = hints.cpu().double().diff()
        expected_steps = torch.where(hinted.isnan(), expected_steps, hinted)
    steps = nearest_frequency(changes, echo_time, expected_steps)
    start = nearest_frequency(phasors[:1], echo_time, 0.0)
    # A step is sure if it is small, or if the hints confirm it.
    is_unsure = torch.minimum(steps.abs(), (steps - expected_steps).abs()) * echo_time > _UNSURE_STEP
    return Unwrapped(torch.cat([start, steps]).cumsum(0), torch.cat([is_unsure.new_zeros(1), is_unsure]))


def spread_over_frames(found: Unwrapped, frames: list[int], count: int) -> Unwrapped:
    """`found` for the ascending `frames`, filled up to all `count` frames. Each other one gets the last frequency."""
    places = [max(0, bisect.bisect_right(frames, frame) - 1) for frame in range(count)]
    is_unsure = found.is_unsure.new_zeros(count)
    is_unsure[frames] = found.is_unsure
    return Unwrapped(found.frequencies[places], is_unsure)


def navigator_frequencies(scan: RawData, indices: Sequence[int], frames: Sequence[int]) -> Tensor | None:
    """The mean off-resonance that the navigators of some slices show in each of `frames`, in Hz; None without any."""
    if scan.navigators is None:
        return None
    parts = []
    for some in in_groups(frames, _FRAMES_PER_READ):
        found = frequencies_of_navigators(scan, torch.cat([scan.read_navigators(index, some) for index in indices], 1))
        if found is None:
            return None
        parts.append(found)
    return torch.cat(parts)


def frequencies_of_navigators(scan: RawData, navigators: Tensor) -> Tensor | None:
    """The off-resonance in Hz that each set of the scan's `navigators`, `(sets, coils, lines, samples)`, shows.

    It comes from the first two lines of one direction, so it is free of the receiver's phase and of the ghost's. It is
    None if no two lines have the same direction, or if the time between them is unknown.
    """
    assert scan.navigators is not None
    first, polarity = first_of(scan.trajectories[0]), scan.navigators.polarity[: navigators.shape[2]]
    lines = find_lines(first.k)
    pairs = [(a, b) for b in range(len(polarity)) for a in range(b) if polarity[a] == polarity[b]]
    if lines is None or scan.missing_timing or not pairs:
        return None
    # The lines of different shots come at the same times.
    steps = first.times[:: lines.length].sort().values.diff()
    steps = steps[steps > (first.times[1] - first.times[0]).abs()]
    if not len(steps):
        return None
    (earlier, later), values = pairs[0], navigators.to(torch.complex128)
    phasors = (values[:, :, later] * values[:, :, earlier].conj()).sum((1, 2)).cpu()
    return -phasors.angle() / (math.tau * (later - earlier) * float(steps.median()))
