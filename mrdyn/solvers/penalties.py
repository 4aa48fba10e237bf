"""Penalties: weight · Σ ψ(|C (x - target)|)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_choice, require_trailing
from mrdyn.physics.plan import Apply
from mrdyn.physics.precision import PhysicsModule, squared_magnitude
from mrdyn.sampling.grid import Grid, image_axes, per_frame
from mrdyn.solvers.differences import Differences

_LINE_SEARCH_STEPS = 3


class Term(NamedTuple):
    """A penalty tied to a mask. `weight` and `delta` broadcast against images; no `delta` means quadratic."""

    differences: Differences
    weight: Tensor
    delta: Tensor | None = None
    target: Tensor | None = None

    def detach(self) -> "Term":
        """The same penalty outside the autograd graph."""
        delta, target = (None if part is None else part.detach() for part in (self.delta, self.target))
        return Term(self.differences, self.weight.detach(), delta, target)

    def weights(self) -> list[Tensor]:
        """The weight of each difference: that of its voxel, or the mean of the two that it lies between."""
        order, weight = self.differences.order, self.weight
        spans = [(axis, weight.shape[axis] - order) for axis in self.differences.axes]
        return [
            weight
            if weight.shape[axis] == 1
            else (weight.narrow(axis, order // 2, size) + weight.narrow(axis, (order + 1) // 2, size)) / 2
            for axis, size in spans
        ]

    def weighted_transpose(self, parts: list[Tensor], like: Tensor) -> Tensor:
        """Cᵀ W d."""
        if math.prod(self.weight.shape[-self.differences.ndim :]) == 1:
            return self.weight * self.differences.transpose(parts, like)
        return self.differences.transpose([weight * part for weight, part in zip(self.weights(), parts)], like)

    def gradient(self, images: Tensor) -> Tensor:
        """The penalty's gradient."""
        parts = self.differences(images if self.target is None else images - self.target)
        if self.delta is not None:
            parts = [part * self._damping(part) for part in parts]
        return self.weighted_transpose(parts, images)

    def hessian(self, images: Tensor) -> Apply:
        """The penalty's Hessian at `images`. Fair curves by ω² along a difference and by ω across it."""
        if self.delta is None:
            return lambda vector: self.weighted_transpose(self.differences(vector), vector)
        local = [(part.sgn(), self._damping(part)) for part in self.differences(images)]

        def apply(vector: Tensor) -> Tensor:
            parts = [
                damping * (part - (1 - damping) * unit * (unit.conj() * part).real)
                for (unit, damping), part in zip(local, self.differences(vector))
            ]
            return self.weighted_transpose(parts, vector)

        return apply

    def curvatures(self, images: Tensor | None) -> list[Tensor]:
        """A typical curvature for each difference, for preconditioners."""
        if self.delta is None or images is None:
            return [weight * valid for weight, valid in zip(self.weights(), self.differences.valid)]
        return [
            plain * self._damping(part) ** 1.5 for plain, part in zip(self.curvatures(None), self.differences(images))
        ]

    def line_search(self, images: Tensor, direction: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The step s that minimises slope s + curvature s² / 2 + Fair(images + s direction), and the curvature.

        Each update minimises Huber's quadratic majoriser, so the cost never rises.
        """
        assert self.delta is not None
        axes = image_axes(self.differences.ndim)
        # In units of delta, |d + s p|² = square + 2 s cross + s² change.
        parts = [
            (
                squared_magnitude(here),
                here.real * along.real + here.imag * along.imag,
                squared_magnitude(along),
            )
            for here, along in zip(self.differences(images / self.delta), self.differences(direction / self.delta))
        ]
        scale, weights = self.delta.double() ** 2, self.weights()
        step = torch.zeros_like(slope, dtype=images.real.dtype)
        for _ in range(_LINE_SEARCH_STEPS):
            first, second = slope + step * curvature, curvature
            for weight, (square, cross, change) in zip(weights, parts):
                moved = torch.addcmul(cross, step, change)
                damping = torch.addcmul(square, step, cross + moved).clamp_min_(0).sqrt_().add_(1).reciprocal_()
                damping = damping * weight
                first = first + scale * (damping * moved).sum(axes, keepdim=True)
                second = second + scale * (damping * change).sum(axes, keepdim=True)
            step = step - torch.where(second > 0, first / second, 0).to(step.dtype)
        return step, second

    def _damping(self, part: Tensor) -> Tensor:
        """ω = ψ'(|d|) / |d|."""
        assert self.delta is not None
        return 1 / (1 + part.abs() / self.delta)


class Penalty(PhysicsModule):
    """What `reconstruct` asks of a penalty."""

    weight: Tensor

    def __init__(self, weight: float | Tensor) -> None:
        super().__init__()
        self._hold("weight", _number("weight", weight, allow_zero=True))

    def _term(self, ndim: int, mask: Tensor, dtype: torch.dtype, leading: tuple[int, ...]) -> Term:
        raise NotImplementedError


class Roughness(Penalty):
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

    delta: Tensor | None

    def __init__(
        self,
        weight: float | Tensor,
        *,
        order: int = 2,
        potential: str = "quadratic",
        delta: float | Tensor | None = None,
    ) -> None:
        super().__init__(weight)
        require_choice("order", order, (1, 2))
        require_choice("potential", potential, ("quadratic", "fair"))
        if (potential == "fair") != (delta is not None):
            raise InputError("delta goes with potential='fair' and only with it; give both or neither.")
        self.order, self.potential = order, potential
        self._hold("delta", None if delta is None else _number("delta", delta, allow_zero=False))

    @public
    def forward(self, image: Tensor, grid: Grid, *, mask: Tensor | None = None) -> Tensor:
        """The penalty of each frame: `(..., *grid.shape)` to `(...)`."""
        require_trailing("The image", image, grid.shape, "the grid")
        mask = image.new_ones(grid.shape, dtype=torch.bool) if mask is None else mask.to(image.device).bool()
        term = self._term(grid.ndim, mask, image.dtype, image.shape[: -grid.ndim])
        differences, delta = term.differences, term.delta
        costs = [
            squared_magnitude(part) / 2
            if delta is None
            else delta * part.abs() - delta**2 * torch.log1p(part.abs() / delta)
            for part in differences(image)
        ]
        sums = [(weight * cost).sum(image_axes(grid.ndim)) for weight, cost in zip(term.weights(), costs)]
        return torch.stack(sums).sum(0)

    def _term(self, ndim: int, mask: Tensor, dtype: torch.dtype, leading: tuple[int, ...]) -> Term:
        weight = _for_images("weight", self.weight, ndim, mask, dtype, leading)
        delta = None if self.delta is None else _for_images("delta", self.delta, ndim, mask, dtype, leading)
        if delta is not None and math.prod(delta.shape[-ndim:]) > 1:
            raise InputError("delta has the image's shape; give one for each frame, and let the weight vary in space.")
        return Term(Differences(self.order, ndim, mask), weight, delta)


class Proximity(Penalty):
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

    def _term(self, ndim: int, mask: Tensor, dtype: torch.dtype, leading: tuple[int, ...]) -> Term:
        require_trailing("target", self.target, mask.shape[-ndim:], "the grid")
        weight = _for_images("weight", self.weight, ndim, mask, dtype, leading)
        return Term(Differences(0, ndim, mask), weight, None, self.target.to(mask.device, dtype))


def _number(name: str, value: float | Tensor, allow_zero: bool) -> Tensor:
    tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
    if tensor.is_complex() or not (torch.isfinite(tensor) & (tensor >= 0 if allow_zero else tensor > 0)).all():
        raise InputError(f"The penalty's {name} must be finite and {'at least' if allow_zero else 'above'} zero.")
    return tensor


def _for_images(
    name: str, value: Tensor, ndim: int, mask: Tensor, dtype: torch.dtype, leading: tuple[int, ...]
) -> Tensor:
    """Checked again here, since an optimiser may have stepped it since construction."""
    checked = _number(name, value, allow_zero=name == "weight").to(mask.device, dtype.to_real())
    ends = value.shape[-ndim:]
    if value.ndim <= len(leading) and all(size in (1, n) for size, n in zip(value.shape[::-1], leading[::-1])):
        return per_frame(checked, ndim)
    is_map = ends == mask.shape[-ndim:]
    # Axes of one entry stand for the image's only where the data has too few leading axes to be meant.
    is_padded = ends == (1,) * ndim and (len(leading) < ndim or value.ndim == len(leading) + ndim)
    return checked if is_map or is_padded else per_frame(checked, ndim)
