"""`method=fieldmap`: field, R2* and magnetisation from several echoes, of raw data or of images."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.baseline import Baseline, fit_baseline
from mrdyn.calibration.frame_quality import NO_SIGNAL, FrameQuality
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public, require_positive
from mrdyn.io.images.phase_encoding import space_of_maps
from mrdyn.io.raw.scan import Scan
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.field_map import fit_decay, fit_field
from mrdyn.records import stack_records
from mrdyn.sampling.trajectory import of_frames
from mrdyn.workflow.bad_frames import bad_frame_columns, known_quality, review_frames
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.image_series import ImageSeries, images_from_request
from mrdyn.workflow.job import Job, Output
from mrdyn.workflow.misfit import misfit, review_misfit
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.raw_series import (
    MISFIT_CAUSES,
    RawSeries,
    RawSlice,
    calibration_stages,
    review_calibration,
    support_output,
)
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Data, Method, MethodSettings, Request
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_each_block

_TITLE = "Field map, R2* and magnetisation"
_LARGEST_BLOCK = 4  # frames; each is fitted alone and takes long, so small blocks lose little on an interruption
_IMAGE_MISFIT_CAUSES = "wrong echo times, or files out of order; a wrong unit of phase; fat; or motion"


@dataclass
class FieldMapSettings(MethodSettings):
    """As `estimate_baseline` describes them."""

    name: str = "fieldmap"
    smoothness: float | None = None
    passes: int = 3

    def check(self) -> None:
        require_positive(passes=self.passes)


@dataclass(frozen=True)
class EchoFits:
    """The fits of a block of one slice.

    Attributes:
        maps: with the frames as their first axis.
        phase_difference_map: the field from the phase difference of two echoes alone, in Hz, to compare with.
        fallback_share: `(frames,)`, the share of the object in which the phase at the echo time could not be used.
        misfit: of the block's worst good frame, as `workflow.misfit` defines it.
    """

    maps: Baseline
    phase_difference_map: Tensor
    fallback_share: Tensor
    misfit: Tensor


_OUTPUTS = [
    Output(EchoFits, lambda fits: fits.maps.field_map, "fmap", "desc-regularized_fieldmap", {"Units": "Hz"}),
    Output(
        EchoFits,
        lambda fits: fits.maps.images[:, 0].abs(),
        "fmap",
        "desc-regularized_magnitude",
        {"Units": "arbitrary"},
    ),
    Output(EchoFits, lambda fits: fits.maps.r2star, "anat", "R2starmap", {"Units": "1/s"}),
    Output(EchoFits, lambda fits: fits.maps.magnetization.abs(), "anat", "S0map", {"Units": "arbitrary"}),
]


def raw_job(series: RawSeries, settings: FieldMapSettings) -> Job:
    """Fit every frame of a multi-echo scan."""
    if len(series.scan.echo_times) > 1:
        series.scan.require_timing()
    _require_echoes(series.scan.echo_times)
    return Job(
        title=_TITLE,
        inputs=series,
        extent=series.extent(largest_block=_LARGEST_BLOCK),
        stages=[
            *calibration_stages(series, fit_echoes=False),
            for_each_block(EchoFits, partial(fit_kspace, series, settings)),
        ],
        remarks=series.remarks_without_phase_terms,
        reviews=[partial(review_calibration, series), partial(_review_fit, MISFIT_CAUSES), _review_fallback],
        confounds=[bad_frame_columns],
        outputs=[*_OUTPUTS, support_output("fmap")],
    )


def image_job(series: ImageSeries, settings: FieldMapSettings, data: Data) -> Job:
    """Fit every frame of a multi-echo series of images."""
    _require_echoes(series.echo_times)
    magnitudes = series.read(series.quality.good_frames[:1])[0].abs()
    has_decay = not torch.allclose(magnitudes, magnitudes[:1], rtol=1e-4)
    own = Remarks()
    if not has_decay:
        own.notes.append("R2* needs a magnitude for each echo, so its map is NaN, and S0 is the magnitude given.")
    space = space_of_maps(series.echoes.header, data.phase_encoding_direction, data.total_readout_time)
    reviews: list[Callable[[Results], Remarks]] = [review_frames, _review_fallback]
    if series.has_magnitude:
        reviews.append(partial(_review_fit, _IMAGE_MISFIT_CAUSES))
    return Job(
        title=_TITLE,
        inputs=series,
        extent=series.extent,
        stages=[
            known_quality(series.quality),
            for_each_block(EchoFits, partial(fit_images, series, settings, has_decay)),
        ],
        remarks=series.remarks + own,
        reviews=reviews,
        confounds=[bad_frame_columns],
        outputs=[dataclasses.replace(output, sidecar={**output.sidecar, **space}) for output in _OUTPUTS],
        acquisition=series.acquisition,
    )


def fit_kspace(series: RawSeries, settings: FieldMapSettings, step: Step) -> EchoFits:
    """Fit the frames of a block in turn. Each takes its wraps from the map of the last good frame."""
    raw = RawSlice.of(series, step)
    near = _last_good_map(step)
    fits, shares, misfits = [], [], []
    for frame in step.frames:
        if raw.quality.causes[frame] == NO_SIGNAL:
            blank = torch.zeros(
                (len(series.scan.echo_times), *series.grid.shape),
                dtype=raw.calibration.coil_maps.dtype,
                device=step.device,
            )
            fits.append(_unfitted(blank, near))
            shares.append(blank.real.new_zeros(()))
            continue
        trajectories = [of_frames(part, 0) for part in raw.trajectories([frame])]
        (kspace,) = raw.kspace([frame])
        maps = raw.calibration.coils_and_mask
        fit, share = fit_baseline(
            series.grid, trajectories, kspace, maps, step.cache, settings.smoothness, settings.passes, near
        )
        fits.append(fit)
        shares.append(share)
        if frame not in raw.quality.bad_frames:
            near = fit.field_map
            readout = trajectories[0].shifted(series.scan.echo_times[0])
            modelled = raw.operator(readout, field_map=fit.field_map, r2star=fit.r2star)(fit.images[:1])
            misfits.append(misfit(kspace[:1], modelled, fit.images[:1]))
        step.advance(1)
    return _echo_fits(fits, shares, misfits, series.scan.echo_times)


def fit_images(series: ImageSeries, settings: FieldMapSettings, has_decay: bool, step: Step) -> EchoFits:
    """Fit the one frame of a block. Without `has_decay` the magnitudes say nothing of R2*, which is then NaN."""
    (images,) = series.extent.geometry.part(series.read(step.frames), step.slice_index)
    if series.quality.causes[step.frames.start] == NO_SIGNAL:
        return _echo_fits([_unfitted(images, _last_good_map(step))], [images.real.new_zeros(())], [], series.echo_times)
    field_map, share = fit_field(images, series.echo_times, settings.smoothness, near=_last_good_map(step))
    r2star, magnetization = fit_decay(images, series.echo_times, field_map)
    times = images.real.new_tensor(series.echo_times).reshape(-1, *[1] * field_map.ndim)
    modelled = magnetization * torch.exp(-times * (r2star + 2j * math.pi * field_map))
    fit = Baseline(magnetization, r2star if has_decay else torch.full_like(r2star, torch.nan), field_map, images)
    is_good = step.frames.start not in series.quality.bad_frames
    misfits = [misfit(images.flatten(1)[None], modelled.flatten(1)[None])] if is_good else []
    return _echo_fits([fit], [share], misfits, series.echo_times)


def _unfitted(images: Tensor, last_map: Tensor | None) -> Baseline:
    """What stands for the fit of a frame without signal: the last good field map if there is one, and else NaN."""
    unknown = torch.full_like(images[0].real, torch.nan)
    return Baseline(torch.zeros_like(images[0]), unknown, unknown if last_map is None else last_map, images)


def _last_good_map(step: Step) -> Tensor | None:
    """The map of the last good frame before this block, if there is one."""
    earlier = [frame for frame in step.results.load(FrameQuality).good_frames if frame < step.frames.start]
    if not earlier:
        return None
    block = step.results.block_of(earlier[-1])
    return step.on_slice(step.slice_index, block).earlier(EchoFits).maps.field_map[earlier[-1] - block.start]


def _echo_fits(fits: list[Baseline], shares: list[Tensor], misfits: list[Tensor], times: list[float]) -> EchoFits:
    maps = stack_records(fits)
    later = next(echo for echo, time in enumerate(times) if time != times[0])
    phase = (maps.images[:, 0] * maps.images[:, later].conj()).angle()
    worst = torch.stack(misfits).amax(0) if misfits else phase.new_zeros(3, dtype=torch.float64)
    return EchoFits(maps, phase / (2 * math.pi * (times[later] - times[0])), torch.stack(shares), worst)


def _review_fit(causes: str, results: Results) -> Remarks:
    return review_misfit(results, EchoFits, lambda fits: fits.misfit, causes)


def _review_fallback(results: Results) -> Remarks:
    shares = results.whole(EchoFits, lambda fits: fits.fallback_share)[:, results.load(FrameQuality).good_frames]
    return Remarks(warnings=fallback_note(float(shares.mean())))


def _require_echoes(times: list[float]) -> None:
    if len(set(times)) < 2:
        raise InputError(
            "The scan has a single echo time, which cannot tell the field from other phase; give a multi-echo scan."
        )


@public
def fit_echoes(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    smoothness: float | None = FieldMapSettings.smoothness,
    passes: int = FieldMapSettings.passes,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Baseline:
    """Field, R2* and magnetisation of every frame of a multi-echo scan, as `method=fieldmap` gives them.

    Args:
        scan: with at least two echo times.
        calibration: supplies the coil maps and the support; by default, of the scan's first frame.
        smoothness: of the field map, as in `estimate_field_map`.
        passes: as in `estimate_baseline`.
        device: where to work; by default where the calibration was made.
        progress: whether to show a bar.

    Returns:
        The maps and images with the leading axes `(slices, frames)`. They are not differentiable.
    """
    job = raw_job(series_from_call(scan, calibration, device), FieldMapSettings(smoothness=smoothness, passes=passes))
    results, _ = run_in_memory(job, progress)
    return Baseline(
        magnetization=results.whole(EchoFits, lambda fits: fits.maps.magnetization),
        r2star=results.whole(EchoFits, lambda fits: fits.maps.r2star),
        field_map=results.whole(EchoFits, lambda fits: fits.maps.field_map),
        images=results.whole(EchoFits, lambda fits: fits.maps.images),
    )


def _open(request: Request) -> Job:
    if request.data.phase:
        series = images_from_request(request, by_slice=False, sign=request.sign, frames_per_block=1)
        return image_job(series, request.method, request.data)
    if request.data.magnitude:
        raise InputError("A field map is fitted to the phase of several echoes; give those files as data.phase.")
    return raw_job(series_from_request(request), request.method)


METHOD = Method(FieldMapSettings, ("kspace", "trajectory", "sequence", "coil_maps", "magnitude", "phase"), _open)
