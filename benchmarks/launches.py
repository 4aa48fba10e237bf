"""What would hold a GPU back: tensor operations and waits for the host, counted on the CPU along CUDA's path."""

import argparse
import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode

from benchmarks.common import print_headings, print_row
from benchmarks.racing import timed
from mrdyn import calibrate, load_network, simulate_scan
from mrdyn.calibration.result import reference_of
from mrdyn.io.raw.scan import raw_data
from mrdyn.methods.fieldmapnet.from_kspace import kspace_job
from mrdyn.methods.fieldmapnet.settings import FieldMapNetSettings
from mrdyn.physics.devices import SIZES
from mrdyn.physics.encoding import sampler
from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.normal.dense import DenseNormal
from mrdyn.physics.normal.forms import ComposedNormal
from mrdyn.simulation.settings import Protocol
from mrdyn.training.items import Items
from mrdyn.training.population import simulate_subject
from mrdyn.training.settings import DataSettings, Population, TaskSettings
from mrdyn.training.task import Task
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.raw_series import RawSeries

_BATCH = 8
_STEPS = 6
_CPU_SIZES = SIZES["cpu"]
_HOST_ONLY = {
    "fits": (sampler, "segment"),
    "tables": (sampler, "plan_nufft"),
    "look-ups": (sampler.Samplers, "__init__"),
}
_READS = ("_local_scalar_dense", "is_nonzero", "equal")
_SIZED_BY_VALUES = ("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "repeat_interleave")
_CHECKED_ON_THE_HOST = ("_linalg_eigh", "_linalg_svd", "_linalg_check_errors")
# A tensor that is made from a list or an array is a blocking upload. Those that stay on the host are counted too.
_UPLOADS = ("lift_fresh",)
_WAITS = (*_READS, *_SIZED_BY_VALUES, *_CHECKED_ON_THE_HOST, *_UPLOADS)


class Counter(TorchDispatchMode):
    """Views launch nothing, so they are not counted."""

    operations = waits = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = function.__name__.split(".")[0]
        by_mask = name == "index" and any(part is not None and part.dtype == torch.bool for part in arguments[1])
        self.operations += function.namespace == "aten" and not function.is_view
        self.waits += by_mask or name in _WAITS
        return function(*arguments, **(keywords or {}))


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Give the CPU a GPU's group and chunk sizes, and the NUFFT library that a GPU uses."""
    with (
        mock.patch.dict(SIZES, cpu=SIZES["gpu"]),
        mock.patch("mrdyn.physics.encoding.sampler.choose_backend", lambda *_: "torchkbnufft"),
    ):
        yield


class Fetches(TorchFunctionMode):
    """Copies to the host, which on a CPU reach no operation."""

    waits = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.waits += function in (torch.Tensor.tolist, torch.Tensor.cpu)
        return function(*arguments, **(keywords or {}))


def counted(work: Callable[[], object]) -> tuple[int, int]:
    """The operations and the waits."""
    with as_on_a_gpu(), Fetches() as fetches, Counter() as counter:
        work()
    return counter.operations, counter.waits + fetches.waits


def calibration(protocol: dict[str, Any]) -> tuple[int, int]:
    """For each slice. A CPU would take an hour over a whole batch's forward and adjoint, so these are counted on
    tensors without values, and the dense form gives the result, slice by slice."""
    prior, composed, dense = simulate_scan(protocol=protocol | {"frames": 1}).prior, ComposedNormal.__call__, {}

    def normal(self: ComposedNormal, images: torch.Tensor) -> torch.Tensor:
        counter = _get_current_dispatch_mode()
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            with FakeTensorMode(allow_non_fake_inputs=True) as fake, counter:
                composed(self, fake.from_tensor(images))
            with mock.patch.dict(SIZES, cpu=_CPU_SIZES):
                if self not in dense:
                    dense.clear()
                    dense[self] = [DenseNormal(part, self.sample_weights) for part in _singly(self.encoding)]
                return torch.cat([apply(part) for apply, part in zip(dense[self], self.encoding.grouped(images))])

    with torch.no_grad(), mock.patch.object(ComposedNormal, "__call__", normal):
        operations, waits = counted(lambda: calibrate(prior))
    return operations // prior.slices, waits // prior.slices


def _singly(encoding: Encoding) -> list[Encoding]:
    """One for each group, on a sampler of their own, so that the counted one keeps its tables."""
    old = encoding.sampler
    own = sampler.Sampler(old.grid, old.k, old.times, old.dtype, old.tolerance, old.backend)

    def uncropped(values: torch.Tensor) -> torch.Tensor:
        whole = values.new_zeros((*values.shape[:2], *old.grid.shape))
        whole[encoding.crop] = values
        return whole

    groups = zip(uncropped(encoding.grouped(encoding.rates)), uncropped(encoding.coil_maps), encoding.masks)
    return [Encoding(own, rates, coil_maps[None], mask[None]) for rates, coil_maps, mask in groups]


def series(protocol: dict[str, Any], frames: int) -> tuple[int, int]:
    """For each slice, the rest of FieldMapNet as the command runs it. The simulated frames repeat to make `frames`."""
    simulated = simulate_scan(protocol=protocol, physiology={"translation": 5e-4, "rotation": 0.5})
    scan = raw_data(simulated.scan)
    longer = dataclasses.replace(
        scan, frames=frames, load=lambda index, block: scan.read(index, [frame % scan.frames for frame in block])
    )
    raw = RawSeries(longer, reference_of(calibrate(simulated.prior)))
    job = kspace_job(raw, FieldMapNetSettings(), in_memory=False)
    with torch.no_grad():
        operations, waits = counted(lambda: run_in_memory(job, progress=False))
    return operations // scan.geometry.slices, waits // scan.geometry.slices


class Step(NamedTuple):
    """`operations` and `waits` for each example, the share of time `on_host`, and tables or fits `rebuilt` a step."""

    operations: int
    waits: int
    on_host: float
    rebuilt: float


def training(population: Population) -> Step:
    """Steps on the self-supervised loss with random batches of 8, once the first few have set things up."""
    examples = [part for index in range(population.subjects) for part in simulate_subject(population, index, "none")]
    items, task = Items(examples, DataSettings(), True, 0), Task(load_network(), TaskSettings(loss="kspace"))
    optimizer, numbers, spans = torch.optim.Adam(task.parameters(), 2e-4), itertools.count(), defaultdict(list)

    def steps(count: int) -> None:
        for _ in range(count):
            optimizer.zero_grad()
            task._score([items[next(numbers)] for _ in range(_BATCH)]).loss.backward()
            optimizer.step()

    def clocked(name: str) -> Any:
        function = getattr(*_HOST_ONLY[name])

        def call(*arguments: Any) -> Any:
            seconds, result = timed(lambda: function(*arguments))
            spans[name].append(seconds)
            return result

        return mock.patch.object(*_HOST_ONLY[name], call)

    with as_on_a_gpu():
        steps(_STEPS)
        with clocked("fits"), clocked("tables"), clocked("look-ups"):
            seconds = timed(lambda: steps(_STEPS))[0]
    operations, waits = (count // (_STEPS * _BATCH) for count in counted(lambda: steps(_STEPS)))
    rebuilt = (len(spans["fits"]) + len(spans["tables"])) / _STEPS
    return Step(operations, waits, sum(map(sum, spans.values())) / seconds, rebuilt)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    step = training(Population(subjects=3, slices=8, frames=8, voxel_size=[0.005, 0.005]))
    print(f"A training step rebuilds {step.rebuilt:g} tables or fits; {100 * step.on_host:.2g} % is host-only work.")
    print_headings(["Work", "Operations", "Waits"])
    print_row("an example of a batch of 8", step.operations, step.waits)
    # The paper's 80 slices are calibrated in two batches of 40. The rest goes slice by slice, on shared tables.
    paper = dataclasses.asdict(Protocol())
    parts = calibration(paper | {"slices": 40}), series(paper | {"slices": 24, "slice_spacing": 0.004, "frames": 3}, 65)
    for name, counts in zip(("its calibration", "its series"), parts):
        print_row(name, *counts)
    print_row("a slice of the paper's run", *map(sum, zip(*parts)))
