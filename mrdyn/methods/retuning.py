"""For the methods with one static map: correct a scanner that was re-tuned, and warn of one that drifts."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.methods.frame_frequencies import Frequencies, find_frequencies, frequency_remarks, has_long_readout
from mrdyn.methods.imaging import Imaging
from mrdyn.methods.imaging_results import Series, static_series
from mrdyn.sampling.trajectory import readout_duration
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, for_the_volume

_LEAST_RETUNING = 8.0  # Hz; breathing and motion alone change a frame's frequency by less
_HARMFUL_DRIFT = 0.5  # cycles over the readout, which shift an EPI image by half a voxel and blur a spiral visibly


def retuning_stages(imaging: Imaging) -> list[Stage]:
    """Measure each frame's frequency, if there is a map to add it to and a readout that it matters to."""
    series = imaging.series
    is_only_frame = series.is_own_reference and series.scan.frames == 1
    has_one_map = series.reference.has_map and series.reference.frame_maps is None
    if is_only_frame or not (has_one_map and has_long_readout(series.scan)):
        return []
    return [for_the_volume(Frequencies, partial(find_frequencies, imaging), by_block=False)]


def retuning(results: Results) -> float:
    """What is added to the static map for all frames, in Hz: the first good frame's frequency, if it is large."""
    if Frequencies not in results.scopes:
        return 0.0
    offset = float(results.load(Frequencies).values[results.load(FrameQuality).good_frames[0]])
    return offset if abs(offset) > _LEAST_RETUNING else 0.0


def known_maps(raw: RawSlice, results: Results, frames: Sequence[int]) -> Tensor:
    """The maps in Hz under which to reconstruct some frames: each frame's own if it has one, else the static map."""
    frame_maps = raw.series.reference.frame_maps
    if frame_maps is None:
        return raw.calibration.static_map + retuning(results)
    return frame_maps[raw.index, list(frames)].to(raw.series.device)


def series_under_known_maps(series: RawSeries, results: Results, remarks: Remarks, tolerance: float | None) -> Series:
    """What a public call returns for images under `known_maps`."""
    found, frame_maps = static_series(results, remarks, tolerance, retuning(results)), series.reference.frame_maps
    return found if frame_maps is None else dataclasses.replace(found, field_maps=frame_maps)


def review_retuning(imaging: Imaging, results: Results) -> Remarks:
    """Report a re-tuning that was corrected, and a drift that one map cannot follow."""
    if Frequencies not in results.scopes:
        return Remarks()
    scan, found, quality = imaging.series.scan, results.load(Frequencies), results.load(FrameQuality)
    remarks = Remarks()
    if retuning(results) or not found.is_start_known:
        # The receiver's phase and the steps between frames are not used here.
        used = dataclasses.replace(found, receiver_phase=0 * found.receiver_phase, is_unsure=found.is_unsure & False)
        remarks = frequency_remarks(used, scan.echo_times[0], quality)
    drift = float((found.values[quality.good_frames] - retuning(results)).abs().max())
    if drift * readout_duration(scan.trajectories[0]) > _HARMFUL_DRIFT:
        remarks.warnings.append(
            f"The frequency drifts by up to {drift:.0f} Hz from the static map, which blurs or shifts those frames; "
            "method=fieldmapnet follows it."
        )
    return remarks
