"""The signal model summed voxel by voxel, which beats a NUFFT for few voxels or many images."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mrdyn.physics.devices import sizes_for
from mrdyn.physics.operator import FieldCorrectedNufft, rates_of
from mrdyn.physics.precision import full_precision


class DirectSum:
    """The exact signal model of an operator at some of its `samples`, without its coil maps and mask.

    It works in the precision and on the device of `like`.
    """

    def __init__(self, operator: FieldCorrectedNufft, samples: Tensor | slice, like: Tensor) -> None:
        grid = operator.grid
        device = like.device
        real = like.real.dtype
        rates = rates_of(operator, device).flatten()
        self.scale = 1 / math.sqrt(grid.size)
        # The phase of each sample and voxel is one product: (k, t) . (2 pi r, 2 pi f).
        self.samples = torch.cat([operator.k.to(device, real), operator.times.to(device, real)[:, None]], 1)[samples]
        positions = 2 * math.pi * grid.coordinates(device=device).reshape(-1, grid.ndim)
        self.voxels = torch.cat([positions, rates.imag[:, None]], 1).to(real)
        self.decays = None if operator.r2star is None else rates.real.to(real)
        self.entries = sizes_for(device).direct_sum_entries

    @full_precision()
    def __call__(self, voxels: Tensor, images: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the signals of `count` images, `(samples, count)`, summed over the flat indices `voxels`.

        `images` is called with a block of those indices, and returns the images' values there, `(count, block)`.
        """
        count = len(images(voxels[:1]))
        total: Tensor | None = None
        for chosen in voxels.split(max(16, self.entries // len(self.samples), 4 * count)):
            weights = images(chosen)
            inputs = (self.samples, self.voxels, weights, self.voxels if self.decays is None else self.decays)
            # Recomputing in the backward pass keeps the blocks from adding up to a samples x voxels matrix.
            is_recorded = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
            if is_recorded:
                part = checkpoint(self._part, chosen, weights, use_reentrant=False)
            else:
                part = self._part(chosen, weights)
            total = part if total is None else total + part
        assert total is not None
        cosine_sums, sine_sums = torch.view_as_complex(total.mT.contiguous().unflatten(2, (-1, 2))).unbind()
        return (cosine_sums - 1j * sine_sums) * self.scale

    def _part(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """Sum one block of voxels against the cosine and against the sine of the phase, as `(2, 2 * count, samples)`.

        Each image has one row for its real part and one for its imaginary part.
        """
        phase = self.voxels[chosen] @ self.samples.T
        waves = phase.cos(), phase.sin()
        if self.decays is not None:
            decay = torch.exp(self.decays[chosen, None] * -self.samples[:, -1])
            waves = waves[0] * decay, waves[1] * decay
        columns = torch.view_as_real(weights.T.resolve_conj().contiguous()).flatten(1)
        return torch.stack([(columns.T @ wave) for wave in waves])
