"""The penalties that a user gives to `reconstruct`: custom ones, sums, and those that act within each frame."""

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
    """What a penalty must know of the images.

    Attributes:
        ndim: the number of image axes.
        mask: `(..., *grid.shape)`, boolean.
        dtype: the images' complex dtype.
        leading: the shape of their leading axes.
    """

    ndim: int
    mask: Tensor
    dtype: torch.dtype
    leading: tuple[int, ...]


class Penalty(PhysicsModule):
    """A penalty of your own, from its value or from its proximal step. Penalties add up with `+`.

    Either function takes all frames at once, `(..., *grid.shape)` and complex, so it may couple them. It may be an
    `nn.Module`; derivatives of a solve reach every tensor that it uses.

    Args:
        value: maps images to a real tensor, whose sum is the penalty. It must be smooth, since autograd gives its
            gradient and Hessian.
        proximal: maps `(images, step)` to argmin ½ ‖x - images‖² + step · penalty(x), for a penalty that is not
            smooth or is a constraint. The solve then takes ADMM steps.
    """

    def __init__(
        self,
        *,
        value: Callable[[Tensor], Tensor] | None = None,
        proximal: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        # A subclass that makes its own terms needs neither function.
        if type(self)._terms is Penalty._terms and callable(value) == callable(proximal):
            raise InputError("A Penalty needs one function; give either value= or proximal=.")
        self._value = value
        self._proximal = proximal

    def __add__(self, other: "Penalty") -> "Penalty":
        return _Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, start: int) -> "Penalty":
        return self if isinstance(start, int) and start == 0 else NotImplemented  # for `sum`

    def _terms(self, layout: Layout) -> Sequence[Smooth | ProximalTerm]:
        """Return the penalty in the form that the solvers take, for images of this `layout`."""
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
    """The base of the built-in penalties: it holds the `weight` and, for those that preserve edges, the `delta`."""

    weight: Tensor
    delta: Tensor | None

    def __init__(self, weight: float | Tensor, delta: float | Tensor | None = None) -> None:
        super().__init__()
        self._hold("weight", _as_tensor(weight))
        self._hold("delta", None if delta is None else _as_tensor(delta))
        _require_valid(self.weight, self.delta)

    def _fitted(self, layout: Layout) -> tuple[Tensor, Tensor | None]:
        """Return the weight and delta, shaped to broadcast against the images."""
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
        delta: Fair's δ, in the image's units: a number, or a tensor that broadcasts against the leading axes.

    Attributes:
        weight: the weight, as a tensor.
        delta: δ as a tensor, or None for the quadratic potential.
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
        """Return the penalty of each frame, `(...)`, for an `image` of `(..., *grid.shape)`."""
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
        if delta is None:
            raise InputError("TotalVariation needs a delta; give about a hundredth of the image's typical magnitude.")
        super().__init__(weight, delta)

    @public
    def forward(self, image: Tensor, grid: Grid, *, mask: Tensor | None = None) -> Tensor:
        """Return the penalty of each frame, `(...)`, for an `image` of `(..., *grid.shape)`."""
        return _value_of(self, image, grid, mask)

    def _terms(self, layout: Layout) -> list[Term]:
        weight, delta = self._fitted(layout)
        assert delta is not None
        # The rounded |∇x| is Fair's potential divided by δ.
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
        ndim = layout.ndim
        mask = layout.mask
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
    """Refuse a weight below zero, a delta at or below zero, and either if it is complex or not finite.

    Valid values are checked together, so that the host waits for their device only once.
    """

    def holds(value: Tensor, compare: Callable[[Tensor, int], Tensor]) -> Tensor | bool:
        return not value.is_complex() and plain(compare(value, 0) & (value < math.inf)).all()

    is_weight_valid = holds(weight, torch.ge)
    is_delta_valid = delta is None or holds(delta, torch.gt)
    if not is_weight_valid & is_delta_valid:
        name, bound = ("delta", "above") if is_weight_valid else ("weight", "at least")
        raise InputError(f"The penalty's {name} must be finite and {bound} zero.")


def _for_images(name: str, value: Tensor, layout: Layout) -> Tensor:
    """Cast a weight or delta to the images' device and precision, and shape it to broadcast against them.

    One that broadcasts against the leading axes has a value for each frame. Otherwise one that ends in the grid's
    shape is a map, and any other adds leading axes, as for a sweep.
    """
    ndim, mask, dtype, leading = layout
    cast = value.to(mask.device, dtype.to_real())
    last_axes = value.shape[-ndim:]
    is_map = last_axes == mask.shape[-ndim:]
    if value.ndim <= len(leading) and all(size in (1, n) for size, n in zip(value.shape[::-1], leading[::-1])):
        if is_map and math.prod(last_axes) > 1:
            warnings.warn(
                f"The {name}'s shape fits both the leading axes and the grid, and is taken for the leading axes; "
                f"give a map as {(*(1,) * len(leading), *last_axes)}.",
                stacklevel=2,
            )
        return per_frame(cast, ndim)
    # Last axes of length 1 are taken for image axes only where they can hardly be leading ones: the data has fewer
    # leading axes than image axes, or the value has exactly as many axes as the images.
    is_padded = last_axes == (1,) * ndim and (len(leading) < ndim or value.ndim == len(leading) + ndim)
    return cast if is_map or is_padded else per_frame(cast, ndim)
