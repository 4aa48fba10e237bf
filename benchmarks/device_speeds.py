"""Measure the constants of the cost model on a device, to set beside those of `mrdyn.physics.speeds`."""

import argparse
import functools
import math
import time
from collections.abc import Callable

import torch

from mrdyn.physics.precision import full_precision
from mrdyn.physics.speeds import Speeds, speeds_of

_REPEATS = 4  # runs of each operation, of which the fastest counts
_FFT_SIZE = 128  # the side of the images whose FFTs are timed
_PRODUCT_ROWS = 256  # rows in the matrix product that is timed
_LAUNCHES = 100  # small operations that are timed together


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    chosen = parser.parse_args().device
    print(f"Measured: {measured(chosen)}\nIn use: {speeds_of(chosen)}")
