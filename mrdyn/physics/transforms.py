"""Let code that needs a tensor's values run under the transforms of `torch.func` and in forward-mode autograd."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from mrdyn.checks import InputError
from mrdyn.physics.devices import sizes_for
from mrdyn.torch_compat import is_graph_retained, is_transformed

_Result = TypeVar("_Result")
NO_VMAP = "A solve cannot run under vmap; give it the batch as a leading axis instead."


def carries_derivative(tensor: Tensor) -> bool:
    """Tell whether `tensor` is being recorded for a backward pass, or has a forward-mode tangent."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None


def is_differentiated(*tensors: Tensor | None) -> bool:
    """Tell whether a derivative by any of `tensors` may be asked for, backward or forward."""
    return is_transformed() or any(carries_derivative(tensor) for tensor in tensors if tensor is not None)


def plainly(function: Callable[..., _Result], *tensors: Tensor | None) -> _Result:
    """Call `function` on the tensors' values, with autograd and every `torch.func` transform suspended.

    Under `vmap` over one of the tensors it raises `InputError`.
    """
    results: list[_Result] = []
    _Plainly.apply(lambda *values: results.append(function(*values)), *detached(*tensors))
    return results[0]


def each(function: Callable[..., Any], *stacks: Tensor) -> Any:
    """Apply `function`, which is written for one slice, to each entry of the first axis of `stacks`.

    The slices go through `torch.vmap` in groups of the device's `slices_per_group`. So `function` may look at values
    only through `checks.plain`, which then shows those of the whole group. It returns a tensor or a tuple of tensors,
    and the result is the same with the slices along a first axis.
    """
    size = sizes_for(stacks[0].device).slices_per_group
    results = [_on_group(function, *group) for group in zip(*(stack.split(size) for stack in stacks))]
    return torch.cat(results) if isinstance(results[0], Tensor) else tuple(map(torch.cat, zip(*results)))


def _on_group(function: Callable[..., Any], *stacks: Tensor) -> Any:
    if len(stacks[0]) > 1:
        return torch.vmap(function)(*stacks)
    # vmap slows every operation down, and a lone slice gains nothing by it.
    result = function(*(stack[0] for stack in stacks))
    return result[None] if isinstance(result, Tensor) else tuple(part[None] for part in result)


def detached(*tensors: Tensor | None) -> list[Any]:
    """Return each tensor outside the autograd graph and without its tangent. None stays None."""
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def released(ctx: Any, name: str) -> Any:
    """Return the attribute `name` of an autograd context, for a backward pass.

    As with a saved tensor, the context then lets go of it, unless the graph is retained.
    """
    value = getattr(ctx, name)
    if not is_graph_retained():
        delattr(ctx, name)
    return value


class _Plainly(torch.autograd.Function):
    """Runs a function inside `forward`, where torch has unwrapped the tensors of every transform."""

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
