"""Drop the mixtures of coils that a solve would not notice.

Projecting both the coil maps and the data on the maps' principal components leaves a least-squares problem of the
same kind. A component that is left out changes AᴴA by its power, not its amplitude, so few are needed.
"""

import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.encoding.planner import Source
from mrdyn.physics.intensity import unit_of
from mrdyn.physics.memory import large_empty
from mrdyn.physics.precision import full_precision, squared_magnitude

_FEWEST_COILS = 5  # fewer are not worth looking at
_WHEN_FULL = 3  # so many tolerances of the power may go where no coil is needed to unfold the image


@full_precision()
def with_virtual_coils(model: Model, kspace: Tensor) -> tuple[Model, Tensor]:
    """The model and the data in as few coils as the tolerance allows. Only for derivatives by the rates."""
    planner, maps, ndim = model.source.planner, model.coil_maps, model.ndim
    coils, allowed = kspace.shape[-2], planner.accuracy[0]
    if coils < _FEWEST_COILS or allowed < 1e-5 or not kspace.numel():
        return model, kspace
    broadcast_leading(kspace=kspace.shape[:-2], coil_maps=maps.shape[: -ndim - 1])
    spare_power = allowed * (_WHEN_FULL if kspace.shape[-1] >= planner.grid.size else 1)
    rows, inside = maps.flatten(-ndim), model.mask.flatten(-ndim)[..., None, :]
    rows = rows * (torch.broadcast_tensors(inside, rows[..., :1, :])[0].sum_to_size(rows[..., :1, :].shape) > 0)
    # Every voxel counts alike, however weak its coils are.
    rows = rows / torch.view_as_real(rows).abs().amax((-3, -1)).clamp_min(1e-30)[..., None, :]
    rows = rows * squared_magnitude(rows).sum(-2, keepdim=True).clamp_min(1).rsqrt()
    powers, modes = torch.linalg.eigh(rows @ rows.mH)
    mixing, powers = modes.flip(-1).mH.resolve_conj(), powers.flip(-1).clamp_min(0)
    # What each component adds to Aᴴy, squared. Data that the maps do not explain, as noise, keeps more of them.
    at_once = max(256, sizes_for(kspace.device).coil_mixing_entries // kspace[..., 0].numel())
    scaled = mixing / unit_of(kspace, 2)
    energies = (torch.view_as_real(scaled @ part).flatten(-2).norm(dim=-1) ** 2 for part in kspace.split(at_once, -1))
    is_needed = (_tails(powers) > spare_power) | (_tails(sum(energies) * powers) > allowed**2)
    count = max(1, int(is_needed.sum(-1).max()))
    if count > 0.85 * coils:
        return model, kspace
    planner.virtual, mixing = planner.virtual or planner.fork(), mixing[..., :count, :]
    virtual = (mixing @ maps.flatten(-ndim)).unflatten(-1, maps.shape[-ndim:])
    mixing = mixing.expand(*scaled.shape[:-2], -1, -1)
    mixed = torch.matmul(mixing, kspace, out=large_empty(kspace, *mixing.shape[:-1], kspace.shape[-1]))
    return model._replace(source=Source(planner.virtual), coil_maps=virtual), mixed


def _tails(values: Tensor) -> Tensor:
    """The share of the sum that lies at or after each entry of the last axis."""
    sums = values.flip(-1).cumsum(-1).flip(-1)
    return sums / sums[..., :1].clamp_min(1e-30)
