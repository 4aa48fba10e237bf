"""How long a device takes for the steps that the cost model counts."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from mrdyn.physics.precision import full_precision

_REPEATS = 4  # runs of each operation, of which the fastest counts
_FFT_SIZE = 128  # the side of the images whose FFTs are timed
_PRODUCT_ROWS = 256  # rows in the matrix product that is timed
_LAUNCHES = 100  # small operations that are timed together


class Speeds(NamedTuple):
    """The nanoseconds that each step takes in complex64. The defaults are those of two CPU cores.

    Only the ratios matter, since the times serve to choose between algorithms.

    Attributes:
        fft: an FFT of n points, with the copies around it, takes this times n log2(n). That within a NUFFT takes twice
            as long.
        stream: reading one matrix entry from memory. Other work on single entries is taken as a multiple of this.
        product: multiplying one matrix entry by one column.
        cholesky: factorising a matrix of n rows takes this times n³.
        launch: starting one small operation.
        transform: the fixed cost of each FFT in a batch, whatever its size.
    """

    fft: float = 0.42
    stream: float = 0.8
    product: float = 0.115
    cholesky: float = 0.0215
    launch: float = 7e3
    transform: float = 8e3


@functools.cache
def speeds_of(device: torch.device) -> Speeds:
    """Return the speeds of `device`.

    A GPU's are measured on first use. A CPU's are fixed, so that the choice of algorithms, and with it the result, is
    the same on every run.
    """
    return measured(device) if device.type == "cuda" and torch.cuda.is_available() else Speeds()


@full_precision()
def measured(device: torch.device, size: int = 2048) -> Speeds:
    """Measure the speeds by timing products, FFTs and factorisations of a matrix of `size` rows, a multiple of 128."""

    def fastest_time(work: Callable[[], torch.Tensor]) -> float:
        durations = []
        for _ in range(_REPEATS):
            start = time.perf_counter_ns()
            work().flatten()[0].item()  # waits for the device
            durations.append(time.perf_counter_ns() - start)
        return min(durations)

    matrix = torch.eye(size, dtype=torch.complex64, device=device) + 0.5
    images = matrix.reshape(-1, _FFT_SIZE, _FFT_SIZE)
    small = matrix[0, :8]
    return Speeds(
        fft=fastest_time(lambda: torch.fft.fft2(images * 2) * 2) / (size**2 * math.log2(_FFT_SIZE**2)),
        stream=fastest_time(lambda: matrix @ matrix[0]) / size**2,
        product=fastest_time(lambda: matrix[:_PRODUCT_ROWS] @ matrix) / (size**2 * min(size, _PRODUCT_ROWS)),
        cholesky=fastest_time(lambda: torch.linalg.cholesky_ex(matrix)[0]) / size**3,
        launch=fastest_time(lambda: functools.reduce(torch.mul, [small] * (_LAUNCHES + 1))) / _LAUNCHES,
        transform=0.0,
    )
