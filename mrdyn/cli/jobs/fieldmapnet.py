"""`method=fieldmapnet`: a field map for each frame, and the series reconstructed with it."""

import math
from pathlib import Path

import torch

from mrdyn.checks import InputError, require_choice
from mrdyn.cli import recon_config
from mrdyn.cli.jobs import mbir
from mrdyn.cli.jobs.base import Job, Output
from mrdyn.cli.jobs.display import Display
from mrdyn.cli.jobs.fieldmapnet_report import field_sections, image_sections
from mrdyn.cli.jobs.images import ImageJob
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.io.field_maps import read_field_map
from mrdyn.methods.field_update import ESTIMATORS, update_field_map
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.weights import load_network
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.report.page import Section

_TITLE = "FieldMapNet: a field map for each frame"
_FIELD_SERIES = Output("field_map", "func", "desc-fieldmapnet_fieldmap", {"Units": "Hz"})
_TRAINED_ECHO_TIMES, _TRAINED_VOXELS = (0.014, 0.047), (0.0019, 0.0041)  # s, m


def check(config: ReconConfig) -> None:
    """Refuse a bad penalty, estimator or checkpoint."""
    mbir.check(config)
    _Updater(config, torch.device("cpu"))


def open_job(config: ReconConfig, device: torch.device) -> Job:
    """From raw data or from images."""
    return _FromImages(config, device) if config.data.phase else _FromKspace(config, device)


class _Updater:
    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        method = config.method
        assert isinstance(method, recon_config.FieldMapNet)
        require_choice("method.estimator", method.estimator, ESTIMATORS)
        network = load_network(method.checkpoint)
        if not isinstance(network, FieldMapNet):
            raise InputError(
                f"{method.checkpoint} holds another network than FieldMapNet; use it with method=unrolled."
            )
        self.network, self.estimator = network.to(device), method.estimator
        self.is_shipped = method.checkpoint is None and method.estimator != "phase"

    def __call__(
        self, images: torch.Tensor, calibration: Piece, echo_time: float, operator: FieldCorrectedNufft | None = None
    ) -> torch.Tensor:
        priors = calibration["prior_image"], calibration["prior_map"]
        return update_field_map(
            images, *priors, echo_time, network=self.network, estimator=self.estimator, operator=operator
        )

    def describe(self, job: Job, echo_time: float) -> None:
        """Say what the weights know."""
        if self.is_shipped:
            job.notes.append("The shipped weights were trained on simulation only.")
            checks = [(echo_time, _TRAINED_ECHO_TIMES)] + [
                (size, _TRAINED_VOXELS) for size in job.geometry.grid.voxel_size
            ]
            if not all(low <= value <= high for value, (low, high) in checks):
                job.warnings.append(
                    "The shipped weights know TE 14 to 47 ms and voxels of 2 to 4 mm; this scan lies outside that."
                )


class _FromKspace(mbir.MbirJob):
    title, needs_same_echo_time = _TITLE, True

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        if self.grid.ndim != 2:
            raise InputError("FieldMapNet works on 2D slices and this scan is 3D; use method=mbir or method=track.")
        if not self.has_map:
            raise InputError(
                "FieldMapNet starts from a static map; give a multi-echo scan as data.prior, or data.field_map."
            )
        self.update = _Updater(config, device)
        self.update.describe(self, self.scan.echo_times[0])
        self.outputs.append(_FIELD_SERIES)

    def calibrate(self, index: int) -> Piece:
        calibration, kspace = self.prepare(index)
        static = self.map_for(index)
        prior_map = self.baseline(calibration, kspace).field_map if len(kspace) > 1 or static is None else static
        static = prior_map if static is None else static
        readout = self.prior.trajectories[0].shifted(self.prior.echo_times[0])
        image = self.regularization.solve(
            self.operator(calibration, readout, field_map=static), kspace[0], calibration["level"]
        )
        # The series may have another flip angle than the prior, and Fair's δ must follow it.
        gain = self.kspace(index, range(1), calibration)[0, 0].abs().max() / kspace[0].abs().max()
        level = calibration["level"] * torch.where(torch.isfinite(gain) & (gain > 0), gain, 1)
        return calibration | {
            "static_map": static,
            "prior_map": prior_map,
            "prior_image": image.value,
            "level": level,
        }

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        echoes = self.kspace(index, frames, calibration).unbind(1)
        static = self.solve(calibration, echoes[0], calibration["static_map"]).value
        field_maps = self.update(
            static, calibration, self.scan.echo_times[0], self.operator(calibration, self.scan.trajectories[0])
        )
        solutions = [
            self.solve(calibration, data, field_maps, echo, None if echo else static)
            for echo, data in enumerate(echoes)
        ]
        self.advance(len(frames))
        return mbir.image_piece(solutions) | {"field_map": field_maps, "static_magnitude": static.abs()}

    def summarise(self, pieces: Pieces) -> list[Section]:
        display = Display(self, pieces)
        return [
            *field_sections(display),
            *image_sections(display, self.reconstruct_shown),
            *self.status(display),
        ]


class _FromImages(ImageJob):
    title = _TITLE

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device, by_slice=True)
        data = self.data
        if data.field_map is None or data.prior is not None:
            raise InputError("With images, give the field at the first frame as data.field_map, and no data.prior.")
        self.prior_map = read_field_map(
            Path(data.field_map), self.geometry, data.field_map_unit, data.field_map_flip, self.notes
        )
        self.prior_map = self.prior_map * self._sign()
        self.update, self.outputs = _Updater(config, device), [_FIELD_SERIES]
        self.update.describe(self, self.echo_times[0])

    def calibrate(self, index: int) -> Piece:
        return {
            "prior_image": self.part(index, range(1))[0, 0],
            "prior_map": self.geometry.part(self.prior_map, index),
        }

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        field_maps = self.update(self.part(index, frames)[:, 0], calibration, self.echo_times[0])
        self.advance(len(frames))
        return {"field_map": field_maps}

    def summarise(self, pieces: Pieces) -> list[Section]:
        return field_sections(Display(self, pieces))

    def _sign(self) -> int:
        """The right sign takes the field's fringes out of the first image, so neighbours agree in phase."""
        if self.config.sign != "auto":
            return int(self.config.sign)
        agreement = {}
        for sign in (1, -1):
            flat = self.images[0, 0].to(torch.complex128) * torch.exp(
                2j * math.pi * sign * self.echo_times[0] * self.prior_map
            )
            neighbours = torch.cat(
                [(flat[1:] * flat[:-1].conj()).flatten(), (flat[:, 1:] * flat[:, :-1].conj()).flatten()]
            )
            agreement[sign] = float(neighbours.real.sum() / neighbours.abs().sum())
        sign = max(agreement, key=agreement.__getitem__)
        self.sidecar["FieldMapSign"] = sign
        self.notes.append(
            f"sign=auto chose {sign}: neighbours agree in phase by {agreement[1]:.3f} with the map as it is, "
            f"and {agreement[-1]:.3f} with its sign reversed."
        )
        return sign
