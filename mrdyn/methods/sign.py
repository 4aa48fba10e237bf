"""Which sign of a field map suits the data."""

from torch import Tensor

from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude
from mrdyn.solvers.least_squares import reconstruct
from mrdyn.solvers.penalties import Roughness
from mrdyn.solvers.scaling import mean_diagonal

_WEIGHT = 0.02


def sign_evidence(operator: FieldCorrectedNufft, kspace: Tensor) -> tuple[float, float]:
    """The least penalised cost, relative to that of no image, with the map as it is and reversed.

    The map predicts the image's phase at the echo as well as its blur. So with the right sign the image at
    t = 0 is smooth and fits the data, and with the wrong one it can do only one or the other.

    Args:
        operator: with a field map, and times since excitation.
        kspace: one frame, `(coils, samples)`.
    """
    assert operator.field_map is not None
    kspace, penalty, costs = (
        kspace / kspace.norm().clamp_min(1e-30),
        Roughness(_WEIGHT * mean_diagonal(operator), order=1),
        [],
    )
    for sign in (1, -1):
        signed = operator.with_maps(field_map=sign * operator.field_map)
        image = reconstruct(signed, kspace, penalty=penalty, tolerance=1e-3, max_iterations=30).value
        costs.append(float(squared_magnitude(signed(image) - kspace).sum() + 2 * penalty(image, operator.grid)))
    return costs[0], costs[1]
