"""The adjoint of a linear function, from autograd.

The gradient of Re <y, A x> by x is Aᴴ y, wherever x lies. So one forward pass on zeros and one backward pass give the
adjoint. Only the shape of x is missing, and it is found by trying the shapes that the conventions allow.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.torch_compat import is_transformed

Apply = Callable[[Tensor], Tensor]
Shape = tuple[int, ...]

_LARGEST_GUESS = 64  # for the length of a coupled axis that no tensor of the operator reveals
_LARGEST_TRIAL = 2**24  # entries; a larger input is tried only if the output is about as large
# torch's words for mixed dtypes. They must not pass for a refused shape, or an axis of length 1 would win by default.
_ABOUT_DTYPES = re.compile("same dtype|scalar type|same type")


def apply_adjoint(forward: Apply, values: Tensor, input_shape: Shape) -> Tensor:
    """Aᴴ `values`, for the linear function `forward` on inputs of `input_shape`.

    The result is differentiable by `values` and by the tensors that `forward` uses.
    """
    if is_transformed():
        output, pull_back = torch.func.vjp(forward, values.new_zeros(input_shape))[:2]
        return pull_back(_like(output, values))[0]
    # Plain autograd also serves the older kind of autograd.Function, which torch.func refuses.
    is_recorded = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        zeros = values.new_zeros(input_shape).requires_grad_()
        try:
            output = forward(zeros.clone())  # `forward` may work in place
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
            raise InputError(
                "The operator's forward uses a tensor that was made in inference mode, so autograd cannot supply the "
                "adjoint; keep that tensor as an attribute of the operator, or use torch.no_grad() instead."
            ) from error
        if not output.requires_grad:
            raise InputError(
                "Autograd cannot follow the operator's forward, so it cannot supply the adjoint; write forward with "
                "torch operations and without detach(), or give the operator an adjoint method."
            )
        cotangent = _like(output, values.clone() if values.is_inference() else values)
        return torch.autograd.grad(output, zeros, cotangent, create_graph=is_recorded, materialize_grads=True)[0]


def output_shape(forward: Apply, like: Tensor, input_shape: Shape) -> Shape:
    """The shape that `forward` makes of `input_shape`, on the device and in the precision of `like`."""
    with torch.no_grad():
        return tuple(forward(like.new_zeros(input_shape)).shape)


def fitting_input_shapes(
    name: str, forward: Apply, values: Tensor, image_shape: Shape, coupled_axes: int, hints: Sequence[int]
) -> list[Shape]:
    """The shapes `(leading axes of values, coupled axes, image_shape)` that `forward` takes to that of `values`.

    Args:
        name: of the operator, for messages.
        forward: the linear function.
        values: a tensor like its output.
        image_shape: the last axes of its input.
        coupled_axes: how many axes of unknown length come before those.
        hints: likely lengths of those axes.

    Returns:
        At least one shape, the shortest first. Several mean that `forward` broadcasts its input.
    """
    errors: list[Exception] = []

    def attempt(shape: Shape) -> Shape | None:
        if math.prod(shape) > max(_LARGEST_TRIAL, _LARGEST_GUESS * values.numel()):
            return None
        try:
            return output_shape(forward, values, shape)
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:  # how code refuses a shape
            if _ABOUT_DTYPES.search(str(error)):
                raise InputError(
                    f"The forward of {name} fails on {values.dtype} input ({error}); cast its tensors there, as in "
                    "self.basis.to(image.dtype)."
                ) from error
            errors.append(error)
            return None

    # Length 1 comes last, since it broadcasts against any other.
    lengths = dict.fromkeys([*(n for n in (*values.shape[:-1], *hints) if n > 1), *range(2, _LARGEST_GUESS + 1), 1])
    for coupled in itertools.product(lengths, repeat=coupled_axes):
        if fitting := list(_with_leading_axes(attempt, tuple(values.shape), (*coupled, *image_shape))):
            for axis in range(-len(image_shape) - coupled_axes, -len(image_shape)):
                longer = list(fitting[0])
                longer[axis] += 1
                if attempt(tuple(longer)) == values.shape:
                    raise InputError(
                        f"{name} gives the same shape whatever the length of its coupled axis, so the shape of its "
                        "input cannot be found; give it an adjoint method."
                    )
            return fitting
    cause = f" (forward raised {type(errors[0]).__name__}: {errors[0]})" if errors else ""
    raise InputError(
        f"No input that ends in the grid's shape {image_shape} makes {name} return the shape {tuple(values.shape)}"
        f"{cause}; check the data's shape, set coupled_axes if the input has further axes (such as water and fat), "
        "expand() any axis that forward leaves to broadcast, or give an adjoint method."
    ) from (errors[0] if errors else None)


def _with_leading_axes(attempt: Callable[[Shape], Shape | None], wanted: Shape, core: Shape) -> Iterator[Shape]:
    """Put ever more of the leading axes of `wanted` before `core`, and yield the shapes that lead to `wanted`."""
    for count in range(len(wanted)):
        # Axes of length 1 show cheaply when the output gets too many axes.
        cheap = attempt((1,) * count + core)
        if cheap is not None and len(cheap) > len(wanted):
            return
        shape = wanted[:count] + core
        if (attempt(shape) if count else cheap) == wanted:
            yield shape


def _like(output: Tensor, values: Tensor) -> Tensor:
    """`values` in the dtype of `output`. The adjoint of a function with a real output ignores the imaginary part."""
    return (values if output.is_complex() else values.real).to(output.dtype)
