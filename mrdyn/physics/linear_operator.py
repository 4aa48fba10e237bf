"""The interface of every forward model, and its algebra."""

import functools
import math
from collections.abc import Callable
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, opaque, public
from mrdyn.physics.autograd_adjoint import Shape, apply_adjoint, fitting_input_shapes
from mrdyn.physics.composed_data_term import ComposedDataTerm
from mrdyn.physics.data_term import DataTerm, DirectDataTerm
from mrdyn.physics.module_copies import tensors_of, with_tensors
from mrdyn.physics.precision import PhysicsModule, as_complex
from mrdyn.sampling.grid import Grid


class LinearOperator(PhysicsModule):
    """A linear forward model. Subclass it and write `forward`; `reconstruct` can then solve it.

    The adjoint comes from autograd and `normal` from the two, unless you write them. Every solve checks those that
    you write against `forward`. Operators combine as matrices do: `A @ B`, `A + B`, `A - B`, `2 * A` and `A.H`.

    Args:
        grid: of the input, which is `(..., *grid.shape)` and complex. Each entry of the leading axes is a problem
            of its own.
        coupled_axes: how many axes just before the grid's belong to each problem, such as that of the coefficients
            of a temporal subspace.

    Attributes:
        grid: as given.
        coupled_axes: as given.
    """

    grid: Grid
    coupled_axes = 0
    _is_encoding = False  # whether it is known to take images to k-space

    @public
    def __init__(self, grid: Grid, *, coupled_axes: int | None = None) -> None:
        super().__init__()
        if coupled_axes is not None:
            if not isinstance(coupled_axes, int) or coupled_axes < 0:
                raise InputError(f"coupled_axes is {coupled_axes!r}; give a number of axes from 0 up.")
            self.coupled_axes = coupled_axes
        self.grid = grid

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes `forward` must not inherit the adjoint or the normal operator of the old one."""
        super().__init_subclass__(**options)

        def depth(method: str) -> int:
            return next(place for place, ancestor in enumerate(cls.__mro__) if method in vars(ancestor))

        if depth("forward") < depth("adjoint"):
            cls.adjoint = _adjoint_method(cls.forward)  # type: ignore[method-assign, assignment]
        if min(depth("forward"), depth("adjoint")) < depth("normal"):
            cls.normal = LinearOperator.normal  # type: ignore[method-assign]

    @public
    def forward(self, image: Tensor) -> Tensor:
        """A x, for `(..., *grid.shape)`. Use torch operations, and keep any leading axes."""
        raise InputError(f"{type(self).__name__} has no forward method; write forward(self, image) in its class.")

    @public
    def adjoint(self, values: Tensor) -> Tensor:
        """Aᴴ y, for `values` of the shape that `forward` returns."""
        return _adjoint_by_autograd(self, type(self).forward, values)

    @public
    def normal(self, image: Tensor) -> Tensor:
        """AᴴA x."""
        return self.adjoint(self(image))

    @property
    def H(self) -> "LinearOperator":
        """The adjoint, as an operator."""
        if "H" in vars(self):
            return vars(self)["H"]
        return self.operator if isinstance(self, _Adjoint) else _Adjoint(self)

    @H.setter
    def H(self, value: Any) -> None:
        """A subclass may use the name for something of its own, such as the image's height."""
        vars(self)["H"] = value

    def __matmul__(self, inner: nn.Module) -> "LinearOperator":
        if isinstance(inner, Tensor):
            raise InputError("@ composes two operators; to apply one to a tensor, call it: A(x).")
        return _compose(self, as_operator(inner)) if isinstance(inner, nn.Module) else NotImplemented

    def __rmatmul__(self, outer: nn.Module) -> "LinearOperator":
        return _compose(as_operator(outer), self) if isinstance(outer, nn.Module) else NotImplemented

    def __add__(self, other: nn.Module) -> "LinearOperator":
        return _Sum(self, as_operator(other)) if isinstance(other, nn.Module) else NotImplemented

    def __radd__(self, start: int) -> "LinearOperator":
        return self if isinstance(start, int) and start == 0 else NotImplemented  # for `sum`

    def __sub__(self, other: nn.Module) -> "LinearOperator":
        return self + -as_operator(other) if isinstance(other, nn.Module) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        return _Scaled(self, factor) if isinstance(factor, Number | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def _data_term(self, kspace: Tensor, weights: Tensor | None) -> DataTerm:
        """½ Σ weights |A x - kspace|², as the solvers see it. An operator with a faster form overrides this."""
        return ComposedDataTerm(DirectDataTerm(kspace, weights), self)

    def _support(self) -> Tensor | None:
        """A mask outside which this operator may ignore its input. A solve checks that before it relies on it."""
        masks = (part._support() for part in self.children() if isinstance(part, LinearOperator))
        return next((mask for mask in masks if mask is not None), None)

    def _frame_axes(self) -> int:
        """How many leading axes are known to have an image for each entry, though one image would broadcast too."""
        return 0

    def _has_hooks(self) -> bool:
        """Whether a call runs hooks, which may change its result and which a faster form would bypass."""
        return bool(self._forward_hooks or self._forward_pre_hooks)

    def _has_own_normal(self) -> bool:
        """Whether `normal` is anything else than the adjoint of the forward."""
        return type(self).normal is not LinearOperator.normal


def as_operator(module: nn.Module) -> LinearOperator:
    """`module` itself, or a `LinearOperator` round any module that has a `grid` and a linear `forward`."""
    if isinstance(module, LinearOperator):
        if "grid" not in vars(module):
            raise InputError(f"{type(module).__name__} has no grid; call super().__init__(grid) in its constructor.")
        return module
    if not isinstance(getattr(module, "grid", None), Grid):
        raise InputError(f"{type(module).__name__} is no operator; subclass LinearOperator, and give it its grid.")
    return _Wrapped(module)


def _adjoint_method(forward: Callable[[Any, Tensor], Tensor]) -> Callable[[LinearOperator, Tensor], Tensor]:
    """The adjoint of one class's `forward`. It stays that when a subclass of that class calls `super().adjoint`."""

    @functools.wraps(LinearOperator.adjoint)
    def adjoint(self: LinearOperator, values: Tensor) -> Tensor:
        return _adjoint_by_autograd(self, forward, values)

    return adjoint


@opaque
@public
def _adjoint_by_autograd(operator: LinearOperator, forward: Callable[[Any, Tensor], Tensor], values: Tensor) -> Tensor:
    values = as_complex(values)
    shape = _input_shape(operator, forward, values)
    if torch.is_inference_mode_enabled():
        # Autograd refuses tensors that were made in inference mode, but accepts copies of them.
        with torch.inference_mode(False):
            operator = with_tensors(operator, [part.detach().clone() for part in tensors_of(operator)])
    return apply_adjoint(functools.partial(forward, operator), values, shape)


def _input_shape(operator: LinearOperator, method: Callable[[Any, Tensor], Tensor], values: Tensor) -> Shape:
    """The shape of the input for which the operator's `method` returns the shape of `values`."""
    tensor_shapes = [tuple(part.shape) for part in tensors_of(operator)]
    # A solver asks again in each iteration, so the last answer is kept for as long as no shape changes.
    question = method.__qualname__, tuple(values.shape), tensor_shapes, operator.grid, operator.coupled_axes
    last_question, last_answer = vars(operator).get("_last_input_shape", (None, ()))
    forward = functools.partial(method, operator)
    if question == last_question:
        return last_answer

    name = type(operator).__name__
    hints = [length for shape in tensor_shapes for length in shape]
    shapes = fitting_input_shapes(name, forward, values, operator.grid.shape, operator.coupled_axes, hints)
    has_frames = len(shapes[-1]) - len(shapes[0]) <= operator._frame_axes()
    if math.prod(shapes[0]) != math.prod(shapes[-1]) and not has_frames:
        raise InputError(
            f"{name} turns both {shapes[0]} and {shapes[-1]} into {tuple(values.shape)}, so its adjoint could have "
            "either shape; for one image, add the new axis in forward with image[..., None, :, :], and for an image "
            "for each entry of that axis, set coupled_axes=1 or give an adjoint method."
        )
    shape = shapes[-1] if has_frames else shapes[0]
    operator._last_input_shape = question, shape  # type: ignore[assignment]
    return shape


class _Wrapped(LinearOperator):
    """A plain module as an operator, with the `adjoint` and `normal` that it has."""

    def __init__(self, module: Any) -> None:
        super().__init__(module.grid, coupled_axes=getattr(module, "coupled_axes", 0))
        self.module = module

    def forward(self, image: Tensor) -> Tensor:
        return self.module(image)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.module.adjoint(values) if hasattr(self.module, "adjoint") else super().adjoint(values)

    def normal(self, image: Tensor) -> Tensor:
        return self.module.normal(image) if self._has_own_normal() else super().normal(image)

    def _has_own_normal(self) -> bool:
        return hasattr(self.module, "normal")


def _compose(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    may_return_kspace = any(getattr(part, "_is_encoding", False) for part in inner.modules())
    return _Chain(outer, inner) if may_return_kspace and not outer._is_encoding else _Product(outer, inner)


class _Chain(LinearOperator):
    """outer(inner(x)), where the outer factor may take k-space. Autograd supplies the adjoint of the whole."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__(inner.grid, coupled_axes=inner.coupled_axes)
        self.outer = outer
        self.inner = inner

    def forward(self, image: Tensor) -> Tensor:
        return self.outer(self.inner(image))

    def _frame_axes(self) -> int:
        return self.inner._frame_axes()

    def _support(self) -> Tensor | None:
        return self.inner._support()


class _Product(_Chain):
    """outer(inner(x)), where the outer factor takes images on its grid. It keeps its fast normal form."""

    def adjoint(self, values: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(values))

    def normal(self, image: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.normal(self.inner(image)))

    def _data_term(self, kspace: Tensor, weights: Tensor | None) -> DataTerm:
        if self._has_hooks():
            return super()._data_term(kspace, weights)
        return ComposedDataTerm(self.outer._data_term(kspace, weights), self.inner)


class _Sum(LinearOperator):
    """first(x) + second(x)."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        if first.grid != second.grid:
            raise InputError(f"Operators on {first.grid} and {second.grid} cannot be added; give both the same grid.")
        super().__init__(first.grid, coupled_axes=max(first.coupled_axes, second.coupled_axes))
        self.first = first
        self.second = second

    def forward(self, image: Tensor) -> Tensor:
        return self.first(image) + self.second(image)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.first.adjoint(values) + self.second.adjoint(values)


class _Scaled(LinearOperator):
    """factor · operator(x), for one real or complex number, which may be learned."""

    factor: Tensor

    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__(operator.grid, coupled_axes=operator.coupled_axes)
        if not isinstance(factor, Tensor):
            dtype = torch.complex128 if isinstance(factor, complex) else torch.float64
            factor = torch.tensor(factor, dtype=dtype, device="cpu")
        if factor.numel() != 1:
            raise InputError(
                f"An operator can be multiplied by one number, not by a tensor of shape {tuple(factor.shape)}; "
                "write a LinearOperator that multiplies by it, and compose the two with @."
            )
        self.operator = operator
        self._hold("factor", factor)

    def forward(self, image: Tensor) -> Tensor:
        return self.operator(image) * self._number()

    def adjoint(self, values: Tensor) -> Tensor:
        return self.operator.adjoint(values * self._number().conj())

    def normal(self, image: Tensor) -> Tensor:
        return self.operator.normal(image) * self._number().abs().square()

    def _data_term(self, kspace: Tensor, weights: Tensor | None) -> DataTerm:
        """|c A x - y|² is |c|² |A x - y / c|², so the operator keeps its fast form."""
        factor = self._number().to(kspace)
        if not factor.any() or self._has_hooks():
            return super()._data_term(kspace, weights)
        power = factor.abs().square()
        return self.operator._data_term(kspace / factor, power if weights is None else power * weights)

    def _number(self) -> Tensor:
        """The factor without axes, so that a product keeps the precision of the other tensor."""
        return self.factor.reshape(())


class _Adjoint(LinearOperator):
    """The adjoint of an operator. It can be solved only if that operator returns images on its own grid."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.grid)
        self.operator = operator

    def forward(self, values: Tensor) -> Tensor:
        return self.operator.adjoint(values)

    def adjoint(self, image: Tensor) -> Tensor:
        return self.operator(image)
