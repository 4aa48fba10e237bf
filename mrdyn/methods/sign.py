"""Which sign of a field map suits the data."""

from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.least_squares import reconstruct
from mrdyn.solvers.penalties import Roughness
from mrdyn.solvers.scaling import mean_diagonal

_WEIGHT, _COILS, _ITERATIONS = 0.05, 5, 20


def sign_evidence(operator: FieldCorrectedNufft, kspace: Tensor) -> tuple[float, float]:
    """The least penalised cost, relative to that of no image, with the map as it is and reversed.

    The wrong sign doubles the blur, which takes a rougher image to explain the data.

    Args:
        operator: with a field map and coil maps, and times from the echo.
        kspace: one frame, `(coils, samples)`.
    """
    assert operator.field_map is not None and operator.coil_maps is not None
    mixing = principal_coils(kspace, min(_COILS, len(kspace))).to(kspace)
    coil_maps = (mixing @ operator.coil_maps.flatten(1)).unflatten(1, operator.grid.shape)
    kspace = mixing @ kspace / kspace.norm().clamp_min(1e-30)
    penalty, costs = Roughness(_WEIGHT * mean_diagonal(operator), order=1), []
    for sign in (1, -1):
        signed = operator.with_maps(field_map=sign * operator.field_map, coil_maps=coil_maps)
        image = reconstruct(signed, kspace, penalty=penalty, tolerance=1e-3, max_iterations=_ITERATIONS).value
        costs.append(float(squared_magnitude(signed(image) - kspace).sum() + 2 * penalty(image, operator.grid)))
    return costs[0], costs[1]
