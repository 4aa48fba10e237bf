"""The expected BOLD response to a block design."""

from collections.abc import Sequence

import torch
from torch import Tensor

# SPM's canonical haemodynamic response is the difference of two gamma densities with a scale of 1 s.
_PEAK_SHAPE = 6  # the shape parameter of the peak
_UNDERSHOOT_SHAPE = 16  # the shape parameter of the undershoot
_PEAK_TO_UNDERSHOOT = 6  # the ratio of their areas
_SHORTEST_EVENT = 0.1  # s; a shorter event, such as an impulse of no duration, is taken to last this long


def task_regressor(blocks: Sequence[tuple[float, float]], frames: int, repetition_time: float) -> Tensor:
    """Convolve `blocks` of (onset, duration) in s with SPM's canonical response; return `(frames,)` on the CPU.

    Frame n is at n times `repetition_time`, in s. The response to a long block settles at 1.
    """
    times = torch.arange(frames, dtype=torch.float64, device="cpu") * repetition_time

    def step_response(elapsed: Tensor) -> Tensor:
        peak = torch.special.gammainc(elapsed.new_tensor(_PEAK_SHAPE), elapsed.clamp_min(0))
        undershoot = torch.special.gammainc(elapsed.new_tensor(_UNDERSHOOT_SHAPE), elapsed.clamp_min(0))
        return (peak - undershoot / _PEAK_TO_UNDERSHOOT) * _PEAK_TO_UNDERSHOOT / (_PEAK_TO_UNDERSHOOT - 1)

    regressor = torch.zeros_like(times)
    for onset, duration in blocks:
        response = step_response(times - onset) - step_response(times - onset - max(duration, _SHORTEST_EVENT))
        regressor = regressor + response
    return regressor
