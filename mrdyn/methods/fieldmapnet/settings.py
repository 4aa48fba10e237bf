"""FieldMapNet's settings, and the estimator of each frame's field that they choose."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.methods.fieldmapnet.field_update import ESTIMATORS, estimator_for, field_maps_of, shipped_network
from mrdyn.methods.imaging import MbirSettings
from mrdyn.motion.reference import ReferenceImage
from mrdyn.motion.rigid import is_planar
from mrdyn.networks.field_map_net import network_inputs
from mrdyn.networks.interface import Context, name_of, reconstructs
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.workflow.job import Extent
from mrdyn.workflow.remarks import Remarks

TITLE = "FieldMapNet: a field map for each frame"
# The ranges on which the shipped weights were trained.
_TRAINED_ECHO_TIMES = (0.010, 0.047)  # s
_TRAINED_VOXEL_SIZES = (0.0019, 0.0041)  # m

Network = Callable[[Tensor], Tensor]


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


class Comparison(NamedTuple):
    """A block of one slice, ready to be compared with the reference scan (`prior`).

    Attributes:
        images: `(frames, nx, ny)`, at the echo time.
        reference: at rest, or moved for each frame.
        frequencies: each frame's overall frequency, `(frames,)` in Hz.
        receiver_phase: in radians, which is no field.
    """

    images: Tensor
    reference: ReferenceImage
    frequencies: Tensor
    receiver_phase: Tensor | float = 0.0


@dataclass(frozen=True)
class FieldEstimator:
    """`update_field_map` for one series, with its `echo_time` in s, its `network` and that network's `context`."""

    echo_time: float
    estimator: str
    network: Network | None
    context: Context

    def maps(
        self,
        compared: Comparison,
        has_phase: Tensor,
        operator: FieldCorrectedNufft | None = None,
        context: Tensor | None = None,
    ) -> Tensor:
        """Each frame's field map in Hz. A frame without phase gets the reference's map and its overall frequency."""
        reference, images = compared.reference, self._without_frequency(compared)
        maps = field_maps_of(
            images,
            reference.image,
            reference.field_map,
            self.echo_time,
            self.network,
            self.estimator,
            operator,
            context,
        )
        maps = torch.where(has_phase[:, None, None], maps, reference.field_map.to(maps))
        return maps + compared.frequencies.to(maps)[:, None, None]

    def inputs(self, compared: Comparison) -> Tensor:
        """The network's five inputs, `(frames, 5, nx, ny)`."""
        images, reference = self._without_frequency(compared), compared.reference
        return network_inputs(images, reference.image.to(images), reference.field_map.to(images.real) * self.echo_time)

    def _without_frequency(self, compared: Comparison) -> Tensor:
        """Only what a frame's overall frequency leaves goes to the estimator, so that nothing wraps."""
        angles = math.tau * self.echo_time * compared.frequencies.double() - compared.receiver_phase
        return compared.images * torch.exp(1j * angles).to(compared.images.dtype)[:, None, None]


def field_estimator(
    extent: Extent, echo_time: float, estimator: str, network: Network | None
) -> tuple[FieldEstimator, Remarks]:
    """The estimator of one series, and what there is to say about the shipped weights if it uses those."""
    require_choice("estimator", estimator, ESTIMATORS)
    require_positive(echo_time=echo_time)
    if network is not None and reconstructs(network):
        raise InputError(f"{name_of(network)} is a reconstruction network; use it with method=unrolled.")
    estimator = estimator_for(network, estimator)
    remarks, context = Remarks(), Context() if estimator == "phase" else Context.of(network)
    if network is None and estimator != "phase":
        remarks.notes.append("The shipped weights were trained on simulation only.")
        voxel_sizes = extent.geometry.grid.voxel_size
        remarks.warnings += _outside("echo time", [echo_time], _TRAINED_ECHO_TIMES, "ms", "data.echo_times")
        remarks.warnings += _outside("voxel size", voxel_sizes, _TRAINED_VOXEL_SIZES, "mm", "data.fov and data.matrix")
        network = _shipped_weights(extent.device)
    if context.neighbouring_slices and is_planar(extent.geometry.shape, extent.geometry.affine):
        remarks.warnings.append(
            "The network asks for neighbouring slices, and this scan's are few or far apart; check that it was trained "
            "on such scans."
        )
    return FieldEstimator(echo_time, estimator, network, context), remarks


def _outside(quantity: str, values: Sequence[float], known: tuple[float, float], unit: str, settings: str) -> list[str]:
    """A warning if one of `values` lies outside the range that the shipped weights know. `unit` is a thousandth."""
    outlying = [value for value in values if not known[0] <= value <= known[1]]
    if not outlying:
        return []
    return [
        f"The shipped weights know a range of {1e3 * known[0]:g} to {1e3 * known[1]:g} {unit} for the {quantity}, and "
        f"this scan has {1e3 * outlying[0]:.3g} {unit}. If that is its protocol, use method.estimator=phase or train "
        f"your own; if not, check {settings}."
    ]


def _shipped_weights(device: torch.device) -> Network:
    """The shipped network, loaded once, in the precision of the images that it is first given."""
    load = cache(lambda dtype: shipped_network(torch.empty(0, device=device, dtype=dtype)))
    return lambda inputs: load(inputs.dtype)(inputs)
