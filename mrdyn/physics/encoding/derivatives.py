"""The operator's derivatives, written out so that autograd never sees the fit of the time segmentation.

The rules follow from the signal model, where U is the operator without coil maps:

    ∂(A x)/∂z = -t · A(x dz),   ∂(A x)/∂k_d = -i 2 pi A(r_d x),   ∂(A x)/∂t = -A(z x),   ∂(A x)/∂s_c = U(x ds_c).

The coefficients of phase terms are further columns of k, whose basis functions b_j take the place of r_d. So
∂(A x)/∂b_j = -i 2 pi k_j · A(x db_j). Each rule is made of the operator itself, so derivatives of any order follow.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.encoding.plan import Plan
from mrdyn.physics.encoding.planner import Source
from mrdyn.physics.transforms import is_differentiated, plainly, released


class Model(NamedTuple):
    """The tensors of the signal model, still in the autograd graph, with the source of their plan."""

    source: Source
    k: Tensor
    times: Tensor
    rates: Tensor
    coil_maps: Tensor
    mask: Tensor
    basis: Tensor

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Every field but the source, in order."""
        return self.k, self.times, self.rates, self.coil_maps, self.mask, self.basis

    @property
    def plan(self) -> Plan:
        """The operator for the tensors' present values, outside autograd."""
        return self.source.plan or plainly(self.source.resolve, *self.tensors)

    @property
    def ndim(self) -> int:
        """The number of image axes."""
        return self.source.planner.grid.ndim

    def with_maps(self, **maps: Tensor) -> "Model":
        """Return a model on the same trajectory with other `rates` or `coil_maps`."""
        return self._replace(source=Source(self.source.planner.fork()), **maps)

    def timing(self, like: Tensor) -> Tensor:
        """Return the sample times in the precision of `like`, `(..., 1, samples)` in s, to multiply k-space by."""
        return self.times.to(like.real.dtype)[..., None, :]

    def forward(self, images: Tensor) -> Tensor:
        """Return A x."""
        return _Apply.apply("forward", (), images, *self)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Return Aᴴ y."""
        return _Apply.apply("adjoint", (), kspace, *self)

    def normal(self, images: Tensor, time_power: int = 0) -> Tensor:
        """Return Aᴴ diag(t ** time_power) A x.

        If the maps or the trajectory are differentiated, this applies forward and adjoint. Their derivative needs A x
        in any case, so the Toeplitz and dense forms would save nothing.
        """
        if is_differentiated(*self.tensors):
            return self.adjoint(self.forward(images) * self.timing(images) ** time_power)
        return _Apply.apply("normal", (time_power,), images, *self)

    def signal_change(self, images: Tensor, rate_change: Tensor) -> Tensor:
        """Return the first-order change of A x when the rates change by `rate_change`, in 1/s."""
        return self.forward(images * rate_change) * -self.timing(images)

    def signal_change_adjoint(self, images: Tensor, kspace: Tensor) -> Tensor:
        """Apply the adjoint of `signal_change`. The result is also the gradient of Re <y, A x> by the rates."""
        return images.conj() * self.adjoint(kspace * -self.timing(images))


def _by_coil(model: Model, kind: str, values: Tensor) -> Tensor:
    """Apply U (`kind` "forward") or Uᴴ ("adjoint") to each coil's own image or samples.

    It maps between `(..., coils, *grid.shape)` and `(..., coils, samples)`.
    """
    ndim = model.ndim
    uniform = model.with_maps(coil_maps=model.coil_maps.new_ones((1, *model.mask.shape[-ndim:])))
    # The coils go before every other leading axis, so that no map needs an axis for them.
    rank = max(part.ndim - size for part, size in zip(model.tensors, _trailing(ndim)))
    trailing = ndim + 1 if kind == "forward" else 2
    missing_axes = max(0, rank + trailing - values.ndim)
    values = values[(None,) * missing_axes]
    if kind == "forward":
        return uniform.forward(values.movedim(-ndim - 1, 0)).squeeze(-2).movedim(0, -2)
    return uniform.adjoint(values.movedim(-2, 0).unsqueeze(-2)).movedim(0, -ndim - 1)


def _trailing(ndim: int) -> tuple[int, ...]:
    """Return how many axes follow the leading ones in each of `Model.tensors`."""
    return 2, 1, ndim, ndim + 1, ndim, ndim + 1


def _coordinates(model: Model, like: Tensor) -> Sequence[Tensor]:
    """Return the image that goes with each column of k, in the precision of `like`: r_d in m, and then the basis."""
    positions = model.source.planner.grid.coordinates(device=like.device, dtype=like.real.dtype)
    return *positions.unbind(-1), *model.basis.to(like.real.dtype).unbind()


def _phase_slopes(model: Model, like: Tensor) -> Sequence[Tensor]:
    """Return -i 2 pi times the coefficients of each phase term, `(..., 1, samples)`, in the precision of `like`."""
    return (-2j * math.pi * model.k[..., None, :, model.ndim :].to(like.dtype)).unbind(-1)


def _gradients(model: Model, needed: Sequence[bool], x: Tensor, y: Tensor) -> list[Tensor | None]:
    """Return the gradients of Re <y, A x> by the model's tensors; None for each that is not `needed`."""

    def by_sample(weighted: Tensor) -> Tensor:
        return (y.conj() * model.forward(weighted)).sum(-2)

    def by_basis(slopes: Tensor) -> Tensor:
        return (x.conj() * model.adjoint(y * slopes.conj())).real.sum_to_size(model.basis.shape[1:])

    rules = (
        lambda: 2 * math.pi * torch.stack([by_sample(axis * x).imag for axis in _coordinates(model, x)], -1),
        lambda: -by_sample(model.rates.to(x.dtype) * x).real,
        lambda: model.signal_change_adjoint(x, y),
        lambda: x.conj().unsqueeze(-model.ndim - 1) * _by_coil(model, "adjoint", y),
        lambda: torch.zeros_like(model.mask),
        lambda: torch.stack([by_basis(slopes) for slopes in _phase_slopes(model, y)]),
    )
    return [
        rule().sum_to_size(like.shape).to(like.dtype) if wanted else None
        for rule, wanted, like in zip(rules, needed, model.tensors)
    ]


def _changes(model: Model, kind: str, values: Tensor, tangents: Sequence[Tensor | None]) -> list[Tensor]:
    """Return the summands of dA x or dAᴴ y, given the `tangents` of the model's tensors."""
    k, times, rates, coil_maps, _, basis = (None if part is None else part.to(values.dtype) for part in tangents)
    # Except for the coil maps', each summand is A between a factor on the voxels and a factor on the samples.
    factors = []
    if rates is not None:
        factors.append((rates, -model.timing(values)))
    if times is not None:
        factors.append((model.rates.to(values.dtype), -times[..., None, :]))
    if k is not None:
        factors += [
            (r, -2j * math.pi * step[..., None, :]) for r, step in zip(_coordinates(model, values), k.unbind(-1))
        ]
    if basis is not None:
        factors += zip(basis, _phase_slopes(model, values))
    axis = -model.ndim - 1
    if kind == "forward":
        terms = [model.forward(values * voxels) * samples for voxels, samples in factors]
        return terms if coil_maps is None else [*terms, _by_coil(model, kind, values.unsqueeze(axis) * coil_maps)]
    terms = [model.adjoint(values * samples.conj()) * voxels.conj() for voxels, samples in factors]
    return terms if coil_maps is None else [*terms, (_by_coil(model, kind, values) * coil_maps.conj()).sum(axis)]


class _Apply(torch.autograd.Function):
    """Run the plan's method `kind`, which is "forward", "adjoint" or "normal", with the derivatives above.

    "normal" is differentiated by its input alone. The arguments are numbered as follows: 0 `kind`, 1 `options`, 2
    `values`, 3 `source`, 4 k, 5 times, 6 rates, 7 coil maps, 8 mask, 9 basis.
    """

    @staticmethod
    def forward(kind: str, options: tuple[int, ...], values: Tensor, source: Source, *tensors: Tensor) -> Tensor:
        result = getattr(source.resolve(*tensors), kind)(values.detach(), *options)
        # Autograd forbids in-place changes to a view that was made in a Function.
        return result.clone(memory_format=torch.contiguous_format)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.kind, ctx.options, values, ctx.source, *tensors = inputs
        ctx.input_shape = values.shape
        ctx.output_shape = output.shape
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(values if any(tensor.requires_grad for tensor in tensors) else None, *tensors)
        ctx.save_for_forward(values, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        values, *tensors = ctx.saved_tensors
        model = Model(released(ctx, "source"), *tensors)
        needed = ctx.needs_input_grad
        if gradient is None:
            return (None,) * len(needed)
        by_input = None
        if needed[2]:
            transposed = {"forward": "adjoint", "adjoint": "forward", "normal": "normal"}[ctx.kind]
            by_input = _Apply.apply(transposed, ctx.options, gradient, *model).sum_to_size(ctx.input_shape)
        x, y = (values, gradient) if ctx.kind == "forward" else (gradient, values)
        return None, None, by_input, None, *_gradients(model, needed[4:], x, y)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        values, *tensors = ctx.saved_tensors
        model = Model(ctx.source, *tensors)
        terms = _changes(model, ctx.kind, values, tangents[4:])
        if tangents[2] is not None:
            terms.append(_Apply.apply(ctx.kind, ctx.options, tangents[2], *model))
        return sum(terms[1:], terms[0]) if terms else values.new_zeros(ctx.output_shape)

    @staticmethod
    def vmap(info: Any, axes: Any, kind: str, options: Any, values: Tensor, source: Source, *tensors: Tensor) -> Any:
        """Apply the operator once, with the mapped axis as the first leading axis."""
        if axes[-1] is not None:
            raise InputError("phase_basis cannot be mapped over, since all frames share it; map the coefficients.")
        ndim = source.planner.grid.ndim
        mapped_axes = (axes[2], *axes[4:])
        trailing = (2 if kind == "adjoint" else ndim, *_trailing(ndim))
        parts = list(zip((values, *tensors), mapped_axes, trailing))
        # A mapped tensor is padded to the largest number of leading axes, so that the mapped axes line up.
        rank = max(part.ndim - size - (axis is not None) for part, axis, size in parts)
        values, *moved = (
            part if axis is None else part.movedim(axis, 0)[:, *(None,) * (rank + size + 1 - part.ndim)]
            for part, axis, size in parts
        )
        if any(axis is not None for axis in axes[4:]):
            source = Source(source.planner.fork())
        return _Apply.apply(kind, options, values, source, *moved), 0
