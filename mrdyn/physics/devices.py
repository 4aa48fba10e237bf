"""How much work each kind of device takes at a time.

A CPU and a GPU run the same code and differ only in this table. A CPU is fastest when its work fits the cache. A GPU
needs large operations, and loses time whenever the host waits for a number.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch

_Item = TypeVar("_Item")


class Sizes(NamedTuple):
    """The group and chunk sizes of one kind of device.

    Attributes:
        slices_per_group: the most slices, or training examples, that are calibrated or solved as one batch.
            A batch iterates for as long as its slowest member needs, which only a GPU can afford.
        concurrent_groups: the most groups of slices that are worked on at once, each in a thread.
        workspace_bytes: the size of the operator's temporary arrays.
        coil_mixing_entries: k-space entries that are mixed into virtual coils at a time.
        strip_height: rows in each strip of a dense normal matrix.
        box_step: the box round a mask grows in steps of this many voxels, so that similar masks share NUFFT tables.
        segmentation_step: the range of a time segmentation grows in steps of this many cycles over the readout, so
            that similar maps share a fit, which runs on the host; 0 fits each range as it is.
        segmentation_accuracy: the share of the operator's tolerance to which that fit is held. A widened range
            needs a tighter fit, or the gradients lose accuracy.
        iterations_per_check: solver iterations between two looks at the residual.
        cheap_iterations_per_check: the same for fits to maps, whose iterations cost less than such a look.
        direct_sum_entries: pairs of a sample and a voxel that the direct sum evaluates at a time.
        network_pixels: pixels that go through the field-map network at a time.
        echo_search_voxels: voxels whose local echo time is searched for at a time.
        motion_voxels: voxels, over all frames, that are registered or realigned at a time.
        spline_points: points at which a spline is evaluated at a time.
    """

    slices_per_group: int
    concurrent_groups: int
    workspace_bytes: int
    coil_mixing_entries: int
    strip_height: int
    box_step: int
    segmentation_step: float
    segmentation_accuracy: float
    iterations_per_check: int
    cheap_iterations_per_check: int
    direct_sum_entries: int
    network_pixels: int
    echo_search_voxels: int
    motion_voxels: int
    spline_points: int


SIZES = {
    "cpu": Sizes(
        slices_per_group=1,
        concurrent_groups=256,
        workspace_bytes=2**23,
        coil_mixing_entries=2**19,
        strip_height=192,
        box_step=2,
        segmentation_step=0.125,
        segmentation_accuracy=1.0,
        iterations_per_check=1,
        cheap_iterations_per_check=1,
        direct_sum_entries=2**17,
        network_pixels=2**16,
        echo_search_voxels=2**11,
        motion_voxels=2**18,
        spline_points=2**15,
    ),
    "gpu": Sizes(
        slices_per_group=256,
        concurrent_groups=1,
        workspace_bytes=2**28,
        coil_mixing_entries=2**27,
        strip_height=2048,
        box_step=8,
        segmentation_step=0.5,
        segmentation_accuracy=1 / 3,
        iterations_per_check=4,
        cheap_iterations_per_check=30,
        direct_sum_entries=2**24,
        network_pixels=2**20,
        echo_search_voxels=2**16,
        motion_voxels=2**23,
        spline_points=2**22,
    ),
}


def sizes_for(device: torch.device) -> Sizes:
    """The sizes for `device`. Any device but the CPU is treated as a GPU."""
    return SIZES["cpu" if device.type == "cpu" else "gpu"]


def in_groups(items: Sequence[_Item], size: int) -> list[Sequence[_Item]]:
    """Cut `items` into as few runs of at most `size` as possible, all of nearly the same length."""
    count = max(1, math.ceil(len(items) / size))
    ends = (len(items) * part // count for part in range(count + 1))
    return [items[start:stop] for start, stop in itertools.pairwise(ends) if stop > start]
