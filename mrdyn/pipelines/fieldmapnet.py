"""`method=fieldmapnet`: a field map for each frame, and the series reconstructed with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_choice
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.methods.field_update import ESTIMATORS, update_field_map
from mrdyn.methods.sign import phase_agreement
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.weights import load_network
from mrdyn.pipelines.base import Output, Pipeline, Step
from mrdyn.pipelines.calibration import Calibration, Calibrator, calibrator_for, fitted
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.images import ImagePipeline
from mrdyn.pipelines.mbir import MbirPipeline, MbirSettings, Series, image_piece
from mrdyn.pipelines.opening import given_map, open_raw
from mrdyn.pipelines.pieces import Piece
from mrdyn.pipelines.raw import MEMORY_GIB
from mrdyn.pipelines.request import RAW_FILES, Method, Request

_TITLE = "FieldMapNet: a field map for each frame"
_FIELD_SERIES = Output("field_map", "func", "desc-fieldmapnet_fieldmap", {"Units": "Hz"})
_TRAINED_ECHO_TIMES, _TRAINED_VOXELS = (0.014, 0.047), (0.0019, 0.0041)  # s, m
_Network = Callable[[Tensor], Tensor]


@dataclass
class FieldMapNetSettings(MbirSettings):
    """Those of `mbir`, the `estimator` of `update_field_map`, and a file of weights."""

    name: str = "fieldmapnet"
    estimator: str = "both"
    checkpoint: str | None = None

    def check(self) -> None:
        super().check()
        require_choice("method.estimator", self.estimator, ESTIMATORS)


class FieldMapNetPipeline(MbirPipeline):
    """A pass with the static map, a map for each frame from its phase, and a pass with those."""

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
            raise InputError(
                "FieldMapNet starts from a static map; give a multi-echo scan as data.prior, or data.field_map."
            )
        self.update = _updater(self, scan.echo_times[0], settings.estimator, network)
        self.fits_prior = True
        self.outputs.append(_FIELD_SERIES)

    def calibrate(self, index: int) -> Piece:
        calibration = super().calibrate(index)
        static, level = calibration["static_map"], calibration["level"]
        trajectories, kspace = self.calibrator.acquired(index, calibration)
        image = self.solve(calibration, trajectories[0].shifted(self.prior.echo_times[0]), kspace[0], static)
        # The series may have another flip angle than the prior, and Fair's δ must follow it.
        gain = self.acquired(index, range(1), calibration)[1][0, 0].abs().max() / kspace[0].abs().max()
        return calibration | {
            "prior_map": fitted(calibration).field_map if self.calibrator.has_echoes else static,
            "prior_image": image.value,
            "prior_level": level,
            "level": level * torch.where(torch.isfinite(gain) & (gain > 0), gain, 1),
        }

    def process(self, step: Step) -> Piece:
        calibration = step.calibration
        trajectories, kspace = self.acquired(step.slice_index, step.frames, calibration)
        readouts, echoes = self.at_echoes(trajectories), kspace.unbind(1)
        static = self.solve(calibration, readouts[0], echoes[0], calibration["static_map"]).value
        field_maps = self.update(
            static,
            calibration["prior_image"],
            calibration["prior_map"],
            operator=self.operator(calibration, trajectories[0]),
        )
        solutions = [
            self.solve(calibration, readout, data, field_maps, None if echo else static)
            for echo, (readout, data) in enumerate(zip(readouts, echoes))
        ]
        checked = self.checked(calibration, readouts[0], echoes[0], field_maps, solutions[0].value)
        return image_piece(solutions) | checked | {"field_map": field_maps, "static_images": static}


class _FromImages(ImagePipeline):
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
        self.outputs = [_FIELD_SERIES]

    def calibrate(self, index: int) -> Piece:
        return {"prior_image": self.part(index, range(1))[0, 0], "prior_map": self.geometry.part(self.prior_map, index)}

    def process(self, step: Step) -> Piece:
        images = self.part(step.slice_index, step.frames)[:, 0]
        return {"field_map": self.update(images, step.calibration["prior_image"], step.calibration["prior_map"])}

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
    return partial(update_field_map, echo_time=echo_time, network=network, estimator=estimator)


@public
def reconstruct_series(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    network: _Network | None = None,
    estimator: str = FieldMapNetSettings.estimator,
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
    """
    penalty = weight, order, potential, delta, tolerance, max_iterations
    settings = FieldMapNetSettings(FieldMapNetSettings.name, *penalty, estimator)
    calibrator = calibrator_for(scan, calibration, device)
    pipeline = FieldMapNetPipeline(raw_data(scan), calibrator, memory_gib, settings, network)
    return pipeline.series(in_memory(pipeline, progress))


def _network(request: Request) -> FieldMapNet | None:
    checkpoint = request.method.checkpoint
    if checkpoint is None:
        return None
    network = load_network(checkpoint)
    if not isinstance(network, FieldMapNet):
        raise InputError(f"{checkpoint} holds another network than FieldMapNet; use it with method=unrolled.")
    return network.to(request.device)


def _open(request: Request) -> Pipeline:
    if request.data.phase:
        return _FromImages(request)
    return open_raw(request, partial(FieldMapNetPipeline, network=_network(request)))


METHOD = Method(FieldMapNetSettings, (*RAW_FILES, "field_map", "magnitude", "phase"), _open, _network)
