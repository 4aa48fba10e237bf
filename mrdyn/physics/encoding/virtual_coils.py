"""Coil compression within a solve: drop the virtual coils that would not change its result beyond the tolerance.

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

_FEWEST_COILS = 5  # with fewer coils, compression is not worth trying
_SMALLEST_TOLERANCE = 1e-5  # an operator with a tighter tolerance keeps all its coils
# With full sampling no coil is needed to unfold the image, and the share of the coils' power that is dropped may be
# this many times the tolerance.
_FULLY_SAMPLED_ALLOWANCE = 3
_FULL_SAMPLING = 0.75  # samples for each voxel; a spiral covers π/4 of k-space
_LARGEST_KEPT_SHARE = 0.85  # if more than this share of the coils is needed, they are left as they are
_FEWEST_BLOCK_SAMPLES = 256  # the fewest samples that are mixed at a time
_ENOUGH_VOXELS = 2**13  # to find the principal components of the coil maps from
_TINY = 1e-30  # the floor of a divisor that may be zero


@full_precision()
def with_virtual_coils(model: Model, kspace: Tensor) -> tuple[Model, Tensor]:
    """Return the model and `kspace`, `(..., coils, samples)`, in as few virtual coils as the tolerance allows.

    The result serves for derivatives by the rates only: in any other, the residual in the dropped coils would count.
    """
    planner = model.source.planner
    maps = model.coil_maps
    ndim = model.ndim
    coils = kspace.shape[-2]
    tolerance = planner.accuracy[0]
    if coils < _FEWEST_COILS or tolerance < _SMALLEST_TOLERANCE or not kspace.numel():
        return model, kspace
    broadcast_leading(kspace=kspace.shape[:-2], coil_maps=maps.shape[: -ndim - 1])
    is_fully_sampled = kspace.shape[-1] >= _FULL_SAMPLING * planner.grid.size
    spare_power = tolerance * (_FULLY_SAMPLED_ALLOWANCE if is_fully_sampled else 1)

    # Coil maps are smooth, so every few voxels of a large image show all their components.
    stride = 1
    if planner.grid.size > 2 * _ENOUGH_VOXELS:
        stride = (int(model.mask.flatten(-ndim).sum(-1).min()) // _ENOUGH_VOXELS) | 1
    rows = maps.flatten(-ndim)[..., ::stride]  # `(..., coils, voxels)`
    inside = model.mask.flatten(-ndim)[..., None, ::stride]
    # A voxel counts if it is in any of the masks that go with these coil maps.
    rows = rows * (torch.broadcast_tensors(inside, rows[..., :1, :])[0].sum_to_size(rows[..., :1, :].shape) > 0)
    # Each voxel's sensitivities are scaled to unit norm, so that it counts alike however weak its coils are.
    rows = rows / torch.view_as_real(rows).abs().amax((-3, -1)).clamp_min(_TINY)[..., None, :]
    rows = rows * squared_magnitude(rows).sum(-2, keepdim=True).clamp_min(1).rsqrt()
    # One release of cuSOLVER gives wrong eigenvectors for batches in single precision (PyTorch's issue 192483).
    powers, modes = torch.linalg.eigh((rows @ rows.mH).to(torch.complex128))
    mixing = modes.flip(-1).mH.resolve_conj().to(rows.dtype)  # the strongest virtual coil first
    powers = powers.flip(-1).clamp_min(0).to(rows.real.dtype)

    # A virtual coil's power times the energy of its data is the square of what it adds to Aᴴy. So data that the maps do
    # not explain, such as noise, keeps more virtual coils.
    block_samples = max(_FEWEST_BLOCK_SAMPLES, sizes_for(kspace.device).coil_mixing_entries // kspace[..., 0].numel())
    scaled = mixing / unit_of(kspace, 2)
    blocks = kspace.split(block_samples, -1)
    energies = (torch.view_as_real(scaled @ block).flatten(-2).norm(dim=-1) ** 2 for block in blocks)
    is_needed = (_tails(powers) > spare_power) | (_tails(sum(energies) * powers) > tolerance**2)
    count = max(1, int(is_needed.sum(-1).max()))
    if count > _LARGEST_KEPT_SHARE * coils:
        return model, kspace

    planner.virtual = planner.virtual or planner.fork()
    mixing = mixing[..., :count, :]
    virtual_maps = (mixing @ maps.flatten(-ndim)).unflatten(-1, maps.shape[-ndim:])
    mixing = mixing.expand(*scaled.shape[:-2], -1, -1)
    mixed = torch.matmul(mixing, kspace, out=large_empty(kspace, *mixing.shape[:-1], kspace.shape[-1]))
    return model._replace(source=Source(planner.virtual), coil_maps=virtual_maps), mixed


def _tails(values: Tensor) -> Tensor:
    """Return the share of the sum that lies at or after each entry of the last axis."""
    sums = values.flip(-1).cumsum(-1).flip(-1)
    return sums / sums[..., :1].clamp_min(_TINY)
