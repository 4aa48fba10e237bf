"""`method=fieldmap`: field, R2* and magnetisation from several echoes."""

import math

import torch

from mrdyn.calibration.baseline import Baseline, echo_images, estimate_baseline
from mrdyn.calibration.field_map import estimate_field_map, fit_decay
from mrdyn.checks import InputError, require_positive
from mrdyn.cli import recon_config
from mrdyn.cli.jobs.base import Job, Output
from mrdyn.cli.jobs.display import Display, diverging_scale, magnitude_scale, object_in, within
from mrdyn.cli.jobs.images import ImageJob
from mrdyn.cli.jobs.raw import RawJob
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.report.page import Section

_TITLE = "Field map, R2* and magnetisation"
_OUTPUTS = [
    Output("field_map", "fmap", "desc-regularized_fieldmap", {"Units": "Hz"}),
    Output("magnitude", "fmap", "desc-regularized_magnitude", {"Units": "arbitrary"}),
    Output("r2star", "anat", "R2starmap", {"Units": "1/s"}),
    Output("magnetization", "anat", "S0map", {"Units": "arbitrary"}),
]


def check(config: ReconConfig) -> None:
    """Refuse settings out of range."""
    require_positive(passes=_settings(config).passes)


def open_job(config: ReconConfig, device: torch.device) -> Job:
    """From raw data or from images."""
    return _FromImages(config, device) if config.data.phase else _FromKspace(config, device)


class _FromKspace(RawJob):
    title = _TITLE

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        _require_echoes(self.scan.echo_times)
        self.outputs = [*_OUTPUTS, Output("mask", "fmap", "desc-support_mask", {"Type": "ROI"}, static=True)]
        self.block = min(self.block, 4)

    def calibrate(self, index: int) -> Piece:
        calibration, kspace = self.prepare(index)
        maps = {"coil_maps": calibration["coil_maps"], "mask": calibration["mask"]}
        return calibration | {
            "uncorrected": echo_images(self.grid, self.trajectories(self.scan), kspace, dict(maps))[0].abs()
        }

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        settings, baselines = _settings(self.config), []
        for kspace in self.kspace(index, frames, calibration):
            baselines.append(
                estimate_baseline(
                    self.grid,
                    self.trajectories(self.scan),
                    kspace,
                    coil_maps=calibration["coil_maps"],
                    mask=calibration["mask"],
                    smoothness=settings.smoothness,
                    passes=settings.passes,
                )
            )
            self.advance(1)
        return _piece(baselines, self.scan.echo_times)

    def summarise(self, pieces: Pieces) -> list[Section]:
        display = Display(self, pieces)
        images = display.series("magnitude")[:, :1]
        grey = magnitude_scale(images)
        panels = ("No correction", display.static("uncorrected"), grey), ("Corrected", images, grey)
        return [
            _maps_section(display),
            display.viewer("First echo", "The first frame, in one window.", *panels),
        ]


class _FromImages(ImageJob):
    title, block = _TITLE, 1

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device, by_slice=False)
        _require_echoes(self.echo_times)
        self.outputs = _OUTPUTS
        self.notes.append(
            f"The phase is taken to {'fall' if config.sign == '1' else 'rise'} with time where the field is positive."
        )

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        (images,) = self.part(index, frames)
        images = images if self.config.sign == "1" else images.conj()
        field_map = estimate_field_map(images, self.echo_times, smoothness=_settings(self.config).smoothness)
        r2star, magnetization = fit_decay(images, self.echo_times, field_map)
        self.advance(1)
        return _piece([Baseline(magnetization, r2star, field_map, images)], self.echo_times)

    def summarise(self, pieces: Pieces) -> list[Section]:
        return [_maps_section(Display(self, pieces))]


def _settings(config: ReconConfig) -> recon_config.FieldMap:
    assert isinstance(config.method, recon_config.FieldMap)
    return config.method


def _require_echoes(times: list[float]) -> None:
    if len(set(times)) < 2:
        raise InputError(
            "The scan has a single echo time, which cannot tell the field from other phase; give a multi-echo scan."
        )


def _piece(baselines: list[Baseline], times: list[float]) -> Piece:
    magnetization, r2star, field_map, images = map(
        torch.stack, zip(*(vars(baseline).values() for baseline in baselines))
    )
    later = next(echo for echo, time in enumerate(times) if time != times[0])
    plain = (images[:, 0] * images[:, later].conj()).angle() / (2 * math.pi * (times[later] - times[0]))
    return {
        "field_map": field_map,
        "r2star": r2star,
        "magnetization": magnetization.abs(),
        "magnitude": images[:, 0].abs(),
        "plain": plain,
    }


def _maps_section(display: Display) -> Section:
    support = object_in(display.series("magnitude"))
    field, plain, r2star, magnetization = (
        within(display.series(name), support) for name in ("field_map", "plain", "r2star", "magnetization")
    )
    hertz = diverging_scale(field, "field (Hz)")
    return display.viewer(
        "Maps",
        "Shown within the object; the files continue smoothly beyond it. R2* needs echoes that are far apart.",
        ("Regularised field map", field, hertz),
        ("Two-echo phase difference", plain, hertz),
        ("R2*", r2star, magnitude_scale(r2star, "R2* (1/s)", "viridis")),
        ("Magnetisation", magnetization, magnitude_scale(magnetization)),
    )
