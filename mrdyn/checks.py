"""The error for bad input, and the checks that every layer shares."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor


class InputError(ValueError):
    """Input that cannot be used. The message is one line with the cause and the mend."""


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    # A finite sum proves it, and is much cheaper than looking at every entry.
    if torch.isfinite(values.detach().sum()):
        return
    finite = torch.isfinite(values.detach())
    if not finite.all():
        count = int((~finite).sum())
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
