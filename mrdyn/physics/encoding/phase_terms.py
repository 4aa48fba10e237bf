"""The arithmetic of the signal model with further phase terms, as a field camera or concomitant fields give them."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from mrdyn.physics.encoding.arithmetic import Encoding, flat_index
from mrdyn.physics.encoding.low_rank import LowRank, low_rank
from mrdyn.physics.encoding.sampler import Sampler


class PhaseTermEncoding(Encoding):
    """An `Encoding` with the further factor exp(-i 2 pi Σ_j c[m, j] b[j, r]).

    One low-rank form holds that factor together with the field and the decay, and takes the place of the time
    segmentation. The coefficients c are the sampler's, and `basis` is b, `(terms, *grid.shape)` in float64.
    """

    has_phase_terms = True

    def __init__(
        self, sampler: Sampler, rates: Tensor, coil_maps: Tensor, masks: Tensor, memory_budget: float, basis: Tensor
    ) -> None:
        super().__init__(sampler, rates, coil_maps, masks, memory_budget)
        self.basis = basis

    @cached_property
    def _factors(self) -> LowRank:
        sampler = self.sampler
        angles = math.tau * self.basis.flatten(1).index_select(1, self.voxels).T
        voxels = torch.cat([self.voxel_rates[..., None], 1j * angles.expand(len(self.rates), -1, -1)], 2)
        samples = torch.cat([sampler.times[:, None], sampler.phase_coefficients], 1)
        return low_rank(samples, voxels.flatten(0, 1), sampler.tolerance, sampler.phase_dtype)

    @cached_property
    def _temporal(self) -> Tensor:
        return self._temporal_of(self._factors.temporal)

    @cached_property
    def _spatial(self) -> Tensor:
        in_mask = self._factors.spatial.to(self.sampler.dtype).unflatten(1, self.voxel_rates.shape).transpose(0, 1)
        in_box = in_mask.new_zeros((*in_mask.shape[:2], math.prod(self.box)))
        return in_box.index_copy_(2, flat_index(self.positions, self.box), in_mask).unflatten(2, self.box)

    def for_normal(self) -> Encoding:
        other = copy.copy(self)
        vars(other).pop("_temporal", None)
        vars(other).pop("_spatial", None)
        other._factors = self._factors.shortened(self.sampler.tolerance)
        return other

    def _takes_lines(self, values: Tensor) -> bool:
        return False
