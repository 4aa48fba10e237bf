"""Allocate large arrays so that their first use causes few page faults, and give freed memory back."""

import ctypes
import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

_LARGE = 2**24  # bytes; smaller arrays are left to torch
_LARGEST_FROM_HEAP = 2**25 - 2**16  # bytes; glibc takes nothing above 32 MiB from its heap
_ALIGNMENT = 64  # bytes, as in torch's own allocator; the last bits of a matrix product depend on the alignment


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """Return the equivalent of `like.new_empty(shape)`.

    A large array on the CPU comes from NumPy, which asks Linux for huge pages. These fault in five times faster
    than torch's pages.
    """
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _LARGE:
        return like.new_empty(shape)
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return torch.from_numpy(block[start : start + size]).view(like.dtype).view(shape)


def prepare_heap() -> None:
    """Have the temporary arrays of an iteration reuse their memory, and not fault it in anew each time.

    glibc gives free memory back to the system once there is twice as much as the largest block that it has seen freed.
    So one large block is taken and freed here. It is never touched, and costs nothing.
    """
    np.empty(_LARGEST_FROM_HEAP, np.uint8)


def release_heap() -> None:
    """Give the freed parts of glibc's heap back to the system, before arrays that are too large to reuse them."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
