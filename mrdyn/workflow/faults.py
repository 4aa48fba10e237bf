"""Tell the machine's faults from the data's. Only the latter may be blamed on one slice or one run."""

import re

import torch

_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|can't allocate memory", re.IGNORECASE)
_OF_THE_ACCELERATOR = re.compile(r"\b(CUDA|cuFFT|cuBLAS|cuSOLVER|cuSPARSE|cuDNN|NCCL|HIP)\b.{0,20}error", re.IGNORECASE)


def is_out_of_memory(error: BaseException) -> bool:
    """On the host or on the device. Only some of torch's libraries give that a type of its own."""
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or (isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error))))


def is_accelerator_fault(error: BaseException) -> bool:
    """Whether the GPU or one of its libraries has failed, after which no result of this process can be trusted."""
    is_typed = type(error).__name__ == "AcceleratorError"  # which older releases of torch do not have
    return is_typed or (isinstance(error, RuntimeError) and bool(_OF_THE_ACCELERATOR.search(str(error))))
