"""Measure every frame of a slice against the others, from its k-space alone. `frame_quality` judges the numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.io.raw.data import RawData
from mrdyn.physics.devices import in_groups
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.trajectory import first_of, leading_axes

_CENTRE_SHARE = 0.1  # of the samples: those nearest k = 0, which hold most of the signal and little of the noise
_EDGE_SHARE = 0.25  # of the samples: the outermost, whose median power is that of the noise
_SHORTEST_STRETCH = 16  # samples; a spike is looked for in stretches of the readout at least this long
_MOST_STRETCHES = 1024
_FRAMES_PER_READ = 8


@dataclass(frozen=True)
class SliceSurvey:
    """Mean powers of one sample, in the scanner's units.

    Attributes:
        centre_power: `(frames, coils)`, near the centre of k-space.
        noise_power: `(frames,)`, at its edge, summed over the coils.
        spike_ratio: `(frames,)`, the most by which a sample's power exceeds that of the usual frame there.
        is_comparable: whether all frames sample the same radii of k-space. If not, their powers differ anyway.
    """

    centre_power: Tensor
    noise_power: Tensor
    spike_ratio: Tensor
    is_comparable: Tensor


def survey_kspace(scan: RawData, index: int, device: torch.device) -> SliceSurvey:
    """Survey slice `index` of raw data. A spike is looked for in every echo; the powers are the first echo's."""
    scan = scan.acquired or scan  # what spoils a set of slices shows without separating them
    first = scan.trajectories[0]
    radii = first_of(first).k.norm(dim=1)
    is_comparable = not leading_axes(first) or bool((first.k.norm(dim=-1) - radii).abs().max() < 0.01 * radii.max())
    blocks = (scan.read(index, some).to(device) for some in in_groups(range(scan.frames), _FRAMES_PER_READ))
    return _survey(blocks, radii.to(device), is_comparable)


def survey_images(images: Tensor) -> SliceSurvey:
    """Survey one slice of images, `(frames, echoes, nx, ny)`, by their spectra, in which a spike is one point."""
    axes = [torch.fft.fftfreq(size, device=images.device) for size in images.shape[-2:]]
    radii = torch.cartesian_prod(*axes).norm(dim=1)
    blocks = (torch.fft.fft2(some).flatten(2)[:, :, None] for some in images.split(4 * _FRAMES_PER_READ))
    return _survey(blocks, radii, is_comparable=True)


@torch.no_grad()
def _survey(blocks: Iterable[Tensor], radii: Tensor, is_comparable: bool) -> SliceSurvey:
    """`blocks` are `(frames, echoes, coils, samples)`, and `radii` the samples' distances from k = 0."""
    order = radii.argsort()
    centre = order[: math.ceil(_CENTRE_SHARE * len(order))]
    edge = order[-math.ceil(_EDGE_SHARE * len(order)) :]
    centre_powers, noise_powers, peaks = [], [], []
    for kspace in blocks:
        # In these units no square overflows or vanishes.
        unit = torch.view_as_real(kspace[:, 0, :, centre].resolve_conj()).abs().max().clamp_min(1e-30)
        power = squared_magnitude(kspace / unit)
        total, unit_power = power.sum(2), unit.double().square()
        centre_powers.append(power[:, 0, :, centre].mean(-1) * unit_power.reshape(1))
        noise_powers.append(total[:, 0, edge].median(-1).values * unit_power.reshape(1))
        stretch = max(_SHORTEST_STRETCH, math.ceil(total[0].numel() / _MOST_STRETCHES))
        peaks.append(functional.max_pool1d(total.flatten(1), stretch, ceil_mode=True) * unit_power.reshape(1))
    centre_power = torch.cat(centre_powers)
    spike_ratio = _spike_ratios(torch.cat(peaks), centre_power.sum(1))
    return SliceSurvey(centre_power, torch.cat(noise_powers), spike_ratio, radii.new_tensor(is_comparable) > 0)


def _spike_ratios(peaks: Tensor, powers: Tensor) -> Tensor:
    """For each frame, the largest ratio of a stretch's peak, `(frames, stretches)`, to the usual one near there."""
    # Blank frames say nothing of what is usual, even if they are the most. Neighbouring stretches count too, since
    # a gradient of the field moves the echo a little.
    with_signal = torch.minimum(
        powers.quantile(0.8, interpolation="higher"), powers.topk(min(2, len(powers))).values[-1]
    )
    usual = peaks[powers >= 0.1 * with_signal].median(0).values
    usual = functional.max_pool1d(usual[None], 3, stride=1, padding=1)[0]
    # Data without noise has stretches that hold nothing but rounding, or the faint ringing of an edge.
    return (peaks / usual.clamp_min(1e-6 * usual.max() + 1e-300)).amax(1)
