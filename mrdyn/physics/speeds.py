"""How long a device takes for the steps that the cost model counts."""

from typing import NamedTuple

import torch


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


# These are not measured. They follow from 1 TB/s of memory bandwidth and 15 TFLOP/s, as a data-centre card is rated.
_GPU = Speeds(fft=0.002, stream=0.008, product=0.0005, cholesky=0.0003, transform=0.0)


def speeds_of(device: torch.device) -> Speeds:
    """Return the speeds of `device`. They are fixed, so that all runs and processes choose the same algorithms."""
    return _GPU if device.type == "cuda" else Speeds()
