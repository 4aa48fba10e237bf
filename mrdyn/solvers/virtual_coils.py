"""Drop the mixtures of coils that a solve would not notice.

Projecting both the coil maps and the data on the maps' principal components leaves a least-squares problem of the
same kind. A component that is left out changes AᴴA by its power, not its amplitude, so few are needed.
"""

import torch
from torch import Tensor

from mrdyn.physics.derivatives import Model
from mrdyn.physics.planner import Source
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.solvers.solution import unit_of

_FEWEST_COILS = 5  # fewer are not worth looking at


@full_precision()
def with_virtual_coils(model: Model, kspace: Tensor) -> tuple[Model, Tensor]:
    """The model and the data in as few coils as the tolerance allows. Only for derivatives by the rates."""
    planner, maps, ndim = model.source.planner, model.coil_maps, model.ndim
    coils, allowed = kspace.shape[-2], planner.accuracy[0]
    if coils < _FEWEST_COILS or maps.shape[: -ndim - 1].numel() > 1 or allowed < 1e-5 or not kspace.numel():
        return model, kspace
    inside = model.mask.reshape(-1, maps.shape[-ndim:].numel()).any(0)
    rows = maps.reshape(coils, -1) * inside
    # Every voxel counts alike, however weak its coils are.
    rows = rows / rows.abs().amax(0).clamp_min(1e-30)
    rows = rows * squared_magnitude(rows).sum(0).clamp_min(1).rsqrt()
    powers, modes = torch.linalg.eigh(rows @ rows.mH)
    mixing, powers = modes.flip(1).mH.resolve_conj(), powers.flip(0).clamp_min(0)
    unit = unit_of(kspace, 2)
    mixed = (mixing / unit) @ kspace
    # What each component adds to Aᴴy, squared. Data that the maps do not explain, as noise, keeps more of them.
    shares = (torch.view_as_real(mixed).flatten(-2).norm(dim=-1).square() * powers).reshape(-1, coils)
    is_needed = (_tails(powers) > allowed) | (_tails(shares) > allowed**2).any(0)
    count = max(1, int(is_needed.sum()))
    if count > 0.85 * coils:
        return model, kspace
    planner.virtual = planner.virtual or planner.fork()
    virtual = (mixing[:count] @ maps.flatten(-ndim)).unflatten(-1, maps.shape[-ndim:])
    return model._replace(source=Source(planner.virtual), coil_maps=virtual), mixed[..., :count, :] * unit


def _tails(values: Tensor) -> Tensor:
    """The share of the sum that lies at or after each entry of the last axis."""
    sums = values.flip(-1).cumsum(-1).flip(-1)
    return sums / sums[..., :1].clamp_min(1e-30)
