"""`method=unrolled`: apply a trained unrolled network."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.methods.imaging import (
    Images,
    MbirSettings,
    Series,
    acquisition_entries,
    data_reviews,
    first_echo_misfit,
    image_outputs,
    imaging_for,
    imaging_remarks,
    preparation_stages,
)
from mrdyn.methods.retuning import known_maps, retuning_stages, review_retuning, series_under_known_maps
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import load_network
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.request import RAW_FILES, Method, MethodSettings, Request
from mrdyn.workflow.stages import Step, for_each_block


@dataclass
class UnrolledSettings(MethodSettings):
    """A file of weights and, if they are for the user's own denoiser, its class and arguments."""

    name: str = "unrolled"
    checkpoint: str | None = None
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)


def unrolled_job(series: RawSeries, network: UnrolledNetwork) -> Job:
    """As `method=mbir`, with the network in place of the penalty. The penalty serves only the report's comparison."""
    imaging = imaging_for(series, MbirSettings())
    return Job(
        title="Unrolled reconstruction",
        inputs=imaging,
        extent=series.extent(),
        stages=[
            *preparation_stages(imaging, fit_echoes=series.reference.field_map is None),
            *retuning_stages(imaging),
            for_each_block(Images, partial(apply_network, series, network)),
        ],
        remarks=imaging_remarks(imaging),
        reviews=[*data_reviews(series), partial(review_retuning, imaging)],
        confounds=[bad_frame_columns],
        outputs=image_outputs(series, UnrolledSettings.name),
        acquisition=acquisition_entries(series),
    )


def apply_network(series: RawSeries, network: UnrolledNetwork, step: Step) -> Images:
    """Every echo of a block, under the static map."""
    raw = RawSlice.of(series, step)
    field_maps = known_maps(raw, step.results, step.frames)
    echoes = zip(raw.trajectories(step.frames), raw.kspace(step.frames).unbind(1), series.scan.echo_times)
    images = []
    for trajectory, kspace, echo_time in echoes:
        # The network works at t = 0, where the phase is smooth.
        at_zero = network(kspace, raw.operator(trajectory, field_map=field_maps))
        images.append(at_zero * torch.exp(-2j * math.pi * echo_time * field_maps))
    return Images(torch.stack(images, 1), first_echo_misfit(raw, step.frames, field_maps, images[0]))


@public
def reconstruct_unrolled(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    network: UnrolledNetwork,
    memory_gib: float = MEMORY_GIB,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Series:
    """Reconstruct every echo of every frame with an unrolled network, as `method=unrolled` does.

    The images are differentiable by the k-space, the calibration's maps and the network's weights. The
    `network` must be on the device of the work; the other arguments are those of `reconstruct_static`.
    """
    series = series_from_call(scan, calibration, device, memory_gib, takes_frame_maps=True)
    return series_under_known_maps(series, *run_in_memory(unrolled_job(series, network), progress), None)


def _network(request: Request) -> UnrolledNetwork:
    method = request.method
    if method.checkpoint is None:
        raise InputError("method=unrolled needs method.checkpoint; train one with mrdyn-train experiment=unrolled.")
    network = load_network(method.checkpoint, denoiser=request.build(method.denoiser, method.denoiser_arguments))
    if not isinstance(network, UnrolledNetwork):
        raise InputError(f"{method.checkpoint} holds a FieldMapNet; use it with method=fieldmapnet.")
    return network.to(request.device)


def _open(request: Request) -> Job:
    network = _network(request)
    return unrolled_job(series_from_request(request), network)


METHOD = Method(UnrolledSettings, (*RAW_FILES, "field_map"), _open, _network)
