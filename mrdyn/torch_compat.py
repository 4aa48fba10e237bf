"""Every use of torch's private interface, so that a new release of torch can break only this file."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.utils.data._utils.collate import default_collate_fn_map


def without_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide `function` from `torch.compile`. Unlike `torch.compiler.disable`, this does not import the compiler."""
    return torch._disable_dynamo(function)


def uncompiled(module: Any) -> Any:
    """The module that `torch.compile` has wrapped, or any other object as it is."""
    return getattr(module, "_orig_mod", module)


def uncompiled_name(key: str) -> str:
    """A key of a state dict as it would be if no module on its path were compiled."""
    return key.replace("_orig_mod.", "")


def is_transformed() -> bool:
    """Whether this runs inside `torch.func.grad`, `jvp`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents, which `no_grad` does not stop."""
    return forward_ad._current_level >= 0


def is_graph_retained() -> bool:
    """Whether the backward pass that is running was started with `retain_graph=True`."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def register_collate(kind: type, collate: Callable[[list[Any]], Any]) -> None:
    """Teach `torch.utils.data.default_collate` to join a list of `kind` into a batch."""
    default_collate_fn_map[kind] = lambda batch, **_: collate(list(batch))
