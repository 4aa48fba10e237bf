"""The data term of a product A B, from the data term of A and any operator B.

Its normal operator is Bᴴ (AᴴWA) B, so A keeps its fast form. An operator on its own is the case A = identity.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.autograd_adjoint import Apply, Shape
from mrdyn.physics.data_term import DataTerm, DirectDataTerm, NormalForm
from mrdyn.physics.finite_differences import Curvature, Differences
from mrdyn.physics.module_copies import tensors_of, with_tensors
from mrdyn.physics.operator_checks import Guarded, count_coupled_axes, random_like, require_consistent
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.physics.transforms import carries_derivative, detached, plainly
from mrdyn.sampling.grid import Grid

if TYPE_CHECKING:
    from mrdyn.physics.linear_operator import LinearOperator

# A's preconditioner serves the product while BᴴB differs from a multiple of the identity by less than this share.
_LARGEST_DEFECT = 0.5
_CHANGED = 1e-3  # a relative difference between two calls of an operator that is more than rounding


class ComposedDataTerm(DataTerm):
    """The data term `outer`, taken at `inner(x)`.

    The solve runs on a copy of `inner` whose tensors are detached. So it records no graph, and a backward pass sees
    the operator as it was in the solve.
    """

    grid: Grid
    mask: Tensor

    @full_precision()
    def __init__(self, outer: DataTerm, inner: "LinearOperator") -> None:
        self.grid = inner.grid
        self.coupled_axes = inner.coupled_axes
        self.kspace = outer.kspace
        self.weights = outer.weights
        self._outer = outer
        self._live_inner = inner
        self._measured_coupled_axes: int | None = None

        inner_tensors = tensors_of(inner)
        self.tensors = (*outer.tensors, *inner_tensors)
        plainly(self._set_up, *inner_tensors)
        self.signal = _Signal(outer.signal, len(outer.tensors), self._unused, self._probe, self._response)
        # If the output needs a gradient although every listed tensor is detached, the operator uses others.
        self.has_unlisted_tensors = outer.has_unlisted_tensors or carries_derivative(self._inner(self._probe))

    def _set_up(self, *tensors: Tensor) -> None:
        # A call may leave new tensors on an operator, such as a cache. The backward pass starts from one without.
        self._unused = with_tensors(self._live_inner, tensors)
        inner = self._inner = Guarded(with_tensors(self._unused, tensors))
        between, ndim = self._outer.back_projection, self.grid.ndim
        images = self.back_projection = inner.adjoint(between)
        if images.shape[-ndim:] != self.grid.shape or images.ndim < ndim + self.coupled_axes:
            raise InputError(
                f"The adjoint of {inner.name} returns shape {tuple(images.shape)}, which is not "
                f"{self.coupled_axes} coupled axes and the grid's {self.grid.shape}; give the operator the grid "
                "and the coupled_axes of its input."
            )
        require_consistent(inner, images, between)
        self.mask = self._kept_mask()
        self._probe = random_like(images) * self.mask
        self._response = inner(self._probe)
        self._gain = _power_ratio(self._response, self._probe)

    def _kept_mask(self) -> Tensor:
        """The mask of a factor, if the whole product ignores all voxels outside it; else the whole grid.

        A gain or a temporal basis keeps the mask of the encoding. A shift does not, since it moves voxels into it.
        """
        outer, inner, images = self._outer, self._inner, self.back_projection
        noise = random_like(outer.back_projection)
        is_seen = inner.adjoint(noise if outer.mask is None else noise * outer.mask) != 0
        for mask in (inner.operator._support(), outer.mask):
            fits = mask is not None and mask.shape[-self.grid.ndim :] == self.grid.shape and mask.ndim <= images.ndim
            if mask is not None and fits and all(n in (1, m) for n, m in zip(mask.shape[::-1], images.shape[::-1])):
                inside = mask.to(images.device, torch.bool)
                if not (is_seen & ~inside).any():
                    return inside
        return images.new_ones(self.grid.shape, dtype=torch.bool)

    def normal_form(self, leading: Shape, iterations: float) -> NormalForm:
        outer, inner, images = self._outer, self._inner, self.back_projection
        # A sweep over penalty weights adds leading axes, which the outer factor sees too.
        sweep = leading[: len(leading) - (images.ndim - self.grid.ndim)]
        between = () if outer.grid is None else (*sweep, *outer.back_projection.shape[: -outer.grid.ndim])
        composed = _Composed(outer.normal_form(between, iterations), inner, self._transfer)
        uses_own = isinstance(outer, DirectDataTerm) and outer.weights is None and inner.operator._has_own_normal()
        form: NormalForm = _OwnNormal(inner, composed) if uses_own else composed
        if self._measured_coupled_axes is None:
            self._measured_coupled_axes = count_coupled_axes(form, images, self.grid.ndim, self.coupled_axes)
        form.coupled_axes = composed.coupled_axes = self._measured_coupled_axes
        return form

    def mean_diagonal(self) -> Tensor:
        return self._outer.mean_diagonal() * self._gain

    def typical_diagonal(self, *, by_slice: bool = False) -> Tensor:
        return self._outer.typical_diagonal() * _power_ratio(Guarded(self._live_inner)(self._probe), self._probe)

    @cached_property
    def _transfer(self) -> "_PreconditionerTransfer | None":
        """How the outer factor's preconditioner can serve the product, or None if it cannot."""
        outer, gain = self._outer, self._gain
        if outer.grid != self.grid or outer.mask is None or not gain > 0:
            return None
        defect = _power_ratio(self._inner.adjoint(self._response) / gain - self._probe, self._probe).sqrt()
        if defect > _LARGEST_DEFECT:
            return None
        return _PreconditionerTransfer(self._inner, outer.mask, outer.mean_diagonal(), gain, defect)


class _Signal:
    """A B x as a function of x and of the tensors of both factors."""

    def __init__(
        self, outer: Callable[..., Tensor], outer_count: int, inner: "LinearOperator", probe: Tensor, response: Tensor
    ) -> None:
        self.outer = outer
        self.outer_count = outer_count
        self.inner = inner
        self.probe = probe
        self.response_sketch = _sketch(response)

    def __call__(self, images: Tensor, *tensors: Tensor) -> Tensor:
        self._require_unchanged()
        inner = Guarded(with_tensors(self.inner, tensors[self.outer_count :]))
        return self.outer(inner(images), *tensors[: self.outer_count])

    @torch.no_grad()
    def _require_unchanged(self) -> None:
        inner = Guarded(with_tensors(self.inner, tensors_of(self.inner)))
        (now,) = detached(_sketch(inner(self.probe)))
        if (now - self.response_sketch).norm() > _CHANGED * self.response_sketch.norm():
            raise InputError(
                f"{inner.name} answers otherwise than it did in the solve, so the derivative would be wrong; "
                "keep what it uses in attributes of the operator, and do not change them before backward()."
            )


class _Composed(NormalForm):
    """Bᴴ N B, for the normal form N of the outer factor."""

    def __init__(self, outer: NormalForm, inner: Guarded, transfer: "_PreconditionerTransfer | None") -> None:
        self.outer = outer
        self.inner = inner
        self.transfer = transfer
        self.name = outer.name
        if transfer is not None:
            self.factor_cost = outer.factor_cost
            self.always_factors = outer.always_factors

    def __call__(self, images: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer(self.inner(images)))

    def preconditioner(self, curvatures: Sequence[Curvature], factored: bool) -> Apply | None:
        if self.transfer is None or not curvatures:
            return None
        return self.transfer.preconditioner(self.outer, curvatures, factored)

    def fallback(self, has_stalled: bool) -> NormalForm | None:
        exact = self.outer.fallback(has_stalled)
        if exact is None:
            return None
        form = _Composed(exact, self.inner, self.transfer)
        form.coupled_axes = self.coupled_axes
        return form


class _OwnNormal(NormalForm):
    """The `normal` method that an operator brings."""

    name = "own"

    def __init__(self, operator: Guarded, exact: NormalForm) -> None:
        self.operator = operator
        self.exact = exact

    def __call__(self, images: Tensor) -> Tensor:
        return self.operator.normal(images)

    def fallback(self, has_stalled: bool) -> NormalForm | None:
        return self.exact if has_stalled else None


class _PreconditionerTransfer:
    """Turns a preconditioner P of A into Bᴴ P B / c² for A B, which is exact where B is √c times a unitary map.

    Args:
        inner: B.
        outer_mask: of A.
        outer_diagonal: the mean diagonal of AᴴWA.
        gain: c, the mean diagonal of BᴴB.
        defect: how far BᴴB / c is from the identity, as a root mean square.
    """

    def __init__(
        self, inner: Guarded, outer_mask: Tensor, outer_diagonal: Tensor, gain: Tensor, defect: Tensor
    ) -> None:
        self.inner = inner
        self.outer_mask = outer_mask
        self.outer_diagonal = outer_diagonal
        self.gain = gain
        self.defect = defect

    def preconditioner(self, outer: NormalForm, curvatures: Sequence[Curvature], factored: bool) -> Apply | None:
        """An approximate inverse of Bᴴ `outer` B plus the `curvatures`."""
        # B moves voxels, so each penalty is taken at its mean weight, within the mask of A.
        uniform, penalty_diagonal = [], torch.zeros_like(self.outer_diagonal)
        for differences, weights in curvatures:
            shares = [
                part.mean() / valid.float().mean().clamp_min(1e-9) for part, valid in zip(weights, differences.valid)
            ]
            mean = sum(shares) / max(1, len(shares)) / self.gain
            moved = Differences(differences.order, differences.ndim, self.outer_mask)
            uniform.append(Curvature(moved, [mean * valid for valid in moved.valid]))
            penalty_diagonal = penalty_diagonal + mean * len(moved.axes) * math.comb(2 * moved.order, moved.order)
        inverse = outer.preconditioner(uniform, factored)
        if inverse is None:
            return None
        # P is zero outside the mask of A, and B may ignore some voxels. Only the penalty acts on either kind, and a
        # preconditioner that left them out would never reach them.
        outside = (~self.outer_mask / (penalty_diagonal + 0.01 * self.outer_diagonal)).to(self.gain.dtype)
        floor = self.defect / (self.gain * (self.outer_diagonal + penalty_diagonal))

        def apply(residual: Tensor) -> Tensor:
            between = self.inner(residual)
            solved = torch.addcmul(inverse(between), between, outside)
            return torch.addcmul(self.inner.adjoint(solved) / self.gain**2, residual, floor)

        return apply


def _power_ratio(values: Tensor, reference: Tensor) -> Tensor:
    return squared_magnitude(values).sum() / squared_magnitude(reference).sum().clamp_min(1e-30)


def _sketch(values: Tensor) -> Tensor:
    """Some thousand entries from all over `values`: enough to see a change, and small enough to keep."""
    return values.flatten()[:: (values.numel() // 4096) | 1].clone()
