"""Make a plan when it is first needed, and keep it for as long as the trajectory and the maps keep their values."""

import copy

import torch
from torch import Tensor

from mrdyn.checks import require_all_finite
from mrdyn.physics.encoding.plan import Plan
from mrdyn.physics.encoding.sampler import Pool, Samplers
from mrdyn.sampling.grid import Grid


class Planner:
    """An operator's settings, with the last plan that it used.

    To tell whether that plan still holds, the tensors' values are compared. Their version counters would miss changes
    made through `.data` or in inference mode.
    """

    def __init__(self, grid: Grid, tolerance: float, backend: str, normal_form: str, memory_budget: float) -> None:
        self.grid = grid
        self.accuracy = (tolerance, backend)
        self.forms = (normal_form, memory_budget)
        self.samplers: Samplers | None = None
        self.shared: list[Samplers] = []  # the last samplers made by this planner or a fork; forks share the list
        self.pool: Pool | None = None  # the samplers of an `OperatorCache`, if the operator has one
        self.latest: Plan | None = None
        self.virtual: Planner | None = None  # the planner of the same operator in virtual coils

    def fork(self) -> "Planner":
        """Return a planner for other maps, which shares the trajectory's set-up with this one."""
        other = copy.copy(self)
        other.latest = other.virtual = None
        return other

    def plan(self, k: Tensor, times: Tensor, rates: Tensor, coil_maps: Tensor, mask: Tensor, basis: Tensor) -> Plan:
        """Return the plan for these values. They must be plain tensors, not wrapped by a `torch.func` transform."""
        samplers = self.samplers
        plan = self.latest
        settings = (coil_maps.dtype, *self.accuracy)
        if samplers is None or samplers.settings != settings or not _same((samplers.k, k), (samplers.times, times)):
            samplers = self._samplers(k, times, settings)
        if (
            plan is None
            or plan.samplers is not samplers
            or not _same((plan.rates, rates), (plan.coil_maps, coil_maps), (plan.mask, mask), (plan.basis, basis))
        ):
            require_all_finite({"field_map or r2star": rates, "coil_maps": coil_maps})
            self.latest = plan = None  # free the old matrices first
            plan = Plan(samplers, rates, coil_maps, mask, basis, *self.forms)
        self.samplers = samplers
        self.latest = plan
        return plan

    def _samplers(self, k: Tensor, times: Tensor, settings: tuple[torch.dtype, float, str]) -> Samplers:
        """Return the set-up of this trajectory: a fork's, if that has the same trajectory, or else a new one."""
        for kept in self.shared:
            if (kept.grid, kept.settings) == (self.grid, settings) and _same((kept.k, k), (kept.times, times)):
                return kept
        self.shared[:] = [Samplers(self.grid, k, times, settings, Pool() if self.pool is None else self.pool)]
        return self.shared[0]


class Source:
    """Makes the plan for one set of tensors on first use, and then holds it.

    The plan cannot be made earlier: under `torch.func`, the tensors' values are visible only inside an autograd
    function.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.plan: Plan | None = None

    def resolve(self, *tensors: Tensor) -> Plan:
        """Return the plan, and make it from `tensors` if this is its first use."""
        if self.plan is None:
            self.plan = self.planner.plan(*(tensor.detach() for tensor in tensors))
        return self.plan


def _same(*pairs: tuple[Tensor, Tensor]) -> bool:
    """Tell whether the two tensors of every pair are equal, with a single wait for the device."""
    if any(kept.device != now.device or kept.shape != now.shape for kept, now in pairs):
        return False
    return bool(torch.stack([(kept == now).all() for kept, now in pairs if now.numel()]).all())
