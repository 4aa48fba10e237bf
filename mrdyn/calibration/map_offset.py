"""The uniform frequency that a given field map lacks, as after a re-tuning between the map and the scan.

Under the right map, an image without the map's own phase is left with that of the coils, which is smooth. A wrong
frequency blurs a spiral image, and the blur is imaginary (Noll et al., MRM 25, 1992). It shifts an EPI image, whose
phase then no longer cancels that of the map.
"""

import math

import torch
from torch import Tensor

from mrdyn.calibration.frequency import off_resonance
from mrdyn.calibration.sign import trial_images, with_few_coils
from mrdyn.maps.smoothing import blur
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import squared_magnitude

_LARGEST_OFFSET = 280.0  # Hz; the search reaches well beyond a re-tuning of 200 Hz, to see both sides of its trough
_STEP = 0.25  # cycles over the readout, between the frequencies that are tried
_COIL_PHASE_WIDTH = 2.0  # voxels
_CLEARLY_SMOOTHER = 0.8  # the ratio of two roughnesses at which they tell two frequencies apart
_LEAST_OFFSET = 8.0  # Hz; breathing, motion and eddy currents account for less


@torch.no_grad()
def map_offset(operator: FieldCorrectedNufft, kspace: Tensor, echo_time: float) -> float:
    """What to add to the map of `operator`, in Hz; 0 unless the data clearly ask for more than a few Hz.

    The arguments are those of `kspace_evidence`.
    """
    operator, kspace = with_few_coils(operator, kspace)
    step = _STEP / float(operator.times.max() - operator.times.min())

    def roughness(offsets: Tensor) -> Tensor:
        demodulated = kspace * off_resonance(-offsets.to(operator.times), operator.times)[:, None].to(kspace)
        assert operator.field_map is not None
        images = trial_images(operator, demodulated) * torch.exp(2j * math.pi * echo_time * operator.field_map)
        rough_part = (images * blur(images, _COIL_PHASE_WIDTH, operator.grid.ndim).sgn().conj()).imag
        return (rough_part.square().flatten(1).sum(1) / squared_magnitude(images).flatten(1).sum(1)).cpu()

    neighbours = step * torch.tensor([-1.0, 0.0, 1.0], device="cpu")
    below, as_given, above = roughness(neighbours)
    if not as_given > _CLEARLY_SMOOTHER * torch.minimum(below, above):
        return 0.0
    count = math.ceil(_LARGEST_OFFSET / step / 2)
    coarse = 2 * step * torch.arange(-count, count + 1, device="cpu")
    found = roughness(coarse)
    # On EPI, a map without structure leaves no trough.
    if not found.min() < _CLEARLY_SMOOTHER * found[[0, -1]].min():
        return 0.0
    fine = coarse[found.argmin()] + step / 2 * torch.arange(-3, 4, device="cpu")
    found = roughness(fine)
    best = int(found[1:-1].argmin()) + 1
    below, least, above = found[best - 1 : best + 2].tolist()
    between = max(-1.0, min(1.0, (below - above) / max(2 * (below + above - 2 * least), 1e-12)))
    offset = float(fine[best]) + between * step / 2
    return offset if least < _CLEARLY_SMOOTHER * as_given and abs(offset) > _LEAST_OFFSET else 0.0
