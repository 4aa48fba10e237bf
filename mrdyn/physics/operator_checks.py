"""Test on random inputs what a solver takes on trust: that an operator is linear, and its adjoint is its adjoint."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.autograd_adjoint import Apply, Shape

if TYPE_CHECKING:
    from mrdyn.physics.linear_operator import LinearOperator

_PROBES = 3  # on each side. Their 9 inner products make it very unlikely that a wrong adjoint passes by chance
# Relative errors that still pass. They leave room for NUFFTs and Toeplitz forms at a loose tolerance.
_ADJOINT_TOLERANCE = 5e-3
_NORMAL_TOLERANCE = 3e-2
_COUPLING_TOLERANCE = 1e-4  # above the rounding of single precision


class Guarded:
    """Calls a user's operator on copies, in case it works in place, and keeps the precision of the input."""

    def __init__(self, operator: "LinearOperator") -> None:
        self.operator = operator
        self.name = _name_of(operator)

    def __call__(self, images: Tensor) -> Tensor:
        return self.operator(images.clone()).to(images.dtype)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.operator.adjoint(values.clone()).to(values.dtype)

    def normal(self, images: Tensor) -> Tensor:
        return self.operator.normal(images.clone()).to(images.dtype)


def random_like(like: Tensor, shape: Shape | None = None, *, seed: int = 0) -> Tensor:
    """White noise with the dtype and device of `like`. It is the same in every call, and leaves torch's seed alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    shape = tuple(like.shape) if shape is None else shape
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def require_consistent(operator: Guarded, images: Tensor, output: Tensor) -> None:
    """Refuse an operator whose forward, adjoint and normal are not those of one linear map.

    Args:
        operator: the one to test.
        images: a tensor like its input.
        output: a tensor like its output.
    """
    name = operator.name
    inputs = [random_like(images, seed=seed) for seed in range(_PROBES)]
    outputs = [random_like(output, seed=_PROBES + seed) for seed in range(_PROBES)]
    forwards = [operator(probe) for probe in inputs]
    if forwards[0].shape != output.shape:
        raise InputError(
            f"The adjoint of {name} turns shape {tuple(output.shape)} into {tuple(images.shape)}, but its forward "
            f"turns that into {tuple(forwards[0].shape)}; check the data's shape, and the axes in both methods."
        )
    if not all(part.isfinite().all() for part in (images, forwards[0])):
        raise InputError(f"{name} returns NaN or infinite values; check its parameters, and any division in it.")
    if operator(torch.zeros_like(images)).any():
        raise _not_linear(name)
    adjoints = [operator.adjoint(probe) for probe in outputs]

    # <A x, y> = <x, Aᴴ y>. The real part is enough, and lets operators through that are linear only over the reals.
    left = _real_rows(forwards) @ _real_rows(outputs).T
    right = _real_rows(inputs) @ _real_rows(adjoints).T
    if (error := _relative_difference(left, right)) > _ADJOINT_TOLERANCE:
        combined = operator(inputs[0] - 2 * inputs[1])
        if _relative_difference(combined, forwards[0] - 2 * forwards[1]) > _ADJOINT_TOLERANCE:
            raise _not_linear(name)
        raise InputError(
            f"The adjoint of {name} does not belong to its forward: <A x, y> and <x, A.adjoint(y)> differ by "
            f"{error:.1%}; look for a missing conj() or scale factor, or leave adjoint out so that autograd supplies "
            "it (forward must then not detach its input)."
        )
    if operator.operator._has_own_normal():
        error = _relative_difference(operator.normal(inputs[0]), operator.adjoint(forwards[0]))
        if error > _NORMAL_TOLERANCE:
            raise InputError(
                f"The normal method of {name} differs from adjoint(forward(x)) by {error:.1%}; mend it, or leave it "
                "out. A regulariser belongs in the penalty."
            )


def count_coupled_axes(normal: Apply, images: Tensor, ndim: int, declared: int) -> int:
    """How many of the last leading axes of `images` the operator `normal` mixes; at least the `declared` ones.

    Entries of an axis are separate problems if scaling each by its own number commutes with the operator.
    """
    leading = images.shape[:-ndim]
    if math.prod(leading[: len(leading) - declared]) == 1:
        return declared
    probe = random_like(images)
    response = normal(probe)
    for count in range(declared, len(leading)):
        factors = random_like(images.real, (*leading[: len(leading) - count], *(1,) * (count + ndim)), seed=1)
        if _relative_difference(normal(probe * factors), response * factors) < _COUPLING_TOLERANCE:
            return count
    return len(leading)


def _not_linear(name: str) -> InputError:
    return InputError(
        f"The forward of {name} is not linear in its input; take out any offset, magnitude or random step, "
        "and subtract a known offset from the data instead."
    )


def _name_of(operator: torch.nn.Module) -> str:
    """What messages call an operator: its class, or the user's classes within a sum, product or wrapper."""
    if not (type(operator).__name__.startswith("_") and type(operator).__module__.startswith("mrdyn.")):
        return type(operator).__name__
    return " or ".join(dict.fromkeys(_name_of(part) for part in operator.children()))


def _real_rows(parts: list[Tensor]) -> Tensor:
    """One row for each tensor, holding its real and imaginary parts."""
    return torch.stack([torch.view_as_real(part.resolve_conj()).flatten() for part in parts])


def _relative_difference(first: Tensor, second: Tensor) -> float:
    """‖first - second‖ over the larger norm; 0 if both are zero, and infinite if their shapes differ or one is NaN."""
    if first.shape != second.shape:
        return math.inf
    peak = torch.maximum(first.abs().max(), second.abs().max()).clamp_min(1e-30)
    first, second = first / peak, second / peak
    difference = (first - second).norm() / torch.maximum(first.norm(), second.norm()).clamp_min(1e-30)
    return float(difference.nan_to_num(math.inf))
