"""The signal model summed voxel by voxel, which beats a NUFFT for few voxels or many images."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mrdyn.physics.operator import FieldCorrectedNufft, rates_of
from mrdyn.physics.precision import full_precision

_ENTRIES_AT_ONCE = {"cpu": 2**17}  # and 2**24 on any other device


class DirectSum:
    """An operator without coils and mask, at some of its `samples`, in the precision and on the device of `like`."""

    def __init__(self, operator: FieldCorrectedNufft, samples: Tensor | slice, like: Tensor) -> None:
        grid, device, real = operator.grid, like.device, like.real.dtype
        rates, self.scale = rates_of(operator, device).flatten(), 1 / math.sqrt(grid.size)
        # The phase of each sample and voxel is one product: (k, t) . (2 pi r, 2 pi f).
        self.samples = torch.cat([operator.k.to(device, real), operator.times.to(device, real)[:, None]], 1)[samples]
        positions = 2 * math.pi * grid.coordinates(device=device).reshape(-1, grid.ndim)
        self.voxels = torch.cat([positions, rates.imag[:, None]], 1).to(real)
        self.decays = None if operator.r2star is None else rates.real.to(real)
        self.entries = _ENTRIES_AT_ONCE.get(device.type, 2**24)

    @full_precision()
    def __call__(self, voxels: Tensor, images: Callable[[Tensor], Tensor]) -> Tensor:
        """The signals, `(samples, count)`, of `images`, which gives `(count, chosen)` for some of the flat `voxels`."""
        count = len(images(voxels[:1]))
        total: Tensor | None = None
        for chosen in voxels.split(max(16, self.entries // len(self.samples), 4 * count)):
            weights = images(chosen)
            inputs = (self.samples, self.voxels, weights, self.voxels if self.decays is None else self.decays)
            # Recomputing in the backward pass keeps the blocks from adding up to a samples x voxels matrix.
            is_recorded = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
            part = (
                checkpoint(self._part, chosen, weights, use_reentrant=False)
                if is_recorded
                else self._part(chosen, weights)
            )
            total = part if total is None else total + part
        assert total is not None
        even, odd = torch.view_as_complex(total.mT.contiguous().unflatten(2, (-1, 2))).unbind()
        return (even - 1j * odd) * self.scale

    def _part(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """The sums with the cosine and with the sine, `(2, 2 * count, samples)`."""
        phase = self.voxels[chosen] @ self.samples.T
        waves = phase.cos(), phase.sin()
        if self.decays is not None:
            decay = torch.exp(self.decays[chosen, None] * -self.samples[:, -1])
            waves = waves[0] * decay, waves[1] * decay
        columns = torch.view_as_real(weights.T.resolve_conj().contiguous()).flatten(1)
        return torch.stack([(columns.T @ wave) for wave in waves])
