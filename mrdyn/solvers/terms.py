"""Penalties as the solvers see them: tied to a mask, with gradients, Hessians and line searches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.checks import InputError
from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.finite_differences import Curvature, Differences
from mrdyn.physics.precision import squared_magnitude
from mrdyn.physics.transforms import detached
from mrdyn.sampling.grid import image_axes
from mrdyn.solvers.solution import inner

# A line search takes a direction, the rate at which the whole cost falls along it, and the curvature of the data term
# along it. It returns the step length as a numerator and a denominator, which is a curvature.
LineSearch = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
NUDGE = 1.1 + 0.1j  # images times this differ in magnitude and phase, to test whether a user's function responds
_MOST_SECANT_STEPS = 25  # the most slopes that one line search evaluates
_SLOPE_LEFT = 0.02  # a line search ends when the slope has fallen to this share of that at its start
_BRACKET_GROWTH = 4  # the factor by which the step grows until it has passed the minimum


class Term(NamedTuple):
    """The penalty weight · Σ ψ(|C (x - target)|), where C is `differences`.

    `weight` and `delta` broadcast against the images. ψ is Fair's potential with that `delta`, or quadratic if it is
    None. If `is_isotropic`, ψ takes the length of a voxel's differences along all axes together.
    """

    differences: Differences
    weight: Tensor
    delta: Tensor | None = None
    target: Tensor | None = None
    is_isotropic: bool = False

    def detach(self) -> "Term":
        """Return the same penalty outside the autograd graph."""
        weight, delta, target = detached(self.weight, self.delta, self.target)
        return Term(self.differences.detach(), weight, delta, target, self.is_isotropic)

    def in_units(self, unit: Tensor) -> "Term":
        """Return the term for images divided by `unit`, whose cost is divided by unit². It must have no target."""
        return self if self.delta is None else self._replace(delta=self.delta / unit)

    def weights(self) -> list[Tensor]:
        """Return the weight of each difference: that of its voxel, or the mean of the two that it lies between."""
        order = self.differences.order
        weight = self.weight
        first, second = (0, 0) if self.is_isotropic else (order // 2, (order + 1) // 2)
        spans = [(axis, weight.shape[axis] - order) for axis in self.differences.axes]
        return [
            weight if weight.shape[axis] == 1 else (weight.narrow(axis, first, n) + weight.narrow(axis, second, n)) / 2
            for axis, n in spans
        ]

    def weighted_transpose(self, parts: list[Tensor], like: Tensor) -> Tensor:
        """Return Cᵀ W d for the differences d in `parts`, where W holds the `weights`."""
        if all(self.weight.shape[axis] == 1 for axis in self.differences.axes):
            return self.weight * self.differences.transpose(parts, like)
        return self.differences.transpose([weight * part for weight, part in zip(self.weights(), parts)], like)

    def gradient(self, images: Tensor) -> Tensor:
        """Return the penalty's gradient at `images`."""
        parts = self.differences(images if self.target is None else images - self.target)
        if self.delta is not None:
            parts = [part * (1 + size).reciprocal() for part, size in zip(parts, self._sizes(parts))]
        return self.weighted_transpose(parts, images)

    def hessian(self, images: Tensor) -> Apply:
        """Return a function that applies the Hessian at `images`.

        With ω = ψ'(d) / d, Fair's potential has the curvature ω² along a difference and ω across it.
        """
        if self.delta is None:
            return lambda vector: self.weighted_transpose(self.differences(vector), vector)
        here = self.differences(images)
        sizes = self._sizes(here)
        directions = [part / self.delta / size for part, size in zip(here, sizes)]
        dampings = [1 / (1 + size) for size in sizes]  # ω

        def apply(vector: Tensor) -> Tensor:
            parts = self.differences(vector)
            radials = self._pooled([(direction.conj() * part).real for direction, part in zip(directions, parts)])
            parts = [
                damping * (part - (1 - damping) * direction * radial)
                for damping, part, direction, radial in zip(dampings, parts, directions, radials)
            ]
            return self.weighted_transpose(parts, vector)

        return apply

    def curvature(self, images: Tensor | None) -> Curvature:
        """Return a typical curvature for each difference, for preconditioners.

        For Fair's potential it is the geometric mean of ω² and ω at `images`, or that at zero if there are none yet.
        """
        weights = [weight * valid for weight, valid in zip(self.weights(), self.differences.valid)]
        if self.delta is not None and images is not None:
            weights = [part / (1 + size) ** 1.5 for part, size in zip(weights, self._sizes(self.differences(images)))]
        return self.differences.within_frames(weights)

    def majoriser(self, images: Tensor, ndim: int) -> tuple[Tensor, Apply]:
        """Return the gradient at `images`, and a function that gives the curvature of Huber's majoriser there.

        That function takes a direction, and returns one curvature for each problem of `ndim` axes.
        """
        parts = self.differences(images)
        weights = self.weights()
        if self.delta is not None:
            sizes = self._pooled(list(map(squared_magnitude, parts)))
            weights = [weight * self.delta / (size.sqrt() + self.delta) for weight, size in zip(weights, sizes)]

        def curvature(direction: Tensor) -> Tensor:
            squares = map(squared_magnitude, self.differences(direction))
            return added([(w * part).sum(image_axes(ndim), keepdim=True) for w, part in zip(weights, squares)])

        return self.differences.transpose([part * w for part, w in zip(parts, weights)], images), curvature

    def value(self, images: Tensor) -> Tensor:
        """Return the penalty of each frame."""
        parts = self.differences(images)
        axes = image_axes(self.differences.ndim)
        costs = [squared_magnitude(part) / 2 for part in parts]
        if self.delta is not None:
            squares = [squared_magnitude(part / self.delta) for part in parts]
            sizes = [_root(self._summed(squares))] if self.is_isotropic else list(map(_root, squares))
            costs = [self.delta**2 * (size - torch.log1p(size)) for size in sizes]
        weights = [self.weight] if self.is_isotropic else self.weights()
        return torch.stack([(weight * cost).sum(axes) for weight, cost in zip(weights, costs)]).sum(0)

    def _sizes(self, parts: list[Tensor]) -> list[Tensor]:
        """Return the magnitude that ψ takes for each difference in `parts`, in units of delta."""
        assert self.delta is not None
        return list(map(_root, self._pooled([squared_magnitude(part * self.delta.reciprocal()) for part in parts])))

    def _pooled(self, parts: list[Tensor]) -> list[Tensor]:
        """If the term is isotropic, replace each entry of `parts` by the sum over all axes at its voxel."""
        if not self.is_isotropic:
            return parts
        total = self._summed(parts)
        return [total.narrow(axis, 0, part.shape[axis]) for axis, part in zip(self.differences.axes, parts)]

    def _summed(self, parts: list[Tensor]) -> Tensor:
        """Add up values of the first differences along all axes, each at the voxel that it starts from."""
        axes = self.differences.axes
        return added([functional.pad(part, [0, 0] * (-axis - 1) + [0, 1]) for axis, part in zip(axes, parts)])


def _root(square: Tensor) -> Tensor:
    """Return the square root, kept above zero so that it can be divided by and differentiated."""
    return square.clamp_min(torch.finfo(square.dtype).tiny).sqrt()


class ValueTerm(NamedTuple):
    """A penalty given by a user's `function` of all frames, and differentiated by autograd.

    `identity` is the differences of order 0, which confine the derivatives to the mask.
    """

    function: Callable[[Tensor], Tensor]
    identity: Differences

    def detach(self) -> "ValueTerm":
        """Return the term itself. The function's tensors cannot be reached, and the solvers run without a graph."""
        return self

    def in_units(self, unit: Tensor) -> "ValueTerm":
        """Return the term for images divided by `unit`, whose cost is divided by unit²."""
        return self._replace(function=lambda images: self._total(images * unit) / unit / unit)

    def gradient(self, images: Tensor) -> Tensor:
        """Return the penalty's gradient at `images`."""
        return self.identity(torch.func.grad(self._total)(images))[0]

    def hessian(self, images: Tensor) -> Apply:
        """Return a function that applies the Hessian at `images`."""
        pull_back = torch.func.vjp(self.gradient, images)[1]
        return lambda vector: self.identity(pull_back(vector)[0])[0]

    def curvature(self, images: Tensor | None) -> Curvature:
        """Estimate the mean of the Hessian's diagonal from one probe of random signs. Without `images` it is zero."""
        valid = self.identity.valid[0]
        if images is None:
            return Curvature(self.identity, [valid * 0.0])
        noise = torch.randn(images.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
        probe = self.identity(noise.sign().to(images))[0]
        mean = inner(probe, self.hessian(images)(probe), probe.ndim) / inner(probe, probe, probe.ndim)
        return Curvature(self.identity, [valid * mean.sum().nan_to_num(0, 0, 0).clamp_min(0).to(images.real.dtype)])

    def majoriser(self, images: Tensor, ndim: int) -> tuple[Tensor, Apply]:
        """Return the gradient and a curvature of zero. No bound on it is known, so a line search must find the step."""
        return self.gradient(images), lambda direction: direction.real.new_zeros(())

    def require_gradient(self, images: Tensor) -> None:
        """Refuse a function that changes with the images although autograd finds no slope."""
        if self.gradient(images).any() or self.gradient(other := NUDGE * images).any():
            return
        if self._total(images) != self._total(other):
            raise InputError(
                "A penalty's value changes with the images, but autograd finds no gradient, so it would be ignored; "
                "take detach() and no_grad() out of it, or give its proximal step."
            )

    def _total(self, images: Tensor) -> Tensor:
        value = self.function(images)
        if not isinstance(value, Tensor) or not value.is_floating_point():
            raise InputError("A penalty's value must be a real tensor; take abs() of complex images.")
        return value.sum()


@dataclass(frozen=True)
class ProximalTerm:
    """A penalty given by a `function` that maps `(images, step)` to argmin ½ ‖x - images‖² + step · penalty(x)."""

    function: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, images: Tensor, step: Tensor) -> Tensor:
        result = self.function(images.clone(), step)  # it may work in place
        if not isinstance(result, Tensor) or result.shape != images.shape:
            raise InputError(f"A proximal step must return a tensor of the images' shape, {tuple(images.shape)}.")
        return result.to(images.dtype)


Smooth = Term | ValueTerm


def added(parts: Sequence[Tensor], start: Tensor | None = None) -> Tensor:
    """Return the sum of `parts` and any `start`, without the copy of the first part that `sum` makes by adding 0."""
    return sum(parts[1:], parts[0]) if start is None else sum(parts, start)


def linearised(terms: Sequence[Smooth], images: Tensor, ndim: int) -> tuple[Tensor, LineSearch]:
    """Return the gradient of `terms` at `images`, and the line search from there, for problems of `ndim` axes."""
    gradients, curvatures = zip(*(term.majoriser(images, ndim) for term in terms))
    gradient = added(gradients)

    def search(direction: Tensor, fall: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        bound = added([part(direction) for part in curvatures], curvature)
        if not any(isinstance(term, ValueTerm) for term in terms):
            # This minimises a quadratic majoriser, so the cost never rises. A closer search saves no iteration.
            return fall, bound

        def slope_at(step: float) -> float:
            change = added([term.gradient(images + step * direction) for term in terms]) - gradient
            return float(step * curvature - fall + inner(direction, change, ndim))

        ones = torch.ones_like(bound, dtype=images.real.dtype)
        return _secant_search(slope_at, -float(fall), float(bound)) * ones, ones

    return gradient, search


def _secant_search(slope_at: Callable[[float], float], start_slope: float, curvature: float) -> float:
    """Return a step, one for all frames, at which the cost's slope has nearly vanished.

    The first trial is Newton's step for `curvature`. The step grows until the root of the slope is bracketed, and
    secant steps then close in. By the Illinois rule, the slope at an end that stays put twice running is halved.
    """
    if not start_slope < 0:
        return 0.0
    step = -start_slope / curvature if curvature > 0 else 1.0
    if not step:
        return step
    low = 0.0
    low_slope = start_slope
    high: float | None = None
    high_slope = 0.0
    last_moved = None
    for _ in range(_MOST_SECANT_STEPS):
        slope = slope_at(step)
        if abs(slope) <= _SLOPE_LEFT * -start_slope:
            break
        if slope < 0:
            low = step
            low_slope = slope
            if last_moved == "low":
                high_slope /= 2
            last_moved = "low"
        else:
            high = step
            high_slope = slope if math.isfinite(slope) else -start_slope
            if last_moved == "high":
                low_slope /= 2
            last_moved = "high"
        step = _BRACKET_GROWTH * step if high is None else low - low_slope * (high - low) / (high_slope - low_slope)
    return step
