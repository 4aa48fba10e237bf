"""The field-corrected encoding operator."""

import math
from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from mrdyn.checks import (
    InputError,
    broadcast_leading,
    opaque,
    plain,
    public,
    require_all_finite,
    require_choice,
    require_trailing,
)
from mrdyn.physics.data_term import DataTerm
from mrdyn.physics.encoding.data_term import data_term_of, typical_diagonal
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.encoding.planner import Planner, Source
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.physics.module_copies import shallow_copy
from mrdyn.physics.normal.forms import FORMS
from mrdyn.physics.nufft.backends import BACKENDS
from mrdyn.physics.operator_checks import random_like
from mrdyn.physics.precision import as_complex, complex_dtype
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, joined, require_match

_MAPS = ("field_map", "r2star", "coil_maps", "mask")
_PHASE_TERMS = ("phase_coefficients", "phase_basis")


class FieldCorrectedNufft(LinearOperator):
    """y[c, m] = N^(-1/2) Σ_r s[c, r] x[r] exp(-t[m] z[r]) exp(-i 2 pi k[m] . r), z = R2* + i 2 pi f.

    Images are `(..., *grid.shape)` and k-space is `(..., coils, samples)`. Leading axes broadcast against
    those of the maps and the trajectory. Results have the device and precision of the input. Derivatives of
    any order, backward and forward, reach the input, every map and the trajectory; any may be an `nn.Parameter`.

    A subclass that overrides `forward` is solved as it is written, but without the fast normal forms. To keep
    those, compose instead: `A @ YourOperator(grid)`.

    Args:
        grid: the image grid.
        trajectory: sample positions and times. Frames whose trajectories are equal share their set-up.
        field_map: f, `(..., *grid.shape)` in Hz.
        r2star: R2*, `(..., *grid.shape)` in 1/s.
        coil_maps: s, `(..., coils, *grid.shape)`. Without them there is one uniform coil.
        mask: `(..., *grid.shape)`, true where the image may be nonzero.
        phase_coefficients: c, `(..., samples, terms)`, for the further factor exp(-i 2 pi Σ_j c[m, j] b[j, r]), as a
            field camera or concomitant fields give it. Linear terms are cheaper in the trajectory.
        phase_basis: b, `(terms, *grid.shape)`. Each product c b is in cycles.
        tolerance: relative error against the sum above; at best about 1e-5 in complex64.
        backend: "finufft" (CPU only), "torchkbnufft" (tables like that library's), or "auto": the second on a GPU,
            and the faster on the CPU.
        normal_form: "dense", "toeplitz", "forward_adjoint", or "auto" for the fastest that fits.
        memory_budget: bytes that the normal operator may keep.

    Attributes:
        grid: as given.
        field_map: as given, or None. It and the other maps may be assigned to.
        r2star: likewise.
        coil_maps: likewise.
        mask: likewise.
        phase_coefficients: likewise.
        phase_basis: likewise.
        tolerance: as given.
    """

    k: Tensor
    times: Tensor
    field_map: Tensor | None
    r2star: Tensor | None
    coil_maps: Tensor | None
    mask: Tensor | None
    phase_coefficients: Tensor | None
    phase_basis: Tensor | None
    _is_encoding = True

    @opaque
    @public
    def __init__(
        self,
        grid: Grid,
        trajectory: Trajectory,
        *,
        field_map: Tensor | None = None,
        r2star: Tensor | None = None,
        coil_maps: Tensor | None = None,
        mask: Tensor | None = None,
        tolerance: float = 1e-3,
        backend: str = "auto",
        normal_form: str = "auto",
        memory_budget: float = 2**31,
        phase_coefficients: Tensor | None = None,
        phase_basis: Tensor | None = None,
    ) -> None:
        super().__init__(grid)
        require_match(grid, trajectory)
        require_choice("backend", backend, BACKENDS)
        require_choice("normal_form", normal_form, ("auto", *FORMS))
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance is {tolerance}; give a relative error between 0 and 1.")
        if not memory_budget >= 0:
            raise InputError(f"memory_budget is {memory_budget}; give a number of bytes from 0 up.")
        self.tolerance = tolerance
        self.backend = backend
        self.normal_form = normal_form
        self.memory_budget = memory_budget
        self._hold("k", trajectory.k)
        self._hold("times", trajectory.times)
        for name, values in zip(_MAPS, (field_map, r2star, coil_maps, mask)):
            self._hold(name, values)
        self._hold("phase_coefficients", phase_coefficients)
        self._hold("phase_basis", phase_basis)
        self._check_maps()
        self._planner: Planner | None = None
        planner_of(self)

    @property
    def trajectory(self) -> Trajectory:
        """The sample positions and times."""
        return Trajectory(self.k, self.times)

    @property
    def coils(self) -> int:
        """Number of coils."""
        return 1 if self.coil_maps is None else self.coil_maps.shape[-self.grid.ndim - 1]

    @opaque
    @public
    def forward(self, image: Tensor) -> Tensor:
        """A x: `(..., *grid.shape)` to `(..., coils, samples)`."""
        image = as_image(self, image)
        return model_of(self, image).forward(image)

    @opaque
    @public
    def adjoint(self, kspace: Tensor) -> Tensor:
        """Aᴴ y: `(..., coils, samples)` to `(..., *grid.shape)`."""
        kspace = as_kspace(self, kspace)
        return model_of(self, kspace).adjoint(kspace)

    @opaque
    @public
    def normal(self, image: Tensor) -> Tensor:
        """AᴴA x, by a form that is built on first use and kept until a map changes."""
        image = as_image(self, image)
        return model_of(self, image).normal(image)

    @opaque
    def with_maps(self, **maps: Tensor | None) -> Self:
        """A copy of the same class, with some of `field_map`, `r2star`, `coil_maps`, `mask` and the phase terms new.

        It shares this one's NUFFT plans, so it is cheaper than constructing one.
        """
        other = shallow_copy(self)
        if parametrize.is_parametrized(self):
            # Assigning to a parametrised map would write into the original, so the copy holds their present values.
            other.__class__ = parametrize.type_before_parametrizations(self)
            for name in cast(nn.ModuleDict, other._modules.pop("parametrizations")):
                other._hold(name, getattr(self, name))
        other._planner = planner_of(self).fork()
        for name, values in maps.items():
            require_choice("The map's name", name, _MAPS + _PHASE_TERMS)
            other._hold(name, values)
        other._check_maps()
        return other

    def extra_repr(self) -> str:
        return f"{self.grid}, samples={self.times.shape[-1]}, coils={self.coils}, tolerance={self.tolerance}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_planner": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An operator that version 0.2 pickled has no phase terms.
        super().__setstate__({name: None for name in _PHASE_TERMS if name not in state["_parameters"]} | state)

    def _data_term(self, kspace: Tensor, weights: Tensor | None) -> DataTerm:
        if _is_overridden(self):
            return super()._data_term(kspace, weights)
        kspace = as_kspace(self, kspace)
        return data_term_of(model_of(self, kspace), self.coil_maps, kspace, weights)

    def _support(self) -> Tensor | None:
        return self.mask

    def _frame_axes(self) -> int:
        return len(self._check_maps(values_too=False))

    def _check_maps(self, *, values_too: bool = True) -> Sequence[int]:
        """Refuse maps that do not fit. Returns the leading axes that the maps and the trajectory have together."""
        leading = {}
        ndim = self.grid.ndim
        for name in _MAPS:
            values = getattr(self, name)
            if values is None:
                continue
            require_trailing(name, values, self.grid.shape, "the grid")
            if not values.numel():
                raise InputError(f"{name} has shape {tuple(values.shape)}, with no entries; give at least one map.")
            if name == "coil_maps" and values.ndim == ndim:
                raise InputError("coil_maps has no coil axis; give it as (..., coils, *grid.shape).")
            if name != "coil_maps" and values.is_complex():
                raise InputError(f"{name} is complex; give a real map.")
            is_soft = name == "mask" and values.dtype != torch.bool and plain(values * (1 - values)).any()
            if is_soft or (name == "mask" and values.requires_grad):
                raise InputError("mask must be fixed zeros and ones; put soft weights into coil_maps.")
            leading[name] = values.shape[: -ndim - (name == "coil_maps")]
        given = list(leading)
        if self.phase_coefficients is not None or self.phase_basis is not None:
            leading["phase_coefficients"] = _leading_axes_of_phase_terms(self)
            given += _PHASE_TERMS
        if values_too:
            require_all_finite({name: getattr(self, name) for name in given})
        return broadcast_leading(k=self.k.shape[:-2], times=self.times.shape[:-1], **leading)


def _leading_axes_of_phase_terms(operator: FieldCorrectedNufft) -> torch.Size:
    """Refuse phase terms that do not fit; else return the leading axes of their coefficients."""
    coefficients, basis = operator.phase_coefficients, operator.phase_basis
    if coefficients is None or basis is None or coefficients.is_complex() or basis.is_complex():
        raise InputError("Phase terms need both phase_coefficients and phase_basis; give the two, as real tensors.")
    if basis.shape[1:] != operator.grid.shape:
        raise InputError(f"phase_basis has shape {tuple(basis.shape)}; give it as (terms, *{operator.grid.shape}).")
    require_trailing("phase_coefficients", coefficients, (operator.times.shape[-1], len(basis)), "samples, terms")
    return coefficients.shape[:-2]


def _is_overridden(operator: FieldCorrectedNufft) -> bool:
    """Whether a subclass, an assignment or a hook may make `operator` anything else than the signal model."""
    is_replaced = any(
        name in vars(operator) or getattr(type(operator), name) is not getattr(FieldCorrectedNufft, name)
        for name in ("forward", "adjoint", "normal", "__call__")
    )
    return is_replaced or operator._has_hooks()


def require_signal_model(operator: FieldCorrectedNufft, like: Tensor, user: str) -> None:
    """Refuse an operator whose `forward` is not the signal model, for a `user` that needs the model's derivatives."""
    if not _is_overridden(operator):
        return
    with torch.no_grad():
        probe = random_like(as_complex(like), operator.grid.shape)
        found, expected = operator(probe), FieldCorrectedNufft.forward(operator, probe)
    if found.shape != expected.shape or plain((found - expected).norm() > operator.tolerance * expected.norm()).any():
        raise InputError(
            f"{user} needs the derivative of the signal model by R2* and the field, and {type(operator).__name__} "
            "changes that model; give a plain FieldCorrectedNufft."
        )


def mean_diagonal(operator: FieldCorrectedNufft) -> Tensor:
    """The typical diagonal entry of AᴴA without decay, which is the unit of relative penalty weights."""
    return typical_diagonal(operator.times, operator.coil_maps, operator.grid.shape)


def as_image(operator: FieldCorrectedNufft, image: Tensor, name: str = "The image") -> Tensor:
    """`image`, checked against the operator's grid, as a complex tensor."""
    require_trailing(name, image, operator.grid.shape, "the grid")
    return as_complex(image)


def as_kspace(operator: FieldCorrectedNufft, kspace: Tensor) -> Tensor:
    """`kspace`, checked against the operator's coils and samples, as a complex tensor."""
    samples = operator.times.shape[-1]
    if operator.coil_maps is None and kspace.ndim > 1 and kspace.shape[-2] > 1 and kspace.shape[-1] == samples:
        raise InputError(
            f"k-space has shape {tuple(kspace.shape)}, but the operator has one coil; give it coil_maps, or make "
            "the axes (..., coils, samples) with one coil."
        )
    require_trailing("k-space", kspace, (operator.coils, samples), "coils, samples")
    return as_complex(kspace)


def rates_of(operator: FieldCorrectedNufft, device: torch.device) -> Tensor:
    """z = R2* + i 2 pi f in complex128, in the autograd graph."""
    zero = torch.zeros(operator.grid.shape, dtype=torch.float64, device=device)
    decay, field = (zero if part is None else part.to(zero) for part in (operator.r2star, operator.field_map))
    return decay + 2j * math.pi * field


def model_of(operator: FieldCorrectedNufft, like: Tensor) -> Model:
    """The operator as it is now, for inputs of the device and precision of `like`."""
    operator._check_maps(values_too=False)
    grid, device, dtype = operator.grid, like.device, complex_dtype(like)
    everywhere = torch.ones(grid.shape, dtype=torch.bool, device=device)
    coil_maps = (everywhere[None] if operator.coil_maps is None else operator.coil_maps).to(device, dtype)
    mask = everywhere if operator.mask is None else operator.mask.to(device, torch.bool)
    k, basis = operator.k.to(device), everywhere.new_empty((0, *grid.shape), dtype=torch.float64)
    if operator.phase_coefficients is not None and operator.phase_basis is not None:
        basis = operator.phase_basis.to(basis)
        k = joined([k.double(), operator.phase_coefficients.to(basis)], -1, own_axes=2)
    tensors = k, operator.times.to(device), rates_of(operator, device), coil_maps, mask, basis
    return Model(Source(planner_of(operator)), *tensors)


def planner_of(operator: FieldCorrectedNufft) -> Planner:
    """The planner for the operator's present settings. It keeps all that a change of them has left valid."""
    kept = getattr(operator, "_planner", None)
    planner = Planner(operator.grid, operator.tolerance, operator.backend, operator.normal_form, operator.memory_budget)
    if kept is not None and (kept.grid, kept.accuracy) == (planner.grid, planner.accuracy):
        planner.samplers, planner.shared = kept.samplers, kept.shared
        planner = kept if kept.forms == planner.forms else planner
    planner.pool = None if kept is None else kept.pool
    operator._planner = planner
    return planner
