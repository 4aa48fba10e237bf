"""Gather the neighbouring slices and earlier frames that a field-map network asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.networks.interface import Context
from mrdyn.workflow.stages import Stage, Step, for_each_block, for_the_volume


@dataclass(frozen=True)
class OwnInputs:
    """The network's five inputs for each frame of a block, `(frames, 5, nx, ny)`."""

    values: Tensor


@dataclass(frozen=True)
class AllInputs:
    """Marks the point in a run at which every slice has its `OwnInputs`."""


def context_stages(context: Context, own_inputs: Callable[[Step], Tensor]) -> list[Stage]:
    """The stages that `context_inputs` builds on; none if the network asks for no context."""
    if not context.offsets:
        return []
    return [
        for_each_block(OwnInputs, lambda step: OwnInputs(own_inputs(step))),
        for_the_volume(AllInputs, lambda step: AllInputs(), by_block=False),
    ]


def context_inputs(context: Context, step: Step) -> Tensor | None:
    """The further channels for a block, `(frames, channels, nx, ny)`; None if there are none.

    The nearest slice or frame stands in for one that is beyond the scan, has failed or has no phase.
    """
    if not context.offsets:
        return None
    results = step.results
    slices, frames = results.good_slices(), results.load(FrameQuality).has_phase.nonzero().flatten().tolist()
    parts = []
    for slice_offset, frame_offset in context.offsets:
        index = nearest(slices, step.slice_index + slice_offset)
        wanted = [nearest(frames, frame + frame_offset) for frame in step.frames]
        blocks = {block: results.load(OwnInputs, index, block).values for block in set(map(results.block_of, wanted))}
        parts.append(torch.stack([blocks[block := results.block_of(frame)][frame - block.start] for frame in wanted]))
    return torch.cat(parts, 1).to(step.device)


def nearest(available: list[int], wanted: int) -> int:
    """The one of the `available` slices or frames that is nearest to the `wanted` one."""
    return min(available, key=lambda other: abs(other - wanted))
