"""`pytest -p tests.gpu_node` runs the tests as a GPU node would, as far as a CPU can show it.

Lightning then sees a GPU, and the command takes a GPU's sizes and NUFFT unless it is told `device=cpu`.
"""

from contextlib import nullcontext

from lightning.pytorch.accelerators import CUDAAccelerator

from benchmarks.launches import as_on_a_gpu
from tests import commands

CUDAAccelerator.is_available = staticmethod(lambda: True)
_on_the_cpu = commands.recon


def _recon(*arguments):
    with nullcontext() if "device=cpu" in arguments else as_on_a_gpu():
        _on_the_cpu(*arguments)


commands.recon = _recon
