"""The expected response to a block design."""

from collections.abc import Sequence

import torch
from torch import Tensor


def task_regressor(blocks: Sequence[tuple[float, float]], frames: int, repetition_time: float) -> Tensor:
    """Blocks of (onset, duration) in s, convolved with SPM's canonical response, `(frames,)` on the CPU."""
    times = torch.arange(frames, dtype=torch.float64, device="cpu") * repetition_time

    def step_response(since: Tensor) -> Tensor:
        peak, undershoot = (torch.special.gammainc(since.new_tensor(shape), since.clamp_min(0)) for shape in (6, 16))
        return (peak - undershoot / 6) * 6 / 5

    # An event of no duration is an impulse, taken as a tenth of a second.
    steps = (step_response(times - onset) - step_response(times - onset - max(length, 0.1)) for onset, length in blocks)
    return sum(steps, torch.zeros_like(times))
