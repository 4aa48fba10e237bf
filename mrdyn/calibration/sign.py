"""Which sign of a field map suits the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.physics.operator import FieldCorrectedNufft, mean_diagonal
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.least_squares import reconstruct
from mrdyn.solvers.penalties import Roughness

_DELTA, _COILS, _ITERATIONS = 0.03, 5, 15


class Evidence(NamedTuple):
    """Ratios of the reversed map's figures to those of the map as it is; above 1 speaks for keeping it.

    Attributes:
        cost: the least cost under a penalty close to total variation. It sees distortion.
        spread: the 1-norm of the magnitude's gradient over its 2-norm. It sees blur.
    """

    cost: float
    spread: float

    @property
    def overall(self) -> float:
        """Either alone can mislead. The root brings the cost's swings down to the size of the spread's."""
        return self.cost**0.25 * self.spread


def sign_evidence(operator: FieldCorrectedNufft, kspace: Tensor) -> Evidence:
    """Reconstruct one frame with both signs.

    Args:
        operator: with a field map and coil maps, and times from the echo.
        kspace: `(coils, samples)`, of an image whose typical magnitude is 1.
    """
    assert operator.field_map is not None and operator.coil_maps is not None
    mixing = principal_coils(kspace, min(_COILS, len(kspace))).to(kspace)
    kspace, coil_maps = mixing @ kspace, (mixing @ operator.coil_maps.flatten(1)).unflatten(1, operator.grid.shape)
    penalty, figures = Roughness(mean_diagonal(operator), order=1, potential="fair", delta=_DELTA), []
    for sign in (1, -1):
        signed = operator.with_maps(field_map=sign * operator.field_map, coil_maps=coil_maps)
        image = reconstruct(signed, kspace, penalty=penalty, tolerance=1e-3, max_iterations=_ITERATIONS).value
        cost = squared_magnitude(signed(image) - kspace).sum() / 2 + penalty(image, operator.grid)
        edges = torch.hypot(image.abs().diff(dim=0)[:, 1:], image.abs().diff(dim=1)[1:])
        figures.append(torch.stack([cost, edges.sum() / edges.norm()]))
    return Evidence(*(figures[1] / figures[0]).nan_to_num(1, 1, 1).tolist())


def phase_agreement(image: Tensor, field_map: Tensor, echo_time: float) -> float:
    """How well neighbours agree in phase, up to 1, once the map's fringes are taken out of `(nx, ny, ...)`."""
    flat = image.to(torch.complex128) * torch.exp(2j * math.pi * echo_time * field_map)
    neighbours = torch.cat([(flat[1:] * flat[:-1].conj()).flatten(), (flat[:, 1:] * flat[:, :-1].conj()).flatten()])
    return float(neighbours.real.sum() / neighbours.abs().sum())
