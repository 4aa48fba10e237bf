"""Large arrays that are cheap to touch for the first time."""

import math

import numpy as np
import torch
from torch import Tensor

_LARGE = 2**24  # bytes
_ALIGNMENT = 64  # as torch's own; the last bits of a product depend on it


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. NumPy asks Linux for huge pages, which fault in five times faster than torch's."""
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _LARGE:
        return like.new_empty(shape)
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return torch.from_numpy(block[start : start + size]).view(like.dtype).view(shape)
