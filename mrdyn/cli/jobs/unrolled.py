"""`method=unrolled`: apply a trained unrolled network."""

import math

import torch

from mrdyn.checks import InputError
from mrdyn.cli import recon_config
from mrdyn.cli.jobs.display import Display, magnitude_scale
from mrdyn.cli.jobs.mbir import MbirJob
from mrdyn.cli.launch import own_module
from mrdyn.cli.pieces import Piece
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import load_network
from mrdyn.report.page import Section


def check(config: ReconConfig) -> None:
    """Refuse a missing or foreign checkpoint."""
    _network(config)


def _network(config: ReconConfig) -> UnrolledNetwork:
    method = config.method
    assert isinstance(method, recon_config.Unrolled)
    if method.checkpoint is None:
        raise InputError("method=unrolled needs method.checkpoint; train one with mrdyn-train experiment=unrolled.")
    network = load_network(method.checkpoint, denoiser=own_module(method.denoiser, method.denoiser_arguments))
    if not isinstance(network, UnrolledNetwork):
        raise InputError(f"{method.checkpoint} holds a FieldMapNet; use it with method=fieldmapnet.")
    return network


class UnrolledJob(MbirJob):
    """As `mbir`, with the network in place of the penalty."""

    title = "Unrolled reconstruction"

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.network = _network(config).to(device)

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        kspace, field_map, piece = self.kspace(index, frames, calibration), calibration["static_map"], Piece()
        for echo, (trajectory, time) in enumerate(zip(self.scan.trajectories, self.scan.echo_times)):
            # The network works at t = 0, where the phase is smooth.
            images = self.network(kspace[:, echo], self.operator(calibration, trajectory, field_map=field_map))
            images = images * torch.exp(-2j * math.pi * time * field_map)
            piece |= {f"magnitude{echo}": images.abs(), f"phase{echo}": images.angle()}
        self.advance(len(frames))
        return piece

    def status(self, display: Display) -> list[Section]:
        images = display.series("magnitude0")
        penalised, grey = (
            self.reconstruct_shown(display, display.static("static_map")),
            magnitude_scale(images),
        )
        caption = "The same data and field map under the default Fair penalty."
        return [
            display.viewer("Network and penalty", caption, ("Network", images, grey), ("Fair penalty", penalised, grey))
        ]


open_job = UnrolledJob
