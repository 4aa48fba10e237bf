"""Let code that needs actual numbers run under `torch.func` and in forward mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from mrdyn.checks import InputError
from mrdyn.physics.speeds import favours_batches

_Result = TypeVar("_Result")
NO_VMAP = "A solve cannot run under vmap; give it the batch as a leading axis instead."


def is_transformed() -> bool:
    """Whether this runs inside `torch.func.grad`, `jvp`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents, which `no_grad` does not stop."""
    return forward_ad._current_level >= 0


def is_differentiated(*tensors: Tensor | None) -> bool:
    """Whether a derivative by any of `tensors` may be asked for, in either mode."""
    return is_transformed() or any(
        (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
        if tensor is not None
    )


def plainly(function: Callable[..., _Result], *tensors: Tensor | None) -> _Result:
    """`function` of the tensors' values, with every transform and all recording suspended."""
    results: list[_Result] = []
    _Plainly.apply(lambda *values: results.append(function(*values)), *detached(*tensors))
    return results[0]


def each(function: Callable[..., Any], *stacks: Tensor) -> Any:
    """`function` of each entry of the first axis of `stacks`, stacked: in turn, or at once if the device favours that.

    It returns a tensor or a tuple of them, and may look at values only through `plain`, which then shows all entries.
    """
    if len(stacks[0]) > 1 and favours_batches(stacks[0].device):
        return torch.vmap(function)(*stacks)
    results = [function(*parts) for parts in zip(*stacks)]
    return torch.stack(results) if isinstance(results[0], Tensor) else tuple(map(torch.stack, zip(*results)))


def detached(*tensors: Tensor | None) -> list[Any]:
    """Each tensor outside the graph and without its tangent."""
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def released(ctx: Any, name: str) -> Any:
    """An attribute that a backward pass needs. Like a saved tensor, it is let go unless the graph is retained."""
    value = getattr(ctx, name)
    if not torch._C._autograd._get_current_graph_task_keep_graph():
        delattr(ctx, name)
    return value


class _Plainly(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor | None) -> None:
        function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        raise InputError(NO_VMAP)
