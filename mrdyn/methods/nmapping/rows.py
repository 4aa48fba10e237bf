"""The samples and the virtual coils that a decoder keeps, so that its matrices fit the memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils

_FEWEST_SAMPLES = 1000  # kept for each virtual coil; with fewer, a typical readout is undersampled along its length


class Rows(NamedTuple):
    """The part of k-space that a decoder uses. Its rows are the kept samples of each virtual coil in turn.

    Attributes:
        mixing: the coil compression matrix, `(virtual coils, coils)`.
        samples: the indices of the kept samples.
    """

    mixing: Tensor
    samples: Tensor

    def of(self, kspace: Tensor) -> Tensor:
        """Reduce k-space, `(..., coils, samples)`, to `(..., rows)`."""
        return (self.mixing.to(kspace) @ kspace[..., self.samples.to(kspace.device)]).flatten(-2)

    def spread(self, matrix: Tensor, samples: int) -> Tensor:
        """Expand `matrix`, `(parcels, rows)`, to one that acts on all of k-space, `(parcels, coils * samples)`."""
        whole = matrix.new_zeros((len(matrix), self.mixing.shape[1], samples))
        whole[:, :, self.samples] = self.mixing.T.to(matrix) @ matrix.unflatten(1, (len(self.mixing), -1))
        return whole.flatten(1)


def choose_rows(maps: Tensor, importance: Tensor, samples: int, max_rows: int) -> Rows:
    """Choose at most `max_rows` rows: evenly spaced samples of the principal coils, weighted by `importance`."""
    coils = max(1, min(len(maps), max_rows // min(samples, _FEWEST_SAMPLES)))
    kept = torch.linspace(0, samples - 1, min(samples, max_rows // coils), device=maps.device).round().long()
    return Rows(principal_coils((maps * importance).flatten(1), coils).to(maps.dtype), kept)
