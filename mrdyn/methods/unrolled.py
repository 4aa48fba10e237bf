"""`method=unrolled`: apply a trained reconstruction network, ours or the user's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.methods.imaging import Images, MbirSettings, SlicePenalty, first_echo_misfit, imaging_for, preparation_stages
from mrdyn.methods.imaging_results import Series, acquisition_entries, data_reviews, image_outputs, imaging_remarks
from mrdyn.methods.retuning import known_maps, retuning_stages, review_retuning, series_under_known_maps
from mrdyn.networks.interface import name_of, reconstructed_images, reconstructs
from mrdyn.networks.weights import load_network
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.opening import series_from_call, series_from_request
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.request import RAW_FILES, STATIC_MAP_FILES, Method, MethodSettings, Request
from mrdyn.workflow.stages import Step, for_each_block


@dataclass
class UnrolledSettings(MethodSettings):
    """A file of weights and, if they are for the user's own denoiser or whole `module`, its class and arguments."""

    name: str = "unrolled"
    checkpoint: str | None = None
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)
    module: str | None = None
    module_arguments: dict[str, Any] = field(default_factory=dict)


def unrolled_job(series: RawSeries, network: Callable[..., Tensor]) -> Job:
    """As `method=mbir`, with the network in place of the penalty. The penalty serves only the report's comparison."""
    if not reconstructs(network):
        raise InputError(f"{name_of(network)} cannot be called as network(kspace, physics); give one that can.")
    imaging = imaging_for(series, MbirSettings(), scale_follows_series=True)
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


def apply_network(series: RawSeries, network: Callable[..., Tensor], step: Step) -> Images:
    """Every echo of a block, under the static map."""
    raw = RawSlice.of(series, step)
    field_maps = known_maps(raw, step.results, step.frames)
    echoes = zip(raw.trajectories(step.frames), raw.kspace(step.frames).unbind(1), series.scan.echo_times)
    scale = step.earlier(SlicePenalty).intensity_scale.detach()  # as in training, images have a magnitude of about 1
    images = []
    for trajectory, kspace, echo_time in echoes:
        # The network works at t = 0, where the phase is smooth.
        physics = raw.operator(trajectory, field_map=field_maps)
        at_zero = reconstructed_images(network, kspace / scale, physics) * scale
        images.append(at_zero * torch.exp(-2j * math.pi * echo_time * field_maps))
    return Images(torch.stack(images, 1), first_echo_misfit(raw, step.frames, field_maps, images[0]))


@public
def reconstruct_unrolled(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    network: Callable[..., Tensor],
    memory_gib: float = MEMORY_GIB,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Series:
    """Reconstruct every echo of every frame with a network, as `method=unrolled` does.

    It is an `UnrolledNetwork`, or any module that is called as `network(kspace, physics)`. It gets k-space as `(batch,
    coils, samples)`, scaled for images of a magnitude of about 1, and returns `(batch, *grid.shape)`.

    The images are differentiable by the k-space, the calibration's maps and the network's weights. The
    `network` must be on the device of the work; the other arguments are those of `reconstruct_static`.
    """
    series = series_from_call(scan, calibration, device, memory_gib, takes_frame_maps=True)
    return series_under_known_maps(series, *run_in_memory(unrolled_job(series, network), progress), None)


def _network(request: Request) -> nn.Module:
    method = request.method
    if method.checkpoint is None:
        raise InputError("method=unrolled needs method.checkpoint; train one with mrdyn-train experiment=unrolled.")
    denoiser = request.build(method.denoiser, method.denoiser_arguments)
    network = load_network(
        method.checkpoint, denoiser=denoiser, module=request.build(method.module, method.module_arguments)
    )
    if not reconstructs(network):
        raise InputError(
            f"{method.checkpoint} holds a FieldMapNet or another field-map network; use it with method=fieldmapnet."
        )
    return network.to(request.device)


def _open(request: Request) -> Job:
    network = _network(request)
    return unrolled_job(series_from_request(request), network)


METHOD = Method(UnrolledSettings, (*RAW_FILES, *STATIC_MAP_FILES), _open, _network)
