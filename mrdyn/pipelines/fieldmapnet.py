"""`method=fieldmapnet`: a field map for each frame, and the series reconstructed with it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.calibration.sign import phase_agreement
from mrdyn.checks import InputError, public, require_choice
from mrdyn.io.derivatives import Derivatives
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.methods.fieldmapnet.field_update import ESTIMATORS, shipped_network, update_field_map
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import load_network
from mrdyn.physics.encoding.time_segment_images import Projection, data_term, project
from mrdyn.pipelines.base import Output, Pipeline, SliceStage, Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for, fitted
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.images import ImagePipeline
from mrdyn.pipelines.mbir import MbirPipeline, MbirSettings, Series, image_piece
from mrdyn.pipelines.motion import REALIGNED, Motion, MovedPrior
from mrdyn.pipelines.opening import events_for, given_map, open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.request import RAW_FILES, Method, Request
from mrdyn.sampling.trajectory import leading_axes
from mrdyn.solvers.solution import Solution

_TITLE = "FieldMapNet: a field map for each frame"
_FIELD_SERIES = Output("field_map", "func", "desc-fieldmapnet_fieldmap", {"Units": "Hz"})
_TRAINED_ECHO_TIMES, _TRAINED_VOXELS = (0.014, 0.047), (0.0019, 0.0041)  # s, m
STATIC = "first pass"
_SAME_MAP = 0.015  # cycles at the echo time, as a root mean square; a map that moves less needs no pass of its own
_TERM_IMAGES, _USUAL_TERMS = "term images", 6  # 12 terms, in a mask of half the grid
_FOR_PHASE = 5e-3, 1e-3  # tolerances of operator and solver for images that only give their phase: hundredths of a Hz
_Network = Callable[[Tensor], Tensor]


@dataclass
class FieldMapNetSettings(MbirSettings):
    """Those of `mbir`, the `estimator` of `update_field_map`, and weights, which may be for the user's `module`."""

    name: str = "fieldmapnet"
    estimator: str = "both"
    checkpoint: str | None = None
    motion: bool = True
    module: str | None = None
    module_arguments: dict[str, Any] = field(default_factory=dict)

    def check(self) -> None:
        super().check()
        require_choice("method.estimator", self.estimator, ESTIMATORS)
        if self.checkpoint is None and self.module is not None:
            raise InputError("method.module needs its weights; give them as method.checkpoint.")


class _WithMotion(Pipeline):
    motion: Motion | None = None
    echo_time: float

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        if self.motion:
            self.motion.review(pieces)

    def write(self, pieces: Pieces, derivatives: Derivatives) -> None:
        super().write(pieces, derivatives)
        if self.motion:
            self.motion.write(pieces, derivatives)

    def with_prior(self, calibration: Piece, image: Tensor, prior_map: Tensor) -> Piece:
        """A slice's calibration with what `prior_for` needs."""
        parts = self.motion.parts(image, prior_map) if self.motion else {}
        return calibration | {"prior_image": image, "prior_map": prior_map} | parts

    def prior_for(self, step: Step) -> MovedPrior:
        """The prior, moved with the head if motion is estimated."""
        if self.motion:
            return self.motion.prior(step)
        return MovedPrior(*(step.calibration[name] for name in ("static_map", "prior_map", "prior_image")))


class FieldMapNetPipeline(_WithMotion, MbirPipeline):
    """A pass with the static map, each frame's pose, its map from its phase, and a pass with those maps."""

    title, needs_same_echo_time = _TITLE, True

    def __init__(
        self,
        scan: RawData,
        calibrator: Calibrator,
        memory_gib: float,
        settings: FieldMapNetSettings,
        network: _Network | None = None,
    ) -> None:
        super().__init__(scan, calibrator, memory_gib, settings)
        if self.grid.ndim != 2:
            raise InputError("FieldMapNet works on 2D slices and this scan is 3D; use method=mbir or method=track.")
        if not calibrator.has_map:
            swapped = " The series has several, so the two files may be swapped." * (len(scan.echo_times) > 1)
            raise InputError(
                f"FieldMapNet starts from a static map, and {calibrator.prior.name} has a single echo; "
                f"give a multi-echo scan as data.prior, or data.field_map.{swapped}"
            )
        self.update = _updater(self, scan.echo_times[0], settings.estimator, network)
        self.fits_prior, self.echo_time = True, scan.echo_times[0]
        self.outputs.append(_FIELD_SERIES)
        self.earlier_stages += [SliceStage(_TERM_IMAGES, self._project), SliceStage(STATIC, self._first_pass)]
        # Lines need no NUFFT in the first place.
        first = scan.trajectories[0]
        self.keeps_term_images = not leading_axes(first) and not is_cartesian(self.grid, first.k)
        self.is_reentrant = network is None or type(network) is FieldMapNet
        if settings.motion:
            self.motion = Motion(self, scan.echo_times[0], _static_magnitudes, _dynamic_magnitudes)

    def calibrate(self, index: int) -> Piece:
        calibration = super().calibrate(index)
        static, level = calibration["static_map"], calibration["level"]
        trajectories, kspace = self.calibrator.acquired(index, calibration)
        baseline = fitted(calibration) if self.calibrator.has_echoes else None
        start, prior_map = (None, static) if baseline is None else (baseline.images[0], baseline.field_map)
        image = self.solve(calibration, trajectories[0].shifted(self.prior.echo_times[0]), kspace[0], static, start)
        # The series may have another flip angle than the prior, and Fair's δ must follow it.
        gain = self.acquired(index, range(1), calibration)[1][0, 0].abs().max() / kspace[0].abs().max()
        return self.with_prior(calibration, image.value, prior_map) | {
            "prior_level": level,
            "level": level * torch.where(torch.isfinite(gain) & (gain > 0), gain, 1),
        }

    def process(self, step: Step) -> Piece:
        calibration, first = step.calibration, _FirstEcho(self, step)
        images, prior = self.to_compare(step, first)
        operator = self.operator(calibration, first.readouts[0])
        field_maps = self.update(images, prior.image, prior.prior_map, operator=operator)
        solutions = [first.solve(field_maps, images)]
        for echo, readout in enumerate(first.readouts[1:], 1):
            solutions.append(self.solve(calibration, readout, first.kspace[:, echo], field_maps))
        return image_piece(solutions) | self.checked(step, field_maps, solutions[0].value) | {"field_map": field_maps}

    def to_compare(self, step: Step, first: "_FirstEcho | None" = None) -> tuple[Tensor, MovedPrior]:
        """The first echo's images under the prior's map as it has moved, and that prior."""
        calibration, images, prior = step.calibration, step.earlier(STATIC)["images"], self.prior_for(step)
        signal = calibration["prior_image"].detach().abs()
        moved = (prior.static_map - calibration["static_map"]).detach() * self.scan.echo_times[0] * signal
        if moved.norm(dim=(-2, -1)).max() > _SAME_MAP * signal.norm():
            images = (first or _FirstEcho(self, step)).solve(prior.static_map, images, *_FOR_PHASE).value
        return images, prior

    def series(self, pieces: Pieces) -> Series:
        found = {"static_images": pieces.whole("images", STATIC)}
        if self.motion:
            found["poses"] = pieces.series(None, "poses", stage=REALIGNED)
            found["realigned"] = pieces.series(None, "realigned", stage=REALIGNED).transpose(0, 1)
        return dataclasses.replace(super().series(pieces), **found)  # type: ignore[arg-type]

    def _project(self, step: Step) -> Piece:
        if not self.keeps_term_images:
            return {}
        trajectories, kspace = self.acquired(step.slice_index, step.frames, step.calibration)
        readout, static_map = self.at_echoes(trajectories)[0], step.calibration["static_map"]
        projection = project(self.operator(step.calibration, readout, field_map=static_map), kspace[:, 0])
        return {} if projection is None else projection._asdict()

    def _first_pass(self, step: Step) -> Piece:
        """Its images give the pose and the phase, and are only a start for the last pass."""
        tolerance = max(self.regularization.tolerance, min(10 * self.regularization.tolerance, _FOR_PHASE[1]))
        return {"images": _FirstEcho(self, step).solve(step.calibration["static_map"], tolerance=tolerance).value}


class _FirstEcho:
    """Solves a block's first echo from its term images, and reads its k-space only where those will not do."""

    def __init__(self, pipeline: FieldMapNetPipeline, step: Step) -> None:
        self.pipeline, self.step, self.term_images = pipeline, step, step.earlier(_TERM_IMAGES)
        trajectories = pipeline.acquisition.trajectories(step.frames, step.calibration.get("ghosts"))
        self.readouts = pipeline.at_echoes(trajectories)

    @cached_property
    def kspace(self) -> Tensor:
        return self.pipeline.acquired(self.step.slice_index, self.step.frames, self.step.calibration)[1]

    def solve(
        self, field_maps: Tensor, initial: Tensor | None = None, accuracy: float = 0, tolerance: float = 0
    ) -> Solution:
        """`accuracy` and `tolerance` may loosen those of the operator and of the solver."""
        calibration = self.step.calibration
        operator = self.pipeline.operator(calibration, self.readouts[0], field_map=field_maps)
        operator.tolerance, penalty = max(operator.tolerance, accuracy), self.pipeline.penalty(calibration)
        penalty = dataclasses.replace(penalty, tolerance=tolerance or penalty.tolerance)
        data = data_term(operator, Projection(**self.term_images)) if self.term_images else None
        return penalty.solve(operator, data or self.kspace[:, 0], calibration["level"], initial)


def _static_magnitudes(pieces: Pieces, block: range, index: int) -> Tensor:
    return pieces.load(index, block, STATIC)["images"].abs()


def _dynamic_magnitudes(pieces: Pieces, block: range, index: int) -> Tensor:
    return pieces.load(index, block)["images"][:, 0].abs()


class _FromImages(_WithMotion, ImagePipeline):
    title = _TITLE

    def __init__(self, request: Request) -> None:
        super().__init__(request, by_slice=True, sign=None)
        data = request.data
        if data.field_map is None or data.prior is not None:
            raise InputError("With images, give the field at the first frame as data.field_map, and no data.prior.")
        field_map, remarks = given_map(request, self.geometry)
        self.remark(remarks)
        # A sign that is given relates the map to the images as they are stored.
        self.prior_map = field_map * (
            self._better_sign(field_map) if request.sign == "auto" else self.phase_sign if request.sign else 1
        )
        self.update = _updater(self, self.echo_times[0], request.method.estimator, _network(request))
        self.outputs, self.echo_time = [_FIELD_SERIES], self.echo_times[0]
        if request.method.motion and self.has_magnitude:
            self.motion = Motion(self, self.echo_times[0], lambda _, block, i: self.part(i, block)[:, 0].abs(), None)

    def calibrate(self, index: int) -> Piece:
        field_map = self.geometry.part(self.prior_map, index).to(self.device)
        return self.with_prior({"static_map": field_map}, self.part(index, range(1))[0, 0], field_map)

    def process(self, step: Step) -> Piece:
        images, prior = self.part(step.slice_index, step.frames)[:, 0], self.prior_for(step)
        return {"field_map": self.update(images, prior.image, prior.prior_map)}

    def _better_sign(self, field_map: Tensor) -> int:
        kept, reversed_ = (phase_agreement(self.images[0, 0], s * field_map, self.echo_times[0]) for s in (1, -1))
        sign = self.sidecar["FieldMapSign"] = 1 if kept >= reversed_ else -1
        self.notes.append(
            f"sign=auto chose {sign}: neighbours agree in phase by {kept:.3f} with the map as it is, "
            f"and {reversed_:.3f} with its sign reversed."
        )
        return sign


def _updater(pipeline: Pipeline, echo_time: float, estimator: str, network: _Network | None) -> Callable[..., Tensor]:
    """`update_field_map` for this scan. The pipeline is told what the shipped weights know."""
    if network is None and estimator != "phase":
        pipeline.notes.append("The shipped weights were trained on simulation only.")
        ranges = [(echo_time, _TRAINED_ECHO_TIMES), *((s, _TRAINED_VOXELS) for s in pipeline.geometry.grid.voxel_size)]
        if not all(low <= value <= high for value, (low, high) in ranges):
            pipeline.warnings.append(
                "The shipped weights know TE 14 to 47 ms and voxels of 2 to 4 mm; this scan lies outside that."
            )
        shipped = cache(lambda dtype: shipped_network(torch.empty(0, device=pipeline.device, dtype=dtype)))
        network = lambda inputs: shipped(inputs.dtype)(inputs)  # noqa: E731
    return partial(update_field_map, echo_time=echo_time, network=network, estimator=estimator)


@public
def reconstruct_series(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    network: _Network | None = None,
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
        scan: a series of 2D slices.
        calibration: of a prior whose first echo time is the series'; by default, of the series' first frame.
        network: a `FieldMapNet`, on the device of the work. By default the shipped weights.
        estimator: "both", "network" or "phase", as in `update_field_map`.
        motion: whether each frame's pose is estimated and the prior moved with the head.
    """
    penalty = weight, order, potential, delta, tolerance, max_iterations
    settings = FieldMapNetSettings(FieldMapNetSettings.name, *penalty, estimator, None, motion)
    calibrator = calibrator_for(scan, calibration, device)
    pipeline = FieldMapNetPipeline(raw_data(scan), calibrator, memory_gib, settings, network)
    # The command keeps them on the disk. Here all slices' must fit in memory, beside the work on one.
    pipeline.keeps_term_images &= 8 * _USUAL_TERMS * scan.slices * scan.frames * scan.grid.size < pipeline.budget / 3
    return pipeline.series(in_memory(pipeline, progress))


def _network(request: Request) -> nn.Module | None:
    method = request.method
    module = request.build(method.module, method.module_arguments)
    if method.checkpoint is None:
        return None
    network = load_network(method.checkpoint, module=module)
    if isinstance(network, UnrolledNetwork):
        raise InputError(f"{method.checkpoint} holds another network than FieldMapNet; use it with method=unrolled.")
    return network.to(request.device)


def _open(request: Request) -> Pipeline:
    data, make = request.data, partial(FieldMapNetPipeline, network=_network(request))
    pipeline = _FromImages(request) if data.phase else open_raw(request, make)
    # A simulated scan brings its events unasked.
    if data.events is not None and (pipeline.motion or not data.truth):
        if pipeline.motion is None:
            raise InputError(
                "data.events is compared with the realigned series, which needs method.motion=true and magnitudes; "
                "give those, or leave data.events out."
            )
        pipeline.motion.events = events_for(pipeline, data)
    return pipeline


METHOD = Method(FieldMapNetSettings, (*RAW_FILES, "field_map", "magnitude", "phase", "events"), _open, _network)
