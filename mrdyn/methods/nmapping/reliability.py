"""Predict how well each parcel will be decoded, by sending known fluctuations through the model and the decoder.

The fluctuations are those of the calibration series. Without one they are drawn at random.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.methods.nmapping.decoder import ParcelDecoder
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.parcels import ParcelEncoder, coil_maps_of
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.sampling.trajectory import Trajectory

_MOST_PROBES = 32  # images that are sent through; each costs one forward transform
_TOLERANCE = 3e-3  # of that transform
# Random fluctuations have the size and the extent of resting-state BOLD at 3 T.
_USUAL_FLUCTUATION = 0.005  # of the mean image
_USUAL_WIDTH = 0.006  # m


class Response(NamedTuple):
    """How a decoder passes each parcel's fluctuation. Unless stated, the tensors are `(parcels,)`.

    Attributes:
        variance: of the true parcel mean.
        gain: from that to the decoded value.
        leaks: `(probes, parcels)`, what the decoded value holds of other voxels' fluctuations. Echoes share much of it.
        noise: the variance that the noise adds.
    """

    variance: Tensor
    gain: Tensor
    leaks: Tensor
    noise: Tensor

    @property
    def reliability(self) -> Tensor:
        """The correlation between the decoded value and the parcel mean."""
        signal = self.gain.clamp_min(0).square() * self.variance
        return (signal / (signal + self.leaks.square().mean(0) + self.noise).clamp_min(1e-300)).sqrt()


@torch.no_grad()
@full_precision()
def predicted_response(
    decoder: ParcelDecoder, encoder: ParcelEncoder, mean: Tensor, series: Tensor | None, noise_std: float
) -> Response:
    """The response to the fluctuations of a `series`, `(frames, *grid.shape)`, or else to usual ones about `mean`."""
    probes = _usual_fluctuations(encoder, mean) if series is None else _fluctuations(series)
    rows, operator, matrix = decoder._rows, encoder.operator, decoder.matrix.detach()
    maps, matrix = coil_maps_of(encoder, matrix.dtype), matrix.unflatten(1, decoder.kspace_shape)
    noise = noise_std**2 / 2 * squared_magnitude(matrix).sum((1, 2)).double()  # the real part has half
    samples = torch.arange(matrix.shape[2], device=matrix.device)
    if rows is not None:
        maps, samples = torch.tensordot(rows.mixing, maps, 1), rows.samples
        matrix = rows.mixing.conj().to(matrix) @ matrix[..., samples]
    thinned = FieldCorrectedNufft(
        encoder.grid,
        Trajectory(operator.k.to(samples.device)[samples], operator.times.to(samples.device)[samples]),
        field_map=operator.field_map,
        r2star=operator.r2star,
        coil_maps=maps,
        mask=(probes != 0).any(0),
        tolerance=_TOLERANCE,
    )
    kspace, truth = thinned(probes.to(maps)), encoder.project(probes.real.double())
    variance = truth.square().mean(0).clamp_min(1e-300)
    with_contrast = kspace if decoder._contrast is None else kspace * decoder._contrast[samples]
    decoded = (with_contrast.flatten(1) @ matrix.flatten(1).T).real.double()
    gain = (decoded * truth).mean(0) / variance
    return Response(variance, gain, decoded - gain * truth, noise)


def _fluctuations(series: Tensor) -> Tensor:
    chosen = torch.linspace(0, len(series) - 1, min(len(series), _MOST_PROBES), device=series.device).round().long()
    return series[chosen] - series.mean(0)


def _usual_fluctuations(encoder: ParcelEncoder, mean: Tensor) -> Tensor:
    grid, generator = encoder.grid, torch.Generator().manual_seed(0)
    white = torch.randn((_MOST_PROBES, *grid.shape), generator=generator, device="cpu").to(mean.device)
    smooth = blur(white, _USUAL_WIDTH / min(grid.voxel_size), grid.ndim)
    return mean.abs() * smooth * (_USUAL_FLUCTUATION / smooth.std())
