"""Cheap copies of a torch module that share its tensors, or hold others in their place."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)


def shallow_copy(module: _Module) -> _Module:
    """A module of the same class with the same attributes. Assigning to one of them leaves `module` as it is."""
    other = object.__new__(type(module))
    # Parameters, buffers, submodules and hooks are each kept in a dict or set, which must not be shared.
    vars(other).update(
        {name: value.copy() if isinstance(value, dict | set) else value for name, value in vars(module).items()}
    )
    vars(other).pop("_compiled_call_impl", None)  # of `module.compile()`, and bound to the original
    return other


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters, buffers and other tensor attributes of `module` and its submodules, each once."""
    found = {id(holder[name]): holder[name] for part in module.modules() for holder, name in _tensor_slots(part)}
    return list(found.values())


def with_tensors(module: _Module, tensors: Sequence[Tensor]) -> _Module:
    """A copy of `module` and its submodules that holds `tensors` in place of `tensors_of(module)`."""
    replacements = {id(old): new for old, new in zip(tensors_of(module), tensors, strict=True)}
    copies = {id(part): shallow_copy(part) for part in module.modules()}
    for part in copies.values():
        for holder, name in _tensor_slots(part):
            holder[name] = replacements[id(holder[name])]
        part._modules = {name: None if child is None else copies[id(child)] for name, child in part._modules.items()}
    return copies[id(module)]  # type: ignore[return-value]


def _tensor_slots(module: nn.Module) -> Iterator[tuple[dict[str, Any], str]]:
    """Each dict and key under which `module` itself holds a tensor."""
    for holder in (module._parameters, module._buffers, vars(module)):
        yield from [(holder, name) for name, value in holder.items() if isinstance(value, Tensor)]
