"""Make plans when they are first needed, and keep them while the values that they were made from stay."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from mrdyn.checks import require_all_finite
from mrdyn.physics.encoding.plan import Plan
from mrdyn.physics.encoding.sampler import Pool, Samplers
from mrdyn.sampling.grid import Grid

_POOL: ContextVar[Pool | None] = ContextVar("pool", default=None)


class Planner:
    """An operator's settings, with the last plan that it used.

    Values are compared, rather than version counters, to catch changes through `.data` and in inference mode too.
    """

    def __init__(self, grid: Grid, tolerance: float, backend: str, normal_form: str, memory_budget: float) -> None:
        self.grid, self.accuracy, self.forms = grid, (tolerance, backend), (normal_form, memory_budget)
        self.samplers: Samplers | None = None
        self.shared: list[Samplers] = []  # the last that this planner or any fork of it made
        self.latest: Plan | None = None
        self.virtual: Planner | None = None  # for the same operator in virtual coils

    def fork(self) -> "Planner":
        """A planner for other maps, which shares the trajectory's set-up."""
        other = copy.copy(self)
        other.latest = other.virtual = None
        return other

    def plan(self, k: Tensor, times: Tensor, rates: Tensor, coil_maps: Tensor, mask: Tensor) -> Plan:
        """The plan for these values, which no transform may wrap."""
        samplers, plan, settings = self.samplers, self.latest, (coil_maps.dtype, *self.accuracy)
        if samplers is None or samplers.settings != settings or not _same((samplers.k, k), (samplers.times, times)):
            samplers = _samplers(self.grid, k, times, settings, self.shared)
            self.shared[:] = [samplers]
        if (
            plan is None
            or plan.samplers is not samplers
            or not _same((plan.rates, rates), (plan.coil_maps, coil_maps), (plan.mask, mask))
        ):
            require_all_finite({"field_map or r2star": rates, "coil_maps": coil_maps})
            self.latest = plan = None  # free the old matrices first
            plan = Plan(samplers, rates, coil_maps, mask, *self.forms)
        self.samplers, self.latest = samplers, plan
        return plan


class Source:
    """The plan for one set of tensors. Under `torch.func` their values show only inside an autograd function."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.plan: Plan | None = None

    def resolve(self, *tensors: Tensor) -> Plan:
        """The plan, made now if this is its first use."""
        if self.plan is None:
            self.plan = self.planner.plan(*(tensor.detach() for tensor in tensors))
        return self.plan


@contextmanager
def sharing(pool: Pool | None = None) -> Iterator[None]:
    """Within this, operators on equal trajectories share their tables and time segmentations; `pool` keeps them."""
    token = _POOL.set(Pool() if pool is None else pool)
    try:
        yield
    finally:
        _POOL.reset(token)


def _samplers(
    grid: Grid, k: Tensor, times: Tensor, settings: tuple[torch.dtype, float, str], shared: list[Samplers]
) -> Samplers:
    for kept in shared:
        if (kept.grid, kept.settings) == (grid, settings) and _same((kept.k, k), (kept.times, times)):
            return kept
    pool = _POOL.get()
    return Samplers(grid, k, times, settings, Pool() if pool is None else pool)


def _same(*pairs: tuple[Tensor, Tensor]) -> bool:
    if any(kept.device != now.device or kept.shape != now.shape for kept, now in pairs):
        return False
    return bool(torch.stack([(kept == now).all() for kept, now in pairs]).all())
