"""`method=mbir`: model-based reconstruction with one static field map."""

import dataclasses

import torch
from torch import Tensor

from mrdyn.checks import require_positive
from mrdyn.cli import recon_config
from mrdyn.cli.jobs.base import Output
from mrdyn.cli.jobs.display import Display, diverging_scale, magnitude_scale, object_in, within
from mrdyn.cli.jobs.raw import RawJob
from mrdyn.cli.pieces import Piece, Pieces
from mrdyn.cli.recon_config import ReconConfig
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale
from mrdyn.solvers.penalties import Roughness
from mrdyn.solvers.scaling import Regularization
from mrdyn.solvers.solution import Solution


def check(config: ReconConfig) -> None:
    """Refuse a penalty that cannot be built."""
    settings = regularization(config)
    require_positive(tolerance=settings.tolerance, max_iterations=settings.max_iterations)
    delta = settings.delta if settings.potential == "fair" else None
    Roughness(settings.weight, order=settings.order, potential=settings.potential, delta=delta)


def regularization(config: ReconConfig) -> Regularization:
    """The method's penalty and stopping rule; the defaults if it has none."""
    method = config.method if isinstance(config.method, recon_config.Mbir) else recon_config.Mbir()
    return Regularization(**{field.name: getattr(method, field.name) for field in dataclasses.fields(Regularization)})


class MbirJob(RawJob):
    """Every echo of every frame, each at its echo time."""

    title = "Model-based reconstruction"

    def __init__(self, config: ReconConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.regularization, name = regularization(config), config.method.name
        self.estimates_map = self.given_map is None and len(self.prior.trajectories) > 1
        self.has_map = self.estimates_map or self.given_map is not None
        if self.estimates_map:
            self.notes.append(f"The static field map is estimated from the echoes of {self.prior.path.name}.")
        elif not self.has_map:
            self.warnings.append("No field is corrected; give data.field_map, or a multi-echo scan as data.prior.")
        for echo, time in enumerate(self.scan.echo_times):
            entity = f"echo-{echo + 1}_" if len(self.scan.echo_times) > 1 else ""
            for entry, part, units in (("magnitude", "mag", "arbitrary"), ("phase", "phase", "rad")):
                sidecar = {"EchoTime": time, "Units": units}
                self.outputs.append(Output(f"{entry}{echo}", "func", f"{entity}part-{part}_desc-{name}_bold", sidecar))
        self.outputs += [
            Output("static_map", "fmap", "desc-static_fieldmap", {"Units": "Hz"}, static=True),
            Output("mask", "func", "desc-support_mask", {"Type": "ROI"}, static=True),
        ]

    def calibrate(self, index: int) -> Piece:
        calibration, prior_kspace = self.prepare(index)
        static = self.baseline(calibration, prior_kspace).field_map if self.estimates_map else self.map_for(index)
        return calibration | {
            "static_map": calibration["level"].new_zeros(self.grid.shape) if static is None else static
        }

    def process(self, index: int, frames: range, calibration: Piece, previous: Piece | None) -> Piece:
        echoes = self.kspace(index, frames, calibration).unbind(1)
        piece = image_piece(
            [self.solve(calibration, data, calibration["static_map"], echo) for echo, data in enumerate(echoes)]
        )
        self.advance(len(frames))
        return piece

    def solve(
        self,
        calibration: Piece,
        kspace: Tensor,
        field_map: Tensor | None,
        echo: int = 0,
        initial: Tensor | None = None,
    ) -> Solution:
        """The images of one echo, `(..., coils, samples)`, at its echo time."""
        readout = self.scan.trajectories[echo].shifted(self.scan.echo_times[echo])
        operator = self.operator(calibration, readout, field_map=field_map)
        return self.regularization.solve(operator, kspace, calibration["level"].to(self.device), initial)

    def reconstruct_shown(self, display: Display, field_maps: Tensor | None) -> Tensor:
        """The magnitudes of the displayed frames under other field maps, or none, for comparison."""

        def one_slice(index: int) -> Tensor:
            calibration = display.pieces.load(index)
            kspace = torch.cat(
                [self.kspace(index, range(frame, frame + 1), calibration)[:, 0] for frame in display.frames]
            )
            maps = None if field_maps is None else field_maps[display.slices.index(index)].to(self.device)
            return self.solve(calibration, kspace, maps).value.abs()

        return display.stack(one_slice)

    def summarise(self, pieces: Pieces) -> list[Section]:
        display = Display(self, pieces)
        images, field = display.series("magnitude0"), display.static("static_map")
        grey, mask = magnitude_scale(images), object_in(images)
        panels = [("Magnitude", images, grey)]
        if self.has_map:
            panels = [
                ("No correction", self.reconstruct_shown(display, None), grey),
                ("Corrected", images, grey),
            ]
            panels.append(("Field map", within(field, mask), diverging_scale(within(field, mask), "field (Hz)")))
        panels.append(("Phase", within(display.series("phase0"), mask), Scale("twilight", -3.14, 3.14, "phase (rad)")))
        coils = display.stack(lambda index: pieces.load(index)["coil_maps"][:4].abs())
        coil_panels = [
            (
                f"Coil {coil}",
                within(coils[:, coil : coil + 1], mask),
                magnitude_scale(coils, "relative sensitivity", "viridis"),
            )
            for coil in range(coils.shape[1])
        ]
        return [
            display.viewer("Images", "The first echo. Compared images share one window.", *panels),
            *(
                [
                    display.viewer(
                        "Coil maps", "The first few, by JSENSE, after any whitening and compression.", *coil_panels
                    )
                ]
                if len(coil_panels) > 1
                else []
            ),
            *self.status(display),
        ]

    def status(self, display: Display) -> list[Section]:
        """How the solves ended."""
        return [display.convergence(self.regularization.tolerance)]


def image_piece(echoes: list[Solution]) -> Piece:
    """Each echo's magnitude and phase, with the worst status among them."""
    piece = {name: torch.stack([getattr(echo, name) for echo in echoes]).amax(0) for name in ("iterations", "residual")}
    for number, echo in enumerate(echoes):
        piece |= {f"magnitude{number}": echo.value.abs(), f"phase{number}": echo.value.angle()}
    return piece


open_job = MbirJob
