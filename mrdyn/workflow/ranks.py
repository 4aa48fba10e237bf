"""Share slices among the processes that torchrun starts. Results meet on the disk, which all must share."""

import datetime
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import distributed

from mrdyn.checks import InputError


class Ranks(NamedTuple):
    """This process's `number` among `total`, which share their results; `wait` returns once all have called it."""

    number: int = 0
    total: int = 1
    wait: Callable[[], object] = lambda: None


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other processes, if there are any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks()
        return
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size(), distributed.barrier)
    finally:
        distributed.destroy_process_group()


def choose_device(name: str) -> torch.device:
    """ "auto" is CUDA if there is one; each process of a node takes its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"device={name} is not available here ({cause}); choose another, such as device=cpu."
        ) from error


def device_name(device: torch.device) -> str:
    """The device in words, for the log."""
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else f"the {device.type.upper()}"


def is_first() -> bool:
    """Whether this is process 0 under torchrun, Slurm or Lightning's own launcher.

    Lightning's processes inherit the SLURM_PROCID of an interactive shell, so every launcher's number must be 0.
    """
    names = ["RANK"] if "RANK" in os.environ else ["LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"]
    return not any(int(os.environ.get(name, 0)) for name in names)
