"""Make plans when they are first needed, and keep them while the values that they were made from stay."""

import copy

import torch
from torch import Tensor

from mrdyn.checks import require_all_finite
from mrdyn.physics.encoding.plan import Plan
from mrdyn.physics.encoding.sampler import Pool, Samplers
from mrdyn.sampling.grid import Grid


class Planner:
    """An operator's settings, with the last plan that it used.

    Values are compared, rather than version counters, to catch changes through `.data` and in inference mode too.
    """

    def __init__(self, grid: Grid, tolerance: float, backend: str, normal_form: str, memory_budget: float) -> None:
        self.grid, self.accuracy, self.forms = grid, (tolerance, backend), (normal_form, memory_budget)
        self.samplers: Samplers | None = None
        self.shared: list[Samplers] = []  # the last that this planner or any fork of it made
        self.pool: Pool | None = None  # of an `OperatorCache`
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
            samplers = self._samplers(k, times, settings)
        if (
            plan is None
            or plan.samplers is not samplers
            or not _same((plan.rates, rates), (plan.coil_maps, coil_maps), (plan.mask, mask))
        ):
            require_all_finite({"field_map or r2star": rates, "coil_maps": coil_maps})
            self.latest = plan = None  # free the old matrices first
            plan = Plan(samplers, rates, coil_maps, mask, *self.forms)
        self.samplers = samplers
        self.latest = plan
        return plan

    def _samplers(self, k: Tensor, times: Tensor, settings: tuple[torch.dtype, float, str]) -> Samplers:
        """The set-up of this trajectory: that of a fork if it is the same, or else a new one."""
        for kept in self.shared:
            if (kept.grid, kept.settings) == (self.grid, settings) and _same((kept.k, k), (kept.times, times)):
                return kept
        self.shared[:] = [Samplers(self.grid, k, times, settings, Pool() if self.pool is None else self.pool)]
        return self.shared[0]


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


def _same(*pairs: tuple[Tensor, Tensor]) -> bool:
    if any(kept.device != now.device or kept.shape != now.shape for kept, now in pairs):
        return False
    return bool(torch.stack([(kept == now).all() for kept, now in pairs]).all())
