"""The data term of `FieldCorrectedNufft`, with its virtual coils, fast normal forms and preconditioners."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mrdyn.physics.autograd_adjoint import Apply, Shape
from mrdyn.physics.data_term import DataTerm, NormalForm
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.encoding.plan import Plan
from mrdyn.physics.encoding.planner import Source
from mrdyn.physics.encoding.virtual_coils import with_virtual_coils
from mrdyn.physics.finite_differences import Curvature
from mrdyn.physics.intensity import typical
from mrdyn.physics.normal.costs import factor_cost
from mrdyn.physics.normal.dense import DenseNormal
from mrdyn.physics.normal.forms import FORMS, ComposedNormal, Normal
from mrdyn.physics.normal.preconditioners import circulant_inverse, factored_inverse, sensitivity
from mrdyn.physics.normal.toeplitz import ToeplitzNormal
from mrdyn.physics.precision import squared_magnitude
from mrdyn.physics.transforms import is_differentiated, plainly


class EncodingDataTerm(DataTerm):
    """½ Σ w |A x - y|² for the signal model.

    Args:
        model: the operator, in the coils of `kspace`.
        coil_maps: those of the operator as it was given, which set the unit of relative penalty weights.
        kspace: y, `(..., coils, samples)`.
        weights: w, or None.
        back_projection: Aᴴ y, if it is known already. `kspace` may then be empty, and there is no derivative.
    """

    mask: Tensor

    def __init__(
        self,
        model: Model,
        coil_maps: Tensor | None,
        kspace: Tensor,
        weights: Tensor | None = None,
        back_projection: Tensor | None = None,
    ) -> None:
        self.kspace = kspace
        self.weights = weights
        self.tensors = model.tensors
        self.signal = partial(_signal, model.source)
        self._coil_maps = coil_maps
        self._plan = model.plan
        self._varying_weights: Tensor | None = None
        self.grid = self._plan.grid
        self.mask = self._plan.mask
        if weights is not None:
            plainly(self._take_weights, weights)
        self.back_projection = (
            plainly(self._back_project, kspace, weights) if back_projection is None else back_projection
        )

    def normal_form(self, leading: Shape, iterations: float) -> NormalForm:
        normals = self._plan.normals(leading, iterations=iterations)
        return _EncodingNormal(self._plan, normals, leading, self._varying_weights)

    def mean_diagonal(self) -> Tensor:
        first = self._plan.encodings[0]
        return sensitivity(first, self._plan.weights_of(first)).sum() / first.masks.sum().clamp_min(1)

    def typical_diagonal(self, *, by_slice: bool = False) -> Tensor:
        times = self._plan.samplers.times
        return typical_diagonal(times, self._coil_maps, self._plan.grid.shape, by_slice=by_slice)

    def _take_weights(self, weights: Tensor) -> None:
        """One row of weights goes into the fast forms. Several rows need the forward and the adjoint."""
        samples = self.kspace.shape[-1]
        rows = weights.expand(*weights.shape[:-1], samples).reshape(-1, samples)
        self._varying_weights = None if len(rows) == 1 else weights
        self._plan = self._plan.weighted(rows.mean(0), self._plan.normal_form if len(rows) == 1 else "forward_adjoint")

    def _back_project(self, kspace: Tensor, weights: Tensor | None) -> Tensor:
        return self._plan.adjoint(kspace if weights is None else kspace * weights)


def data_term_of(model: Model, coil_maps: Tensor | None, kspace: Tensor, weights: Tensor | None) -> EncodingDataTerm:
    """The data term in as few virtual coils as the tolerance and the wanted derivatives allow."""
    weighs_coils = weights is not None and weights.shape[-2:-1].numel() > 1
    # The residual in the coils that are left out would count in each of these derivatives.
    if not (weighs_coils or is_differentiated(kspace, weights, model.k, model.times, model.coil_maps)):
        model, kspace = with_virtual_coils(model, kspace)
    return EncodingDataTerm(model, coil_maps, kspace, weights)


def typical_diagonal(times: Tensor, coil_maps: Tensor | None, shape: Shape, *, by_slice: bool = False) -> Tensor:
    """The typical diagonal entry of AᴴA without decay: samples per voxel, times the coils' typical power.

    With `by_slice`, there is one for each set of coil maps.
    """
    density, ndim = times.shape[-1] / math.prod(shape), len(shape)
    if coil_maps is None:
        return times.new_tensor(density)
    power = squared_magnitude(coil_maps).sum(-ndim - 1)
    return density * (typical(power, ndim).reshape(power.shape[:-ndim]) if by_slice else typical(power))


def _signal(source: Source, images: Tensor, *tensors: Tensor) -> Tensor:
    return Model(source, *tensors).forward(images)


class _EncodingNormal(NormalForm):
    """The `normals` of a plan's encodings, for images with these `leading` axes.

    `varying_weights` are sample weights that differ between frames or coils. The normals then hold their mean, and
    serve only the preconditioner.
    """

    def __init__(self, plan: Plan, normals: Sequence[Normal], leading: Shape, varying_weights: Tensor | None) -> None:
        self.plan = plan
        self.normals = normals
        self.leading = leading
        self.varying_weights = varying_weights
        self.name = "+".join(name for name, form in FORMS.items() if any(isinstance(n, form) for n in normals))
        self.always_factors = plan.normal_form == "dense"
        if isinstance(first := normals[0], DenseNormal):
            self.factor_cost = factor_cost(first.encoding, first.terms, math.prod(leading) / math.prod(plan.leading))

    def __call__(self, images: Tensor) -> Tensor:
        if self.varying_weights is not None:
            return self.plan.adjoint(self.plan.forward(images) * self.varying_weights)
        return self.plan.apply(self.normals, images, self.plan.grid.ndim)

    def preconditioner(self, curvatures: Sequence[Curvature], factored: bool) -> Apply:
        plan, ndim = self.plan, self.plan.grid.ndim
        # For each penalty and each axis of its differences, the share of the weights that each encoding has.
        shares = [[plan.split(part, ndim, self.leading) for part in weights] for _, weights in curvatures]
        inverses: list[Apply] = []
        for index, normal in enumerate(self.normals):
            means = [
                Curvature(curvature.differences, [normal.encoding.grouped(part[index]).mean((1, 2)) for part in parts])
                for curvature, parts in zip(curvatures, shares)
            ]
            # Without a penalty the minimiser need not be unique. Plain CG finds the smallest one, and so
            # does a shifted Cholesky factor, which commutes with AᴴA; a circulant would not.
            if factored and isinstance(normal, DenseNormal):
                inverses.append(factored_inverse(normal, means))
            elif curvatures:
                inverses.append(circulant_inverse(normal.encoding, means, plan.weights_of(normal.encoding)))
            else:
                inverses.append(torch.clone)
        return lambda residual: plan.apply(inverses, residual, ndim)

    def fallback(self, has_stalled: bool) -> NormalForm | None:
        # The dense form's Cholesky factor keeps it from wandering, and a second try would cost many times the first.
        suspects = (DenseNormal, ToeplitzNormal) if has_stalled else (ToeplitzNormal,)
        if self.plan.normal_form != "auto" or not any(isinstance(normal, suspects) for normal in self.normals):
            return None
        exact = [ComposedNormal(encoding, self.plan.weights_of(encoding)) for encoding in self.plan.encodings]
        return _EncodingNormal(self.plan, exact, self.leading, self.varying_weights)
