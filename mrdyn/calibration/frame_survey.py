"""Measure every frame of a slice against the others, from its k-space alone. `frame_quality` judges the numbers."""

import math
from collections.abc import Callable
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
_FRAMES_COMPARED = 128  # images among which a spike is looked for at a time, so that memory does not grow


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
    order = radii.to(device).argsort()
    centre_power, noise_power, peaks = map(torch.cat, zip(*(_powers(kspace, order) for kspace in blocks)))
    spike_ratio = _spike_ratios(peaks, centre_power.sum(1))
    return SliceSurvey(centre_power, noise_power, spike_ratio, torch.tensor(is_comparable, device=device))


def survey_images(read: Callable[[slice], Tensor], frames: int, frames_per_read: int) -> list[SliceSurvey]:
    """Survey each slice of a series of images by their spectra, in which a spike is one point.

    `read` gives some frames, `(frames, echoes, nx, ny, nz)`.
    """
    parts = []
    for compared in in_groups(range(frames), _FRAMES_COMPARED):
        blocks = [
            _powers_of_images(read(slice(some[0], some[-1] + 1))) for some in in_groups(compared, frames_per_read)
        ]
        centre_power, noise_power, peaks = (torch.cat(part, 1) for part in zip(*blocks))
        spike_ratio = torch.stack(list(map(_spike_ratios, peaks, centre_power.sum(2))))
        parts.append((centre_power, noise_power, spike_ratio))
    by_slice = zip(*(torch.cat(part, 1) for part in zip(*parts)))
    return [
        SliceSurvey(centre, noise, ratio, ratio.new_ones((), dtype=torch.bool)) for centre, noise, ratio in by_slice
    ]


def _powers_of_images(images: Tensor) -> list[Tensor]:
    """`_powers` of `(frames, echoes, nx, ny, nz)`, each with the leading axes `(slices, frames)`."""
    axes = [torch.fft.fftfreq(size, device=images.device) for size in images.shape[2:4]]
    spectra = torch.fft.fft2(images.movedim(-1, 0).flatten(0, 1).contiguous()).flatten(2)[:, :, None]
    found = _powers(spectra, torch.cartesian_prod(*axes).norm(dim=1).argsort())
    return [part.unflatten(0, (images.shape[-1], -1)) for part in found]


@torch.no_grad()
def _powers(kspace: Tensor, order: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of `(frames, echoes, coils, samples)`: the powers at the centre and the edge, and the peak of each stretch.

    `order` sorts the samples by their distance from k = 0.
    """
    centre = order[: math.ceil(_CENTRE_SHARE * len(order))]
    edge = order[-math.ceil(_EDGE_SHARE * len(order)) :]
    # In these units no square overflows or vanishes.
    unit = torch.view_as_real(kspace[:, 0, :, centre].resolve_conj()).abs().max().clamp_min(1e-30)
    power = squared_magnitude(kspace / unit)
    total, unit_power = power.sum(2), unit.double().square().reshape(1)
    stretch = max(_SHORTEST_STRETCH, math.ceil(total[0].numel() / _MOST_STRETCHES))
    return (
        power[:, 0, :, centre].mean(-1) * unit_power,
        total[:, 0, edge].median(-1).values * unit_power,
        functional.max_pool1d(total.flatten(1), stretch, ceil_mode=True) * unit_power,
    )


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
