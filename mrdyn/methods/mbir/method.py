"""`method=mbir`: model-based reconstruction with one static field map."""

import math
from dataclasses import dataclass
from functools import partial

import torch

from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.methods.imaging import (
    Images,
    Imaging,
    MbirSettings,
    SliceSolver,
    imaging_for,
    preparation_stages,
    solved_images,
)
from mrdyn.methods.imaging_results import (
    Series,
    acquisition_entries,
    data_reviews,
    image_outputs,
    imaging_remarks,
    review_solves,
)
from mrdyn.methods.mbir.across_frames import solve_together
from mrdyn.methods.retuning import known_maps, retuning_stages, review_retuning, series_under_known_maps
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Extent, Job
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.raw_series import RawSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import RAW_FILES, STATIC_MAP_FILES, Method, Request
from mrdyn.workflow.stages import Step, for_each_block


@dataclass
class StaticSettings(MbirSettings):
    """With the penalties across frames, which only `method=mbir` has."""

    temporal_weight: float = 0.0
    low_rank_weight: float = 0.0

    def check(self) -> None:
        super().check()
        if not (0 <= self.temporal_weight < math.inf and 0 <= self.low_rank_weight < math.inf):
            raise InputError("method.temporal_weight and method.low_rank_weight must be numbers from 0 up.")


def static_job(series: RawSeries, settings: StaticSettings, *, scale_follows_series: bool = False) -> Job:
    """Reconstruct every echo of every frame of `series`, each at its echo time."""
    imaging = imaging_for(series, settings, scale_follows_series=scale_follows_series)
    extent = series.extent(is_thread_safe=True)
    return Job(
        title="Model-based reconstruction",
        inputs=imaging,
        extent=extent,
        stages=[
            *preparation_stages(imaging, fit_echoes=series.reference.field_map is None),
            *retuning_stages(imaging),
            for_each_block(Images, partial(reconstruct_block, imaging, settings)),
        ],
        remarks=imaging_remarks(imaging) + _remarks_across_frames(settings, extent),
        reviews=[*data_reviews(series), partial(review_retuning, imaging), partial(review_solves, imaging)],
        confounds=[bad_frame_columns],
        outputs=image_outputs(series, settings.name),
        acquisition=acquisition_entries(series),
    )


def reconstruct_block(imaging: Imaging, settings: StaticSettings, step: Step) -> Images:
    """Solve each echo under the static map: frame by frame, or all frames together if a penalty couples them."""
    solver = SliceSolver.of(imaging, step)
    raw = solver.raw
    across = settings.temporal_weight, settings.low_rank_weight
    # Where frames are solved together, a bad one would spoil the others, so its nearest good one stands in for it.
    frames = raw.quality.stand_ins(step.frames) if any(across) else step.frames
    field_maps = known_maps(raw, step.results, frames)
    echoes = []
    for readout, kspace in zip(raw.readouts(frames), raw.kspace(frames).unbind(1)):
        if any(across):
            operator = raw.operator(readout, field_map=field_maps)
            echoes.append(solve_together(solver.regularization, operator, kspace, solver.intensity_scale, *across))
        else:
            echoes.append(solver.solve(readout, kspace, field_maps))
    return solved_images(raw, step.frames, field_maps, echoes)


def _remarks_across_frames(settings: StaticSettings, extent: Extent) -> Remarks:
    if not (settings.temporal_weight or settings.low_rank_weight):
        return Remarks()
    if min(map(len, extent.blocks)) < 2:
        raise InputError("A penalty across frames needs two or more at a time; give a series, or raise memory_gib.")
    warning = (
        f"Frames are solved together, in {len(extent.blocks)} block(s). That correlates their noise and lowers fast "
        "responses, so tSNR and t values are not those of independent frames."
    )
    weights = {"Smoothness": settings.temporal_weight, "LowRank": settings.low_rank_weight}
    return Remarks(warnings=[warning], sidecar={"TemporalPenalty": weights})


@public
def reconstruct_static(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    weight: float | None = MbirSettings.weight,
    order: int = MbirSettings.order,
    potential: str = MbirSettings.potential,
    delta: float = MbirSettings.delta,
    tolerance: float = MbirSettings.tolerance,
    max_iterations: int = MbirSettings.max_iterations,
    memory_gib: float = MEMORY_GIB,
    device: torch.device | str | None = None,
    progress: bool = False,
    temporal_weight: float = 0.0,
    low_rank_weight: float = 0.0,
) -> Series:
    """Reconstruct every echo of every frame with the static field map, as `method=mbir` does.

    The images are differentiable by the k-space and by the calibration's field map and coil maps.

    Args:
        scan: the series.
        calibration: from `calibrate`; by default, of the series' first frame. Its `with_maps` can give each frame
            its own field map.
        weight: of the roughness penalty, as a share of the diagonal of AᴴA. By default 0.05, or less for a
            Cartesian scan with little noise.
        order: of its differences, 1 or 2.
        potential: "fair", "quadratic", or "tv" for the total variation, whose default weight is 0.003.
        delta: Fair's δ, as a share of the image's typical magnitude.
        tolerance: of the solver, as in `reconstruct`.
        max_iterations: of the solver.
        memory_gib: for a block of frames and the normal operator; the results come on top.
        device: where to work; by default where the calibration was made.
        progress: whether to show a bar.
        temporal_weight: of `TemporalSmoothness`, as a share of the diagonal of AᴴA.
        low_rank_weight: of `LowRank`: about the share of the typical magnitude below which a component is removed.
    """
    settings = StaticSettings(
        weight=weight,
        order=order,
        potential=potential,
        delta=delta,
        tolerance=tolerance,
        max_iterations=max_iterations,
        temporal_weight=temporal_weight,
        low_rank_weight=low_rank_weight,
    )
    series = series_from_call(scan, calibration, device, memory_gib, takes_frame_maps=True)
    return series_under_known_maps(series, *run_in_memory(static_job(series, settings), progress), tolerance)


def _open(request: Request) -> Job:
    return static_job(series_from_request(request), request.method)


METHOD = Method(StaticSettings, (*RAW_FILES, *STATIC_MAP_FILES), _open)
