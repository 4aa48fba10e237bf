"""The penalties that a user gives to `reconstruct`: their own, sums, and those within a frame."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, opaque, plain, public, require_choice, require_trailing
from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.precision import PhysicsModule
from mrdyn.sampling.grid import Grid, per_frame
from mrdyn.solvers.terms import ProximalTerm, Smooth, Term, ValueTerm


class Layout(NamedTuple):
    """What a penalty must know of the images: their own axes, mask, complex dtype and leading axes."""

    ndim: int
    mask: Tensor
    dtype: torch.dtype
    leading: tuple[int, ...]


class Penalty(PhysicsModule):
    """A penalty of your own, from its value or from its proximal step. Penalties add up with `+`.

    Either function takes all frames at once, `(..., *grid.shape)` and complex, so it may couple them. It may be an
    `nn.Module`; derivatives of a solve reach every tensor that it uses.

    Args:
        value: images to a real tensor, whose sum is the penalty. It must be smooth, since autograd gives its
            gradient and Hessian.
        proximal: `(images, step)` to argmin ½ ‖x - images‖² + step · penalty(x), for a penalty with corners or a
            constraint. The solve then takes ADMM steps.
    """

    def __init__(
        self,
        *,
        value: Callable[[Tensor], Tensor] | None = None,
        proximal: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if type(self)._terms is Penalty._terms and callable(value) == callable(proximal):
            raise InputError("A Penalty needs one function; give either value= or proximal=.")
        self._value, self._proximal = value, proximal

    def __add__(self, other: "Penalty") -> "Penalty":
        return _Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, start: int) -> "Penalty":
        return self if isinstance(start, int) and start == 0 else NotImplemented  # for `sum`

    def _terms(self, layout: Layout) -> Sequence[Smooth | ProximalTerm]:
        if self._value is not None:
            return [ValueTerm(self._value, Differences(0, layout.ndim, layout.mask))]
        assert self._proximal is not None
        return [ProximalTerm(self._proximal)]


class _Sum(Penalty):
    def __init__(self, *parts: Penalty) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def _terms(self, layout: Layout) -> Sequence[Smooth | ProximalTerm]:
        return [term for part in self.parts for term in part._terms(layout)]  # type: ignore[operator]


class Weighted(Penalty):
    """A penalty of ours, with its `weight` and, if it has edges, its `delta`."""

    weight: Tensor
    delta: Tensor | None

    def __init__(self, weight: float | Tensor, delta: float | Tensor | None = None) -> None:
        super().__init__()
        self._hold("weight", _as_tensor(weight))
        self._hold("delta", None if delta is None else _as_tensor(delta))
        _require_valid(self.weight, self.delta)

    def _fitted(self, layout: Layout) -> tuple[Tensor, Tensor | None]:
        """The weight and delta, such that they broadcast against the images."""
        _require_valid(self.weight, self.delta)  # again, since an optimiser may have stepped them
        delta = None if self.delta is None else _for_images("delta", self.delta, layout)
        if delta is not None and math.prod(delta.shape[-layout.ndim :]) > 1:
            raise InputError("delta has the image's shape; give one for each frame, and let the weight vary in space.")
        return _for_images("weight", self.weight, layout), delta


class Roughness(Weighted):
    """weight · Σ ψ(|C x|), where C takes differences along each grid axis within the mask.

    ψ(d) is d² / 2, or Fair's δ² (d/δ - log(1 + d/δ)), which grows only linearly beyond δ and so keeps edges.

    Args:
        weight: a number, a tensor that broadcasts against the leading axes, or a map `(..., *grid.shape)`. It may
            require gradients.
        order: 1 or 2.
        potential: "quadratic" or "fair".
        delta: Fair's δ, in the image's units; a number, or a tensor like a `weight` that is no map.

    Attributes:
        weight: as a tensor.
        delta: as a tensor, or None.
    """

    def __init__(
        self,
        weight: float | Tensor,
        *,
        order: int = 2,
        potential: str = "quadratic",
        delta: float | Tensor | None = None,
    ) -> None:
        super().__init__(weight, delta)
        require_choice("order", order, (1, 2))
        require_choice("potential", potential, ("quadratic", "fair"))
        if (potential == "fair") != (delta is not None):
            raise InputError("delta goes with potential='fair' and only with it; give both or neither.")
        self.order, self.potential = order, potential

    @public
    def forward(self, image: Tensor, grid: Grid, *, mask: Tensor | None = None) -> Tensor:
        """The penalty of each frame: `(..., *grid.shape)` to `(...)`."""
        return _value_of(self, image, grid, mask)

    def _terms(self, layout: Layout) -> list[Term]:
        return [Term(Differences(self.order, layout.ndim, layout.mask), *self._fitted(layout))]


class TotalVariation(Weighted):
    """weight · Σ |∇x| over voxels, with the corner at zero rounded: |∇x| - δ log(1 + |∇x| / δ).

    Args:
        weight: as in `Roughness`, but in the units of the image.
        delta: δ, in the image's units. A hundredth of the typical magnitude is close to the exact total variation;
            a smaller one takes more iterations.
    """

    def __init__(self, weight: float | Tensor, *, delta: float | Tensor) -> None:
        super().__init__(weight, delta)

    @public
    def forward(self, image: Tensor, grid: Grid, *, mask: Tensor | None = None) -> Tensor:
        """The penalty of each frame: `(..., *grid.shape)` to `(...)`."""
        return _value_of(self, image, grid, mask)

    def _terms(self, layout: Layout) -> list[Term]:
        weight, delta = self._fitted(layout)
        assert delta is not None
        return [Term(Differences(1, layout.ndim, layout.mask), weight / delta, delta, is_isotropic=True)]


class Proximity(Weighted):
    """weight · ‖x - target‖² / 2: the data-consistency step of unrolled and plug-and-play methods.

    Args:
        weight: a number, a tensor that broadcasts against the leading axes, or a map `(..., *grid.shape)`. It may
            require gradients.
        target: `(..., *grid.shape)`; it may require gradients.
    """

    target: Tensor

    @public
    def __init__(self, weight: float | Tensor, target: Tensor) -> None:
        super().__init__(weight)
        self._hold("target", target)

    def _terms(self, layout: Layout) -> list[Term]:
        ndim, mask = layout.ndim, layout.mask
        require_trailing("target", self.target, mask.shape[-ndim:], "the grid")
        return [Term(Differences(0, ndim, mask), *self._fitted(layout), self.target.to(mask.device, layout.dtype))]


def _value_of(penalty: Roughness | TotalVariation, image: Tensor, grid: Grid, mask: Tensor | None) -> Tensor:
    require_trailing("The image", image, grid.shape, "the grid")
    mask = image.new_ones(grid.shape, dtype=torch.bool) if mask is None else mask.to(image.device).bool()
    return penalty._terms(Layout(grid.ndim, mask, image.dtype, image.shape[: -grid.ndim]))[0].value(image)


@opaque
def _as_tensor(value: float | Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")


@opaque
def _require_valid(weight: Tensor, delta: Tensor | None) -> None:
    """Both with one wait for their device."""

    def holds(value: Tensor, compare: Callable[[Tensor, int], Tensor]) -> Tensor | bool:
        return not value.is_complex() and plain(compare(value, 0) & (value < math.inf)).all()

    has_weight, has_delta = holds(weight, torch.ge), delta is None or holds(delta, torch.gt)
    if not has_weight & has_delta:
        name, bound = ("delta", "above") if has_weight else ("weight", "at least")
        raise InputError(f"The penalty's {name} must be finite and {bound} zero.")


def _for_images(name: str, value: Tensor, layout: Layout) -> Tensor:
    ndim, mask, dtype, leading = layout
    cast = value.to(mask.device, dtype.to_real())
    ends = value.shape[-ndim:]
    is_map = ends == mask.shape[-ndim:]
    if value.ndim <= len(leading) and all(size in (1, n) for size, n in zip(value.shape[::-1], leading[::-1])):
        if is_map and math.prod(ends) > 1:
            warnings.warn(
                f"The {name}'s shape fits both the leading axes and the grid, and is taken for the leading axes; "
                f"give a map as {(*(1,) * len(leading), *ends)}.",
                stacklevel=2,
            )
        return per_frame(cast, ndim)
    # Axes of one entry stand for the image's only where the data has too few leading axes to be meant.
    is_padded = ends == (1,) * ndim and (len(leading) < ndim or value.ndim == len(leading) + ndim)
    return cast if is_map or is_padded else per_frame(cast, ndim)
