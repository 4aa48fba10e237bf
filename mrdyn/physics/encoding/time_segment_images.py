"""Transform k-space once for several solves under similar field maps.

The coil-combined term images u_l = Σ_c conj(s_c) Fᴴ(conj(b_l) y_c) do not depend on the map, as long as their time
segmentation covers it. Aᴴy is then Σ_l conj(exp(-τ_l z)) u_l, with no NUFFT and no coil.
"""

import math
from typing import NamedTuple

from torch import Tensor

from mrdyn.physics.encoding.arithmetic import SpatialFactors
from mrdyn.physics.encoding.virtual_coils import with_virtual_coils
from mrdyn.physics.normal.dense import unpack
from mrdyn.physics.operator import FieldCorrectedNufft, model_of
from mrdyn.physics.precision import full_precision
from mrdyn.physics.transforms import is_differentiated
from mrdyn.solvers.least_squares import LeastSquares

_MARGIN = 0.4  # cycles over the readout, on each side of the map's range; it costs about one term


class Projection(NamedTuple):
    """Frames' term `images`, `(frames, terms, voxels)`, at `nodes` in s and in virtual `coil_maps`.

    They hold for fields between the two `bounds`, in Hz, without decay.
    """

    images: Tensor
    nodes: Tensor
    bounds: Tensor
    coil_maps: Tensor


@full_precision()
def project(operator: FieldCorrectedNufft, kspace: Tensor) -> Projection | None:
    """Of `(frames, coils, samples)`, on one trajectory, for maps near the operator's one; None if differentiated."""
    model = model_of(operator, kspace)
    if is_differentiated(kspace, *model[1:]):
        return None
    model, kspace = with_virtual_coils(model, kspace)
    (encoding,) = model.plan.encodings
    sampler, (*_, low, high) = encoding.sampler, encoding.rectangle
    margin = math.tau * _MARGIN / max(sampler.duration, 1e-3)
    rectangle = encoding.rectangle._replace(angular_low=low - margin, angular_high=high + margin)
    segmentation = sampler.segmentation(rectangle)
    images, bounds = encoding.term_images(kspace[None], segmentation)[0], model.times.new_tensor(rectangle[2:])
    return Projection(images, segmentation.nodes, bounds / math.tau, model.coil_maps)


def data_term(operator: FieldCorrectedNufft, projection: Projection) -> LeastSquares | None:
    """Under the field maps of `operator`; None if they leave the bounds, or a derivative needs the k-space."""
    model = model_of(operator, projection.images)
    if is_differentiated(*model[1:]):
        return None
    model = model.with_maps(coil_maps=projection.coil_maps)
    (encoding,) = model.plan.encodings
    fields, (low, high) = encoding.voxel_rates.imag / math.tau, projection.bounds
    if ((fields < low) | (fields > high)).any():
        return None
    factors = SpatialFactors(projection.nodes, encoding.voxel_rates.conj(), encoding.sampler)[:, :]
    combined = (projection.images * factors).sum(1, keepdim=True)
    return LeastSquares.of_back_projection(operator, model, unpack(encoding, combined)[:, 0])
