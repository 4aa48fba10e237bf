"""FieldMapNet's settings, and the estimator of each frame's field that they choose."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.methods.fieldmapnet.field_update import ESTIMATORS, shipped_network, update_field_map
from mrdyn.methods.imaging import MbirSettings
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
        ranges = [(echo_time, _TRAINED_ECHO_TIMES), *((size, _TRAINED_VOXEL_SIZES) for size in voxel_sizes)]
        if not all(low <= value <= high for value, (low, high) in ranges):
            remarks.warnings.append(
                "The shipped weights know TE 14 to 47 ms and voxels of 2 to 4 mm; this scan lies outside that."
            )
        network = _shipped_weights(extent.device)
    return partial(update_field_map, echo_time=echo_time, network=network, estimator=estimator), remarks


def _shipped_weights(device: torch.device) -> Network:
    """The shipped network, loaded once, in the precision of the images that it is first given."""
    load = cache(lambda dtype: shipped_network(torch.empty(0, device=device, dtype=dtype)))
    return lambda inputs: load(inputs.dtype)(inputs)
