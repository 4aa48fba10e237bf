"""The error for bad input, and the checks that every layer shares."""

import functools
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import NoneType, UnionType
from typing import ParamSpec, TypeVar, get_args

import torch
from torch import Tensor

from mrdyn.torch_compat import without_compiler

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")
_FILTERS = threading.RLock()


class InputError(ValueError):
    """Input that cannot be used. The message is one line with the cause and the mend."""


def public(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Check the arguments that are annotated as tensors or as classes of ours, such as an array given for a tensor."""
    parameters = inspect.signature(function).parameters
    expected = {}
    for name, parameter in parameters.items():
        kinds = (
            get_args(parameter.annotation) if isinstance(parameter.annotation, UnionType) else [parameter.annotation]
        )
        if all(kind is NoneType or getattr(kind, "__module__", "").startswith(("torch", "mrdyn")) for kind in kinds):
            expected[name] = tuple(kinds)

    @functools.wraps(function)
    def checked(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        for name, value in (*zip(parameters, arguments), *keywords.items()):
            if name in expected and not isinstance(value, expected[name]):
                wanted = " or ".join(kind.__name__ for kind in expected[name] if kind is not NoneType)
                mend = {"Tensor": " (torch.as_tensor converts an array)", "Penalty": ", such as Roughness(0.1)"}
                raise InputError(f"{name} is a {type(value).__name__}; give a {wanted}{mend.get(wanted, '')}.")
        return function(*arguments, **keywords)

    return checked


def opaque(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Hide `function` from `torch.compile`, without the seconds that it takes to import the compiler."""
    hidden = without_compiler(function)

    @functools.wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        return (hidden if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return call


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """Hide warnings that match `message`, one thread at a time: two that overlapped would hide them for good."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def one_line(text: object) -> str:
    """`text` without line breaks or control characters, which a file could use to forge output."""
    return " ".join("".join(part if part.isprintable() else " " for part in str(text)).split())


def require_file(path: Path) -> None:
    """Refuse a path that is not a file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it.")
    if not path.is_file():
        raise InputError(f"There is no file {path}; check the path.")


def plain(values: Tensor) -> Tensor:
    """For a check: the numbers behind a tensor, with any axes that `torch.func.vmap` hides."""
    return torch.func.debug_unwrap(values.detach())


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    require_all_finite({name: values})


@opaque
def require_all_finite(named: Mapping[str, Tensor]) -> None:
    """Likewise for several tensors, with one wait for their device."""
    # A finite sum proves it, and is much cheaper than looking at every entry.
    sums = [values.detach().sum() for values in named.values()]
    is_one_device = len({part.device for part in sums}) == 1
    if is_one_device and plain(sum(sums[1:], sums[0]) * 0 == 0).all():
        return
    for name, values in named.items():
        if count := int((~plain(torch.isfinite(values))).sum()):
            raise InputError(f"{name} holds {count} NaN or infinite values; replace them or leave them out.")


def require_trailing(name: str, values: Tensor, shape: Sequence[int], meaning: str) -> None:
    """Refuse a tensor whose last axes are not `shape`; `meaning` names those axes."""
    if not isinstance(values, Tensor):
        raise InputError(f"{name} is a {type(values).__name__}; convert it with torch.as_tensor.")
    if values.ndim < len(shape) or tuple(values.shape[-len(shape) :]) != tuple(shape):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but must end in {tuple(shape)} ({meaning}); "
            "check its size and axis order."
        )


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(str, choices))}.")


def require_positive(**values: float) -> None:
    """Refuse numbers that are not finite and above zero."""
    for name, value in values.items():
        if not 0 < value < float("inf"):
            raise InputError(f"{name} is {value}; give a number above zero.")


def require_seconds(name: str, largest: float) -> None:
    """Refuse a time since excitation that no gradient echo survives."""
    if largest > 1:
        raise InputError(f"{name} reach {largest:g} s, which looks like milliseconds; give them in seconds.")


def broadcast_leading(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape to which the named leading axes broadcast."""
    length = max(map(len, shapes.values()))
    padded = [(1,) * (length - len(shape)) + tuple(shape) for shape in shapes.values()]
    sizes = [set(axis) - {1} or {1} for axis in zip(*padded)]
    if any(len(size) > 1 for size in sizes):
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"Leading axes do not broadcast: {listed}; make each axis equal or of length 1.")
    return tuple(size.pop() for size in sizes)
