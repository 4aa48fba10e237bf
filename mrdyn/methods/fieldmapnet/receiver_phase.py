"""Tell a change of the receiver's phase from one of frequency, once the poses and the maps are known.

A map from the phase of one echo takes a receiver phase φ for a field of -φ / (2π TE). On a spiral that error shows as a
slope of phase over the readout, between the data and the moved reference scan (`prior`) under the estimated map.
"""

import math

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.frequency import readout_frequency
from mrdyn.maps.smoothing import blur
from mrdyn.methods.fieldmapnet.motion_stages import Motion, reference_for
from mrdyn.methods.fieldmapnet.results import FieldCorrection, FieldEstimates
from mrdyn.methods.frame_frequencies import Frequencies, readout_shows_frequency, strongest_slices
from mrdyn.physics.precision import squared_magnitude
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.stages import Step

_MOST_SLICES = 4
_MOST_FRAMES = 4
_LARGEST_ERROR = 20.0  # Hz; the first, rough estimate has left less than this
_SMOOTHING = 0.022  # m; the detail of an estimated map would absorb half of the slope that is looked for
# A receiver phase is taken as none if it is worth less than this, in Hz, or less than the slices and frames disagree.
# The measurement errs by up to 0.5 Hz under 3 mm and 3° of motion.
_LEAST_ERROR = 0.9


def field_correction(series: RawSeries, motion: Motion | None, step: Step) -> FieldCorrection:
    """The frequency that the estimated maps lack, for want of the receiver's exact phase."""
    if series.is_own_reference or not readout_shows_frequency(series.scan):
        return FieldCorrection(torch.zeros((), device=step.device))
    good = step.earlier(FrameQuality).good_frames
    block = step.results.block_of(good[0])
    frames = [frame for frame in good if frame in block][:_MOST_FRAMES]
    slices = strongest_slices(series, step.results, _MOST_SLICES)
    products, times = zip(*(_products(series, motion, step.on_slice(index, block), frames) for index in slices))
    each = torch.cat([readout_frequency(*pair, _LARGEST_ERROR).frequency for pair in zip(products, times)])
    spread = each.detach().std(correction=0)
    error = readout_frequency(torch.stack(products).flatten(), torch.stack(times).flatten(), _LARGEST_ERROR).frequency

    assumed = step.earlier(Frequencies).receiver_phase.to(error) / (math.tau * series.scan.echo_times[0])
    return FieldCorrection(torch.where((assumed + error).abs() > spread.clamp_min(_LEAST_ERROR), error, -assumed))


def _products(series: RawSeries, motion: Motion | None, step: Step, frames: list[int]) -> tuple[Tensor, Tensor]:
    """The data times the conjugate of what the moved reference predicts, `(frames, samples)`, and their times."""
    raw, places = RawSlice.of(series, step), [frame - step.frames.start for frame in frames]
    maps = step.earlier(FieldEstimates).values
    reference = reference_for(motion, step)
    power = (
        squared_magnitude(reference.image.detach() / raw.calibration.intensity_scale.detach()).expand(maps.shape) + 1e-6
    )
    width = _SMOOTHING / series.grid.fov[0] * series.grid.shape[0]
    change = blur((maps - reference.field_map) * power, width, 2) / blur(power, width, 2)
    images = reference.image * torch.exp(-2j * math.pi * series.scan.echo_times[0] * change)
    # The reference's image was made under the static map, and matches its data only under that.
    readout, scale = raw.readouts(frames)[0], raw.calibration.intensity_scale
    predicted = raw.operator(readout, field_map=(reference.static_map + change)[places], tolerance=1e-2)(
        images[places] / scale
    )
    products = torch.linalg.vecdot(predicted, (raw.kspace(frames)[:, 0] / scale).to(predicted.dtype), dim=-2)
    return products, readout.times.expand(products.shape)
