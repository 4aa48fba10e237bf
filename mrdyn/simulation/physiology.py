"""What changes during a scan: breathing, drift, head motion and the BOLD response."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.methods.task_regressor import task_regressor
from mrdyn.simulation.settings import Physiology


class Course(NamedTuple):
    """The state of the head in each frame, relative to that during the reference scan (`prior`).

    Attributes:
        breathing: `(frames,)`, Hz at the isocentre.
        drift: `(frames,)`, Hz everywhere.
        poses: `(frames, 6)`, translation in mm and rotation vector in radians.
        r2star_change: `(frames,)`, 1/s in the active region.
    """

    breathing: Tensor
    drift: Tensor
    poses: Tensor
    r2star_change: Tensor


def at_rest() -> Course:
    """Return a course of one frame in which nothing has changed."""
    return Course(torch.zeros(1), torch.zeros(1), torch.zeros(1, 6), torch.zeros(1))


def task_blocks(physiology: Physiology, duration: float) -> list[tuple[float, float]]:
    """Return the onset and length in s of each task block. Rest and task alternate, starting with rest."""
    block = physiology.block_duration
    return [((2 * cycle + 1) * block, block) for cycle in range(math.ceil((duration / block - 1) / 2))]


def draw_course(physiology: Physiology, frames: int, repetition_time: float, seed: int) -> Course:
    """Draw a random course whose peak values are those of `physiology`. `repetition_time` is in s."""
    generator = torch.Generator().manual_seed(seed)
    times = torch.arange(frames) * repetition_time
    period = 3.5 + 1.5 * torch.rand(1, generator=generator)  # of a breath, in s
    wander = (0.15 * math.sqrt(repetition_time) * torch.randn(frames, generator=generator)).cumsum(0)
    breathing = physiology.breathing * torch.sin(2 * math.pi * times / period + wander - wander[0])

    # The head's motion is a slow random walk with a few sudden movements.
    sudden = torch.rand(frames, 1, generator=generator) < 3 / frames
    walk = (torch.randn(frames, 6, generator=generator) * (1 + sudden * math.sqrt(frames))).cumsum(0)
    peaks = (physiology.translation * 1e3, math.radians(physiology.rotation))
    poses = torch.cat([part * peak / part.norm(dim=1).max() for part, peak in zip(walk.chunk(2, 1), peaks)], 1)

    response = task_regressor(task_blocks(physiology, frames * repetition_time), frames, repetition_time).float()
    drift = physiology.drift * torch.linspace(0, 1, frames)
    return Course(breathing, drift, poses, physiology.r2star_change * response / response.max().clamp_min(0.5))
