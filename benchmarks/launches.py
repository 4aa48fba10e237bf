"""What would hold a GPU back: tensor operations and waits for the host, counted on the CPU along CUDA's path."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import print_headings, print_row
from mrdyn import calibrate, load_network, reconstruct_series, simulate_scan
from mrdyn.training.population import simulate_subject
from mrdyn.training.settings import Population, TaskSettings
from mrdyn.training.task import Task

_WAITS = ("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select")


class Counter(TorchDispatchMode):
    """Views launch nothing, so they are not counted."""

    operations = waits = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = function.__name__.split(".")[0]
        by_mask = name == "index" and any(part is not None and part.dtype == torch.bool for part in arguments[1])
        self.operations += not function.is_view
        self.waits += by_mask or name in _WAITS
        return function(*arguments, **(keywords or {}))


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Tables for every NUFFT, large blocks, and a look at the solver's status only now and then."""
    with (
        mock.patch("mrdyn.physics.speeds._WITH_CACHES", ()),
        mock.patch("mrdyn.physics.sampler.choose_backend", lambda *_: "torchkbnufft"),
    ):
        yield


def counted(work: Callable[[], object]) -> tuple[int, int]:
    """The operations and the waits."""
    with as_on_a_gpu(), Counter() as counter:
        work()
    return counter.operations, counter.waits


def a_slice(protocol: dict[str, Any]) -> tuple[int, int]:
    """FieldMapNet, from the prior's k-space on."""
    simulated = simulate_scan(protocol={"slices": 1} | protocol, physiology={"translation": 5e-4, "rotation": 0.5})
    with torch.no_grad():
        return counted(lambda: reconstruct_series(simulated.scan, calibrate(simulated.prior)))


def an_example(population: Population) -> tuple[int, int]:
    """Of a training step on the self-supervised loss, after a first step."""
    batch = simulate_subject(population, 0, "none")
    task = Task(load_network(), TaskSettings(loss="kspace"))
    operations, waits = [counted(lambda: task._score(batch).loss.backward()) for _ in range(2)][1]
    return operations // len(batch), waits // len(batch)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_headings(["Work", "Operations", "Waits"])
    print_row("a slice of the paper's run", *a_slice({"frames": 65, "coils": 32}))
    print_row("an example of a batch of 8", *an_example(Population(slices=8, frames=4, voxel_size=[0.005, 0.005])))
