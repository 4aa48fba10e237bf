"""`method=unrolled`: apply a trained unrolled network."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from mrdyn.checks import InputError, public
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import load_network
from mrdyn.pipelines.base import Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.mbir import MbirPipeline, MbirSettings, Series
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import RAW_FILES, Method, MethodSettings, Request


@dataclass
class UnrolledSettings(MethodSettings):
    """A file of weights and, if they are for the user's own denoiser, its class and arguments."""

    name: str = "unrolled"
    checkpoint: str | None = None
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)


class UnrolledPipeline(MbirPipeline):
    """As `mbir`, with the network in place of the penalty."""

    title = "Unrolled reconstruction"

    def __init__(
        self,
        scan: RawData,
        calibrator: Calibrator,
        memory_gib: float,
        settings: UnrolledSettings,
        network: UnrolledNetwork,
    ) -> None:
        super().__init__(scan, calibrator, memory_gib, MbirSettings(settings.name))
        self.network = network

    def process(self, step: Step) -> Piece:
        trajectories, kspace = self.acquired(step.slice_index, step.frames, step.calibration)
        field_map, images = step.calibration["static_map"], []
        for trajectory, data, time in zip(trajectories, kspace.unbind(1), self.scan.echo_times):
            # The network works at t = 0, where the phase is smooth.
            at_zero = self.network(data, self.operator(step.calibration, trajectory, field_map=field_map))
            images.append(at_zero * torch.exp(-2j * math.pi * time * field_map))
        checked = self.checked(step, field_map, images[0])
        return checked | {"images": torch.stack(images, 1)}

    def review(self, pieces: Pieces) -> None:
        """A network has no status of convergence."""
        RawPipeline.review(self, pieces)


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
    calibrator = calibrator_for(scan, calibration, device)
    pipeline = UnrolledPipeline(raw_data(scan), calibrator, memory_gib, UnrolledSettings(), network)
    return pipeline.series(in_memory(pipeline, progress))


def _network(request: Request) -> UnrolledNetwork:
    method = request.method
    if method.checkpoint is None:
        raise InputError("method=unrolled needs method.checkpoint; train one with mrdyn-train experiment=unrolled.")
    network = load_network(method.checkpoint, denoiser=request.build(method.denoiser, method.denoiser_arguments))
    if not isinstance(network, UnrolledNetwork):
        raise InputError(f"{method.checkpoint} holds a FieldMapNet; use it with method=fieldmapnet.")
    return network.to(request.device)


def _open(request: Request) -> UnrolledPipeline:
    return open_raw(request, partial(UnrolledPipeline, network=_network(request)))


METHOD = Method(UnrolledSettings, (*RAW_FILES, "field_map"), _open, _network)
