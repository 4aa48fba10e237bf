"""FieldMapNet's settings, and the estimator of each frame's field that they choose."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.methods.fieldmapnet.field_update import ESTIMATORS, shipped_network, update_field_map
from mrdyn.methods.imaging import MbirSettings
from mrdyn.motion.reference import ReferenceImage
from mrdyn.workflow.job import Extent
from mrdyn.workflow.remarks import Remarks

TITLE = "FieldMapNet: a field map for each frame"
# The ranges on which the shipped weights were trained.
_TRAINED_ECHO_TIMES = (0.014, 0.047)  # s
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


def field_estimator(
    extent: Extent, echo_time: float, estimator: str, network: Network | None
) -> tuple[Callable[..., Tensor], Remarks]:
    """`update_field_map` for one series, and what there is to say about the shipped weights if it uses those."""
    remarks = Remarks()
    if network is None and estimator != "phase":
        remarks.notes.append("The shipped weights were trained on simulation only.")
        voxel_sizes = extent.geometry.grid.voxel_size
        remarks.warnings += _outside("echo time", [echo_time], _TRAINED_ECHO_TIMES, "ms", "data.echo_times")
        remarks.warnings += _outside("voxel size", voxel_sizes, _TRAINED_VOXEL_SIZES, "mm", "data.fov and data.matrix")
        network = _shipped_weights(extent.device)
    return partial(update_field_map, echo_time=echo_time, network=network, estimator=estimator), remarks


def maps_from_phase(
    estimate_field: Callable[..., Tensor],
    images: Tensor,
    reference: ReferenceImage,
    frequencies: Tensor,
    has_phase: Tensor,
    echo_time: float,
    receiver_phase: Tensor | float = 0.0,
) -> Tensor:
    """Each frame's field map in Hz. Only what its overall frequency leaves goes to the estimator, so nothing wraps.

    Args:
        estimate_field: from `field_estimator`.
        images: `(frames, nx, ny)`, at the echo time.
        reference: at rest, or moved for each frame.
        frequencies: `(frames,)` in Hz.
        has_phase: `(frames,)`. A frame without gets the reference's map and its frequency.
        echo_time: in s.
        receiver_phase: in radians, which is no field.
    """
    turn = torch.exp(1j * (math.tau * echo_time * frequencies.double() - receiver_phase)).to(images.dtype)
    maps = estimate_field(images * turn[:, None, None], reference.image, reference.field_map)
    return (
        torch.where(has_phase[:, None, None], maps, reference.field_map.to(maps)) + frequencies.to(maps)[:, None, None]
    )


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
