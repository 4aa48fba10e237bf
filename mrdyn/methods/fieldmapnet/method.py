"""`method=fieldmapnet` and its public call: a field map for each frame, and the series reconstructed with it."""

import dataclasses

import torch
from torch import nn

from mrdyn.calibration.reference import MEMORY_GIB
from mrdyn.calibration.result import Calibration
from mrdyn.checks import InputError, public
from mrdyn.io.raw.scan import Scan
from mrdyn.methods.fieldmapnet.from_kspace import kspace_job
from mrdyn.methods.fieldmapnet.images.job import image_job
from mrdyn.methods.fieldmapnet.results import (
    FieldMaps,
    FirstImages,
    Realigned,
    TransformedKspace,
)
from mrdyn.methods.fieldmapnet.settings import FieldMapNetSettings, Network
from mrdyn.methods.imaging_results import Series, static_series
from mrdyn.networks.interface import reconstructs
from mrdyn.networks.weights import load_network
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.job import Job
from mrdyn.workflow.opening import events_for, series_from_call, series_from_request
from mrdyn.workflow.protocols.matching import Needs
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import RAW_FILES, STATIC_MAP_FILES, Method, Request
from mrdyn.workflow.results import Results

_NEEDS = Needs(phase_of_slices=True)


@public
def reconstruct_series(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    network: Network | None = None,
    estimator: str = FieldMapNetSettings.estimator,
    motion: bool = FieldMapNetSettings.motion,
    weight: float | None = FieldMapNetSettings.weight,
    order: int = FieldMapNetSettings.order,
    potential: str = FieldMapNetSettings.potential,
    delta: float = FieldMapNetSettings.delta,
    tolerance: float = FieldMapNetSettings.tolerance,
    max_iterations: int = FieldMapNetSettings.max_iterations,
    memory_gib: float = MEMORY_GIB,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Series:
    """Give each frame its own field map and reconstruct it with that, as `method=fieldmapnet` does.

    Images and maps are differentiable by the k-space, the calibration's field map and coil maps, and the
    network's weights. The arguments that are not listed are those of `reconstruct_static`.

    Args:
        scan: a series of 2D slices, of 3D EPI or of stacks of spirals. The results of a 3D one are cut into slices.
        calibration: of a multi-echo reference scan (`prior`); by default, of the series' first frame.
        network: a `FieldMapNet`, on the device of the work. By default the shipped weights.
        estimator: "both", "network", "phase" or "gated", as in `update_field_map`.
        motion: whether each frame's pose is estimated and the reference moved with the head.
    """
    settings = FieldMapNetSettings(
        weight=weight,
        order=order,
        potential=potential,
        delta=delta,
        tolerance=tolerance,
        max_iterations=max_iterations,
        estimator=estimator,
        motion=motion,
    )
    series = series_from_call(scan, calibration, device, memory_gib, needs=_NEEDS)
    job = kspace_job(series, settings, network, in_memory=True)
    return dynamic_series(*run_in_memory(job, progress), settings)


def dynamic_series(results: Results, remarks: Remarks, settings: FieldMapNetSettings) -> Series:
    """What `reconstruct_series` returns, from the results of its job."""
    motion = settings.motion
    return dataclasses.replace(
        static_series(results, remarks, settings.tolerance),
        field_maps=results.whole(FieldMaps, lambda maps: maps.values),
        static_images=results.whole(FirstImages, lambda images: images.static),
        frequency_images=results.whole(FirstImages, lambda images: images.frequency),
        frequencies=results.whole(TransformedKspace, lambda block: block.frequencies),
        poses=results.series(Realigned, lambda block: block.poses) if motion else None,
        realigned=results.series(Realigned, lambda block: block.magnitudes).transpose(0, 1) if motion else None,
    )


def _network(request: Request) -> nn.Module | None:
    method = request.method
    module = request.build(method.module, method.module_arguments)
    if method.checkpoint is None:
        return None
    network = load_network(method.checkpoint, module=module)
    if reconstructs(network):
        raise InputError(f"{method.checkpoint} holds another network than FieldMapNet; use it with method=unrolled.")
    return network.to(request.device)


def _open(request: Request) -> Job:
    data, settings, network = request.data, request.method, _network(request)
    if data.phase or data.magnitude:
        return image_job(request, network)
    # A simulated scan, which has a truth, brings its events unasked.
    if data.events is not None and not settings.motion and not data.truth:
        raise InputError(
            "data.events is compared with the realigned series, which needs method.motion=true; set that, or leave "
            "data.events out."
        )
    series = series_from_request(request, needs=_NEEDS)
    events, of_events = events_for(series.extent(), data) if settings.motion else ([], Remarks())
    series = dataclasses.replace(series, remarks=series.remarks + of_events)
    return kspace_job(series, settings, network, events, in_memory=False)


METHOD = Method(FieldMapNetSettings, (*RAW_FILES, *STATIC_MAP_FILES, "magnitude", "phase", "events"), _open, _network)
