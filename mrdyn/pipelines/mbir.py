"""`method=mbir`: model-based reconstruction with one static field map."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.quick_look import is_cartesian, relative_noise
from mrdyn.checks import InputError, public, require_choice, require_positive
from mrdyn.io.derivatives import phase_encoding
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.methods.mbir.across_frames import solve_together
from mrdyn.methods.misfit import misfit
from mrdyn.pipelines.base import Output, Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import RAW_FILES, Method, MethodSettings
from mrdyn.sampling.trajectory import Trajectory, first_of
from mrdyn.solvers.penalties import Roughness
from mrdyn.solvers.scaling import Regularization
from mrdyn.solvers.solution import Solution

_LEAST_WEIGHT, _USUAL_WEIGHT, _USUAL_TV_WEIGHT = 5e-4, 0.05, 0.003
_SECOND_DIFFERENCE = 0.3  # what an image of a head typically has, as a share of its level
_SHORT_READOUT = 0.015  # s


@dataclass
class MbirSettings(MethodSettings):
    """The penalty and the stopping rule, as `Regularization` describes them."""

    name: str = "mbir"
    weight: float | None = None
    order: int = 2
    potential: str = "fair"
    delta: float = 0.5
    tolerance: float = 1e-4
    max_iterations: int = 200

    def check(self) -> None:
        require_positive(tolerance=self.tolerance, max_iterations=self.max_iterations)
        require_choice("method.potential", self.potential, ("fair", "quadratic", "tv"))
        if self.potential == "tv" and (self.order, self.delta) != (MbirSettings.order, MbirSettings.delta):
            raise InputError("method.order and method.delta have no effect on potential=tv; leave them out.")
        Roughness(
            self.weight or 0.0, order=self.order, potential="fair", delta=self.delta if self.potential == "fair" else 1
        )


@dataclass
class StaticSettings(MbirSettings):
    """With the penalties across frames, which only `method=mbir` has."""

    temporal_weight: float = 0.0
    low_rank_weight: float = 0.0

    def check(self) -> None:
        super().check()
        if not (0 <= self.temporal_weight < math.inf and 0 <= self.low_rank_weight < math.inf):
            raise InputError("method.temporal_weight and method.low_rank_weight must be numbers from 0 up.")


@dataclass(frozen=True, kw_only=True)
class Series:
    """The images of a scan, with the maps that they were reconstructed with.

    Attributes:
        images: complex, `(slices, frames, echoes, *grid.shape)`, each at its echo time.
        field_maps: `(slices, frames, *grid.shape)` in Hz.
        static_images: `(slices, frames, *grid.shape)`, the first echo as the static map gives it.
        converged: `(slices, frames)`, whether every echo reached the tolerance; None for a network's images.
        iterations: `(slices, frames)`, the most that an echo took; None likewise.
        residual: `(slices, frames)`, the largest of an echo, as in `Solution`; None likewise.
        poses: `(frames, 6)`, the head's translation in m and rotation vector in radians since the prior, in RAS
            and about its origin; None if motion was not estimated.
        realigned: `(slices, frames, *grid.shape)`, the first echo's magnitude with that motion undone; None likewise.
        notes: the choices that were made.
    """

    images: Tensor
    field_maps: Tensor
    static_images: Tensor
    converged: Tensor | None
    iterations: Tensor | None
    residual: Tensor | None
    notes: list[str]
    poses: Tensor | None = None
    realigned: Tensor | None = None


class MbirPipeline(RawPipeline):
    """Every echo of every frame, each at its echo time."""

    title = "Model-based reconstruction"

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: MbirSettings) -> None:
        super().__init__(scan, calibrator, memory_gib)
        settings.check()
        values = {field.name: getattr(settings, field.name) for field in dataclasses.fields(Regularization)}
        is_tv = settings.potential == "tv"
        values["weight"] = (
            (_USUAL_TV_WEIGHT if is_tv else _USUAL_WEIGHT) if settings.weight is None else settings.weight
        )
        self.regularization = Regularization(**values)
        # A long or curved readout needs the usual weight against the errors of its maps; lines only against noise.
        first = scan.trajectories[0]
        is_short = not calibrator.has_map or first.times.max() - first.times.min() < _SHORT_READOUT
        self.follows_noise = settings.weight is None and not is_tv and is_short and is_cartesian(self.grid, first.k)
        self.fits_prior = calibrator.given_map is None
        if calibrator.has_map:
            scan.require_timing()
            self.prior.require_timing()
        if not calibrator.has_map:
            self.warnings.append("No field is corrected; give data.field_map, or a multi-echo scan as data.prior.")
        elif calibrator.given_map is None:
            self.notes.append(f"The static field map is estimated from the echoes of the scan {self.prior.name}.")
        encoding = {} if scan.missing_timing else phase_encoding(self.grid, first)
        # With these keys at the top of its sidecar, other tools would correct a corrected image again.
        encoding = {"AcquiredPhaseEncoding": encoding or None} if calibrator.has_map else encoding
        self.acquisition_keys = encoding | {"SliceTiming": scan.slice_times, "B0Corrected": calibrator.has_map}
        is_timed = any(scan.echo_times) or not scan.missing_timing
        for echo, time in enumerate(scan.echo_times):
            entity = f"echo-{echo + 1}_" if len(scan.echo_times) > 1 else ""
            for function, part, units in ((torch.abs, "mag", "arbitrary"), (torch.angle, "phase", "rad")):
                name, sidecar = (
                    f"{entity}part-{part}_desc-{settings.name}_bold",
                    {"EchoTime": time if is_timed else None, "Units": units},
                )
                self.outputs.append(Output("images", "func", name, sidecar, view=partial(_of_echo, function, echo)))
        # No other tool may take these zeros for a measured field.
        absent = {} if calibrator.has_map else {"B0FieldIdentifier": None, "Description": "No field was measured"}
        self.outputs += [
            Output("static_map", "fmap", "desc-static_fieldmap", {"Units": "Hz"} | absent, static=True),
            Output("magnitude", "fmap", "desc-static_magnitude", {"Units": "arbitrary"} | absent, static=True),
            Output("mask", "func", "desc-support_mask", {"Type": "ROI"}, static=True),
        ]

    def calibrate(self, index: int) -> Piece:
        calibration = super().calibrate(index)
        if self.follows_noise:
            trajectories, kspace = self.acquired(index, range(1), calibration)
            noise = relative_noise(self.grid, first_of(trajectories[0]).k, kspace[0, 0].detach(), calibration["level"])
            calibration["weight"] = (noise / _SECOND_DIFFERENCE).square().clamp(_LEAST_WEIGHT, _USUAL_WEIGHT)
        return {"static_map": calibration["level"].new_zeros(self.grid.shape)} | calibration

    def process(self, step: Step) -> Piece:
        trajectories, kspace = self.acquired(step.slice_index, step.frames, step.calibration)
        echoes = zip(self.at_echoes(trajectories), kspace.unbind(1))
        piece = image_piece([self.solve_block(step.calibration, *echo) for echo in echoes])
        return piece | self.checked(step, step.calibration["static_map"], piece["images"][:, 0])

    @torch.no_grad()
    def checked(self, step: Step, field_maps: Tensor, images: Tensor) -> Piece:
        """The `misfit` of a block's first echo. Its ends stand for it, since this costs a third of a solve."""
        ends = sorted({0, len(images) - 1})
        maps = field_maps[ends] if field_maps.ndim > self.grid.ndim else field_maps
        trajectories, kspace = self.acquired(step.slice_index, [step.frames[end] for end in ends], step.calibration)
        operator = self.operator(step.calibration, self.at_echoes(trajectories)[0], field_map=maps)
        operator.tolerance = 1e-2
        return {"misfit": misfit(kspace[:, 0], operator(images[ends]), images[ends])}

    def at_echoes(self, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
        """The series' trajectories with times from each one's echo."""
        return [trajectory.shifted(time) for trajectory, time in zip(trajectories, self.scan.echo_times)]

    def solve(
        self,
        calibration: Piece,
        readout: Trajectory,
        kspace: Tensor,
        field_map: Tensor | None,
        initial: Tensor | None = None,
    ) -> Solution:
        """The images of one echo, `(..., coils, samples)`."""
        operator = self.operator(calibration, readout, field_map=field_map)
        return self.penalty(calibration).solve(operator, kspace, calibration["level"].to(self.device), initial)

    def solve_block(self, calibration: Piece, readout: Trajectory, kspace: Tensor) -> Solution:
        """The images of one echo of a block of frames, under the static map."""
        return self.solve(calibration, readout, kspace, calibration["static_map"])

    def penalty(self, calibration: Piece) -> Regularization:
        """That of a slice."""
        weight = float(calibration.get("weight", self.regularization.weight))
        return dataclasses.replace(self.regularization, weight=weight)

    def for_comparison(
        self, index: int, frames: Sequence[int], calibration: Piece, field_maps: Tensor | None
    ) -> Tensor:
        """The first echo of some frames under other field maps, or none: `(frames, *grid.shape)`."""
        trajectories, kspace = self.acquired(index, frames, calibration)
        maps = None if field_maps is None else field_maps.to(self.device)
        return self.solve(calibration, self.at_echoes(trajectories)[0], kspace[:, 0], maps).value

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        if self.follows_noise:
            weight = torch.stack([pieces.load(index)["weight"] for index in pieces.complete()]).median()
            self.notes.append(f"The penalty's weight follows the noise, at about {weight:.2g}; method.weight fixes it.")
        is_stuck = pieces.whole("residual") > self.regularization.tolerance
        stuck = {str(i): row.nonzero().flatten().tolist() for i, row in zip(pieces.complete(), is_stuck) if row.any()}
        self.sidecar |= {"Converged": not stuck, "UnconvergedFrames": stuck or None}
        if stuck:
            self.warnings.append(f"{int(is_stuck.sum())} image(s) did not converge; raise method.max_iterations.")

    def series(self, pieces: Pieces) -> Series:
        """The results of a library call."""
        entries = pieces.load(0, pieces.blocks[0])
        found = {name: pieces.whole(name) for name in entries if name != "misfit"}
        static = torch.stack([pieces.load(index)["static_map"] for index in range(pieces.slices)])
        first_echo, residual = found["images"][:, :, 0], found.get("residual")
        return Series(
            images=found["images"],
            field_maps=found.get("field_map", static[:, None].expand(first_echo.shape)),
            static_images=first_echo,
            converged=None if residual is None else residual <= self.regularization.tolerance,
            iterations=found.get("iterations"),
            residual=residual,
            notes=self.notes,
        )


class StaticPipeline(MbirPipeline):
    """`method=mbir` itself, whose penalties may couple the frames of a block."""

    is_reentrant = True

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: StaticSettings) -> None:
        super().__init__(scan, calibrator, memory_gib, settings)
        self.across = settings.temporal_weight, settings.low_rank_weight
        if any(self.across):
            blocks = Pieces(1, self.frames, self.block).blocks
            if min(map(len, blocks)) < 2:
                raise InputError(
                    "A penalty across frames needs two or more at a time; give a series, or raise memory_gib."
                )
            self.sidecar["TemporalPenalty"] = dict(zip(("Smoothness", "LowRank"), self.across))
            self.warnings.append(
                f"Frames are solved together, in {len(blocks)} block(s). That correlates their noise and lowers fast "
                "responses, so tSNR and t values are not those of independent frames."
            )

    def solve_block(self, calibration: Piece, readout: Trajectory, kspace: Tensor) -> Solution:
        if not any(self.across):
            return super().solve_block(calibration, readout, kspace)
        operator = self.operator(calibration, readout, field_map=calibration["static_map"])
        return solve_together(self.penalty(calibration), operator, kspace, calibration["level"], *self.across)


def image_piece(echoes: list[Solution]) -> Piece:
    """The `images` of all echoes, with the worst status among them."""
    piece = {name: torch.stack([getattr(echo, name) for echo in echoes]).amax(0) for name in ("iterations", "residual")}
    return piece | {"images": torch.stack([echo.value for echo in echoes], 1)}


def _of_echo(function: Callable[[Tensor], Tensor], echo: int, images: Tensor) -> Tensor:
    return function(images[:, echo])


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
        calibration: from `calibrate`; by default, of the series' first frame.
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
    penalty = weight, order, potential, delta, tolerance, max_iterations
    settings = StaticSettings(MbirSettings.name, *penalty, temporal_weight, low_rank_weight)
    pipeline = StaticPipeline(raw_data(scan), calibrator_for(scan, calibration, device), memory_gib, settings)
    return pipeline.series(in_memory(pipeline, progress))


METHOD = Method(StaticSettings, (*RAW_FILES, "field_map"), partial(open_raw, make=StaticPipeline))
