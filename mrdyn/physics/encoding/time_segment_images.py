"""Transform k-space once for several solves under similar field maps.

The time-segment images u_l = Σ_c conj(s_c) Fᴴ(conj(b_l) y_c) do not depend on the field map, as long as their time
segmentation covers its range. Aᴴy is then Σ_l conj(exp(-τ_l z)) u_l, which needs no NUFFT and no coil.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.physics.data_term import DataTerm
from mrdyn.physics.encoding.arithmetic import SpatialFactors
from mrdyn.physics.encoding.data_term import EncodingDataTerm
from mrdyn.physics.encoding.virtual_coils import with_virtual_coils
from mrdyn.physics.normal.dense import unpack
from mrdyn.physics.operator import FieldCorrectedNufft, model_of
from mrdyn.physics.precision import full_precision
from mrdyn.physics.transforms import is_differentiated

_MARGIN = 0.4  # cycles over the readout, on each side of the map's range; it costs about one time segment


@dataclass(frozen=True)
class TimeSegmentImages:
    """The k-space of some frames, transformed as far as it can be without their field maps. Decay is not modelled.

    Attributes:
        images: `(frames, segments, voxels in the mask)`.
        nodes: the time of each segment, `(segments,)` in s.
        bounds: the lowest and the highest field for which they hold, `(2,)` in Hz.
        coil_maps: of the virtual coils that were used, `(coils, *grid.shape)`.
    """

    images: Tensor
    nodes: Tensor
    bounds: Tensor
    coil_maps: Tensor


@full_precision()
def time_segment_images(operator: FieldCorrectedNufft, kspace: Tensor) -> TimeSegmentImages | None:
    """Transform `kspace`, `(frames, coils, samples)`, for field maps near the single one of `operator`.

    Returns None if a derivative is wanted, since that needs the k-space itself.
    """
    model = model_of(operator, kspace)
    if is_differentiated(kspace, *model.tensors):
        return None
    model, kspace = with_virtual_coils(model, kspace)
    (encoding,) = model.plan.encodings
    margin = math.tau * _MARGIN / max(encoding.sampler.duration, 1e-3)
    low, high = encoding.rectangle.angular_low - margin, encoding.rectangle.angular_high + margin
    segmentation = encoding.sampler.segmentation(encoding.rectangle._replace(angular_low=low, angular_high=high))
    images = encoding.time_segment_images(kspace[None], segmentation)[0]
    bounds = model.times.new_tensor([low, high]) / math.tau
    return TimeSegmentImages(images, segmentation.nodes, bounds, model.coil_maps)


def data_term_from(
    operator: FieldCorrectedNufft, segments: TimeSegmentImages, offsets: Tensor | None = None
) -> DataTerm | None:
    """The data term under the field maps of `operator`; None if they leave the bounds or need a derivative.

    With `offsets`, `(..., frames)` in Hz, it is that of the k-space as it would be with the field that much higher.
    """
    model = model_of(operator, segments.images)
    if is_differentiated(*model.tensors):
        return None
    model = model.with_maps(coil_maps=segments.coil_maps)
    (encoding,) = model.plan.encodings
    fields = encoding.voxel_rates.imag / math.tau
    low, high = segments.bounds
    offsets = fields.new_zeros(len(segments.images)) if offsets is None else offsets
    if ((fields.amin(1) - offsets < low) | (fields.amax(1) - offsets > high)).any():
        return None
    factors = SpatialFactors(segments.nodes, encoding.voxel_rates.conj(), encoding)[:, :]
    turns = torch.exp(-2j * math.pi * offsets[..., None, None] * segments.nodes).to(factors.dtype)
    packed = turns @ (segments.images * factors)
    back_projection = unpack(encoding, packed.flatten(0, -3))[:, 0].unflatten(0, offsets.shape)
    return EncodingDataTerm(model, operator.coil_maps, back_projection.new_empty(0), back_projection=back_projection)
