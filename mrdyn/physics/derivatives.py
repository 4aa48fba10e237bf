"""The operator's derivatives, written by hand so that autograd never sees the low-rank fit.

Forward, adjoint and normal all lead to the gradient of one form, Re <y, A x>. From the signal model,

    ∂(A x)/∂z = -t · A(x dz),   ∂(A x)/∂k_d = -i 2 pi A(r_d x),   ∂(A x)/∂t = -A(z x).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.plan import Plan


class Model(NamedTuple):
    """A plan with the tensors, still in the autograd graph, whose values it was made from."""

    plan: Plan
    k: Tensor
    times: Tensor
    rates: Tensor
    coil_maps: Tensor

    def timing(self, like: Tensor) -> Tensor:
        """The times in the precision of `like`, with an axis for the coils so that they broadcast against k-space."""
        return self.times.to(like.real.dtype)[..., None, :]

    def forward(self, images: Tensor) -> Tensor:
        """A x."""
        return _Forward.apply(images, *self)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Aᴴ y."""
        return _Adjoint.apply(kspace, *self)

    def normal(self, images: Tensor, time_power: int = 0) -> Tensor:
        """Aᴴ diag(t ** time_power) A x."""
        if self.times.requires_grad and time_power:
            return self.adjoint(self.forward(images) * self.timing(images) ** time_power)
        return _Normal.apply(time_power, images, *self)

    def signal_change(self, images: Tensor, rate_change: Tensor) -> Tensor:
        """The first-order change of A x when the rates change."""
        return self.forward(images * rate_change) * -self.timing(images)

    def signal_change_adjoint(self, images: Tensor, kspace: Tensor) -> Tensor:
        """The adjoint of `signal_change`, which is also the gradient of Re <y, A x> by the rates."""
        return images.conj() * self.adjoint(kspace * -self.timing(images))


def refuse_second_derivative(what: str) -> None:
    """Raise if the running backward pass was asked to build a graph."""
    if torch.is_grad_enabled():
        raise NotImplementedError(f"Second derivatives {what} are not supported; drop create_graph=True.")


def released(ctx: Any, name: str) -> Any:
    """An attribute that a backward pass needs. Like a saved tensor, it is let go unless the graph is retained."""
    value = getattr(ctx, name)
    if not torch._C._autograd._get_current_graph_task_keep_graph():
        delattr(ctx, name)
    return value


def _form_gradients(model: Model, needed: Sequence[bool], x: Tensor, y: Tensor) -> list[Tensor | None]:
    """Gradients of Re <y, A x> by k, times, rates and coil maps, where needed."""
    if any(needed):
        refuse_second_derivative("by maps or trajectories")
    plan = model.plan

    def by_sample(weighted: Tensor, shape: torch.Size) -> Tensor:
        return (y.conj() * plan.forward(weighted)).sum(-2).sum_to_size(shape)

    def by_k() -> Tensor:
        coordinates = plan.grid.coordinates(device=x.device, dtype=x.real.dtype).unbind(-1)
        return 2 * math.pi * torch.stack([by_sample(axis * x, model.k.shape[:-1]).imag for axis in coordinates], -1)

    rules = (
        by_k,
        lambda: -by_sample(plan.rates.to(x.dtype) * x, model.times.shape).real,
        lambda: model.signal_change_adjoint(x, y).sum_to_size(model.rates.shape),
        lambda: plan.coil_gradient(x, y),
    )
    return [rule().to(like.dtype) if wanted else None for rule, wanted, like in zip(rules, needed, model[1:])]


class _Linear(torch.autograd.Function):
    @staticmethod
    def keep(ctx: Any, values: Tensor, plan: Plan, *tensors: Tensor) -> None:
        ctx.plan, ctx.shape = plan, values.shape
        ctx.save_for_backward(values if any(ctx.needs_input_grad[-4:]) else None, *tensors)

    @staticmethod
    def restore(ctx: Any) -> tuple[Tensor, Model]:
        values, *tensors = ctx.saved_tensors
        return values, Model(released(ctx, "plan"), *tensors)


class _Forward(_Linear):
    @staticmethod
    def forward(ctx: Any, images: Tensor, plan: Plan, *tensors: Tensor) -> Tensor:
        _Linear.keep(ctx, images, plan, *tensors)
        return _own(plan.forward(images.detach()))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        images, model = _Linear.restore(ctx)
        by_input = model.adjoint(gradient).sum_to_size(ctx.shape) if ctx.needs_input_grad[0] else None
        return by_input, None, *_form_gradients(model, ctx.needs_input_grad[-4:], images, gradient)


class _Adjoint(_Linear):
    @staticmethod
    def forward(ctx: Any, kspace: Tensor, plan: Plan, *tensors: Tensor) -> Tensor:
        _Linear.keep(ctx, kspace, plan, *tensors)
        return _own(plan.adjoint(kspace.detach()))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        kspace, model = _Linear.restore(ctx)
        by_input = model.forward(gradient).sum_to_size(ctx.shape) if ctx.needs_input_grad[0] else None
        return by_input, None, *_form_gradients(model, ctx.needs_input_grad[-4:], gradient, kspace)


class _Normal(_Linear):
    @staticmethod
    def forward(ctx: Any, time_power: int, images: Tensor, plan: Plan, *tensors: Tensor) -> Tensor:
        _Linear.keep(ctx, images, plan, *tensors)
        ctx.time_power = time_power
        return _own(plan.normal(images.detach(), time_power))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        images, model = _Linear.restore(ctx)
        by_input, by_maps, needed = None, [None] * 4, ctx.needs_input_grad[-4:]
        if ctx.needs_input_grad[1]:
            by_input = model.normal(gradient, ctx.time_power).sum_to_size(ctx.shape)
        if any(needed):
            # Re <A g, W A x> changes through each of its two factors.
            weights = model.timing(images) ** ctx.time_power
            first = _form_gradients(model, needed, images, weights * model.forward(gradient))
            second = _form_gradients(model, needed, gradient, weights * model.forward(images))
            by_maps = [None if a is None else a + b for a, b in zip(first, second)]  # type: ignore[operator,misc]
        return None, by_input, None, *by_maps


def _own(result: Tensor) -> Tensor:
    """A tensor that is no view, since autograd forbids in-place changes to a view made in a Function."""
    return result.clone(memory_format=torch.contiguous_format)
