"""How long a device takes for the steps that the cost model counts."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from mrdyn.physics.precision import full_precision


class Speeds(NamedTuple):
    """Nanoseconds in complex64, of which only the ratios matter. The defaults are those of two CPU cores.

    Attributes:
        fft: a grid point, times log2 of their number, with the copies around it. A NUFFT's costs twice that.
        stream: a matrix entry read from memory. Other work on single entries is taken as a multiple of this.
        product: a matrix entry multiplied by one column.
        cholesky: times the cube of the size.
        launch: one small operation.
        transform: what each FFT of a batch costs whatever its size.
    """

    fft: float = 0.42
    stream: float = 0.8
    product: float = 0.115
    cholesky: float = 0.0215
    launch: float = 7e3
    transform: float = 8e3


@functools.cache
def speeds_of(device: torch.device) -> Speeds:
    """A GPU's are measured on first use. A CPU's are fixed, so that its choices, and so its results, repeat."""
    return measured(device) if device.type == "cuda" and torch.cuda.is_available() else Speeds()


@full_precision()
def measured(device: torch.device, size: int = 2048) -> Speeds:
    """From a few products, FFTs and factorisations of a matrix of `size`, a multiple of 128."""

    def best(work: Callable[[], torch.Tensor]) -> float:
        spans = []
        for _ in range(4):
            start = time.perf_counter_ns()
            work().flatten()[0].item()  # waits for the device
            spans.append(time.perf_counter_ns() - start)
        return min(spans)

    matrix = torch.eye(size, dtype=torch.complex64, device=device) + 0.5
    images, small = matrix.reshape(-1, 128, 128), matrix[0, :8]
    return Speeds(
        fft=best(lambda: torch.fft.fft2(images * 2) * 2) / (size**2 * math.log2(128**2)),
        stream=best(lambda: matrix @ matrix[0]) / size**2,
        product=best(lambda: matrix[:256] @ matrix) / (size**2 * min(size, 256)),
        cholesky=best(lambda: torch.linalg.cholesky_ex(matrix)[0]) / size**3,
        launch=best(lambda: functools.reduce(torch.mul, [small] * 101)) / 100,
        transform=0.0,
    )
