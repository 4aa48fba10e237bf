"""nMapping: parcel coefficients straight from k-space."""

import math

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.checks import InputError, public, require_finite, require_positive, require_trailing
from mrdyn.methods.signal_covariance import TOLERANCE, signal_covariance
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.parcels import ParcelEncoder, encoding_matrix, inverse_overlap
from mrdyn.physics.precision import PhysicsModule, as_complex, complex_dtype, full_precision
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.solvers.implicit import without_derivative

_WORST_CONDITION = 1e4
_FEWEST_SAMPLES = 1000  # kept for each virtual coil; with fewer, a typical readout is undersampled along its length


class ParcelDecoder(PhysicsModule):
    """A linear map from k-space to parcel coefficients, factored once and applied by one product.

    Without `variance` it is the paper's least squares, which takes each parcel for uniform. With it, voxels
    are taken to fluctuate independently with variance v, and the estimate of the parcel means with the least
    error is (F diag(v) P)ᴴ K⁻¹ y, where K = F diag(v) Fᴴ + σ² I and P averages over parcels.

    Least squares is differentiable by all that the encoder holds; minimum variance only by y and `mean`.

    Args:
        encoder: E.
        variance: v, `grid.shape`, over the whole head and not only the atlas.
        noise_std: σ, the root mean square of the complex noise in one sample.
        mean: the image about which voxels fluctuate, `grid.shape`. Without it, minimum-variance time
            courses have the right changes but an arbitrary offset.
        real: whether the coefficients are real.
        max_rows: size of K. Samples are thinned and coils compressed to fit; memory is 32 · max_rows² bytes.
        dtype: complex precision of the set-up and of the stored matrix.

    Attributes:
        condition_number: of the encoding matrix.
        noise_amplification: `(parcels,)`, each parcel's noise relative to what it would be if it were alone.
    """

    matrix: Tensor
    offset: Tensor | None
    noise_amplification: Tensor

    @public
    def __init__(
        self,
        encoder: ParcelEncoder,
        *,
        variance: Tensor | None = None,
        noise_std: float = 0.0,
        mean: Tensor | None = None,
        real: bool = False,
        max_rows: int = 4096,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        super().__init__()
        require_positive(max_rows=max_rows)
        if not noise_std >= 0 or (variance is None and (noise_std or mean is not None)):
            raise InputError(
                "noise_std (from 0 up) and mean belong to the minimum-variance estimate; give variance too."
            )
        self.real, self.kspace_shape = real, (encoder.operator.coils, len(encoder.operator.times))
        with full_precision():
            encoding = encoder.matrix(dtype=dtype).to(torch.complex128)
            gram = encoding.mH @ encoding
            gram = gram.real.to(gram.dtype) if real else gram
            self.condition_number = _condition_number(gram.detach(), encoder)
            if variance is None:
                matrix = torch.linalg.solve(gram, encoding.mH)
            else:
                with torch.no_grad():
                    matrix = _minimum_variance(encoder, variance.to(encoding.device), float(noise_std), max_rows, dtype)
                sources = (variance, noise_std) if isinstance(noise_std, Tensor) else (variance,)
                matrix = without_derivative("The minimum-variance decoder", matrix, encoding, *sources)
            self._hold(
                "noise_amplification",
                (matrix.norm(dim=1) * encoding.norm(dim=0)).detach().to(dtype.to_real()),
            )
            self._hold("matrix", matrix.to(dtype).contiguous())
            self._hold("offset", None)
            if mean is not None:
                mean = mean.to(matrix)
                self.offset = (encoder.project(mean) - matrix @ encoder.operator(mean).flatten()).to(dtype)

    @public
    @full_precision()
    def forward(self, kspace: Tensor) -> Tensor:
        """`(..., coils, samples)` to `(..., parcels)`."""
        require_trailing("k-space", kspace, self.kspace_shape, "coils, samples")
        kspace = as_complex(kspace)
        coefficients = kspace.flatten(-2) @ self.matrix.to(kspace).T
        if self.offset is not None:
            coefficients = coefficients + self.offset.to(kspace)
        # A NaN anywhere in a frame reaches all its coefficients, which are far fewer to check.
        require_finite("The decoded k-space", coefficients)
        return coefficients.real if self.real else coefficients


@public
def map_parcels(
    encoder: ParcelEncoder,
    kspace: Tensor,
    *,
    variance: Tensor | None = None,
    noise_std: float = 0.0,
    mean: Tensor | None = None,
    real: bool = False,
) -> Tensor:
    """Decode `(..., coils, samples)` to `(..., parcels)`; see `ParcelDecoder`, which keeps the factorisation."""
    decoder = ParcelDecoder(
        encoder, variance=variance, noise_std=noise_std, mean=mean, real=real, dtype=complex_dtype(kspace)
    )
    return decoder(kspace)


def _condition_number(gram: Tensor, encoder: ParcelEncoder) -> float:
    silent = encoder.parcels[gram.diagonal().real == 0].tolist()
    if silent:
        raise InputError(
            f"Parcels {silent[:10]} have no signal under the weighting and coil maps; remove their labels."
        )
    lowest, highest = torch.linalg.eigvalsh(gram)[[0, -1]].tolist()
    if lowest * _WORST_CONDITION**2 < highest:
        raise InputError(
            f"This readout cannot separate {len(gram)} parcels: the condition number is above {_WORST_CONDITION:g}; "
            "use fewer or larger parcels, more coils, or a readout that reaches further."
        )
    return math.sqrt(highest / lowest)


def _minimum_variance(
    encoder: ParcelEncoder, variance: Tensor, noise_std: float, max_rows: int, dtype: torch.dtype
) -> Tensor:
    """The decoding matrix, `(parcels, coils * samples)`; columns of samples that are not used are zero."""
    operator, grid = encoder.operator, encoder.grid
    require_trailing("variance", variance, grid.shape, "the grid")
    require_finite("variance", variance)
    if variance.ndim != grid.ndim or variance.is_complex() or (variance < 0).any() or not variance.any():
        raise InputError("variance must be one real map, from 0 up and not all 0; take it over a calibration series.")
    peak = float(variance.max())
    variance, samples = variance.double() / peak, len(operator.times)
    maps = variance.new_ones((1, *grid.shape)) if operator.coil_maps is None else operator.coil_maps
    maps = maps.to(variance.device, torch.complex128)
    coils = max(1, min(operator.coils, max_rows // min(samples, _FEWEST_SAMPLES)))
    mixing = principal_coils((maps * variance.sqrt()).flatten(1), coils)
    kept = torch.linspace(0, samples - 1, min(samples, max_rows // coils), device=variance.device).round().long()
    thinned = FieldCorrectedNufft(
        grid,
        Trajectory(operator.k.to(kept.device)[kept], operator.times.to(kept.device)[kept]),
        field_map=operator.field_map,
        r2star=operator.r2star,
        coil_maps=torch.tensordot(mixing, maps, 1),
    )
    cross = encoding_matrix(encoder, variance, dtype).unflatten(0, (operator.coils, samples))[:, kept]
    cross = torch.tensordot(mixing, cross.to(mixing), 1).flatten(0, 1) @ inverse_overlap(encoder, mixing)

    # K takes millions of points, each used once, for which finufft on the host beats tables on any device.
    covariance = signal_covariance(thinned.cpu(), variance.cpu()).to(variance.device)
    # The floor stands for the error of K's entries, so that a noise-free K stays positive.
    floor = 30 * TOLERANCE * covariance.diagonal().real.mean()
    covariance.diagonal().add_(noise_std**2 / peak + floor)
    factor = torch.linalg.cholesky(covariance)
    del covariance
    weights = torch.cholesky_solve(cross, factor).mH.unflatten(1, (coils, -1))
    matrix = weights.new_zeros((len(weights), operator.coils, samples))
    matrix[:, :, kept] = torch.einsum("pvm,vc->pcm", weights, mixing)
    return matrix.flatten(1)


def connectivity(courses: Tensor) -> Tensor:
    """Pearson's correlation between all columns of `(frames, parcels)`; NaN for a single frame."""
    centred = courses.double() - courses.double().mean(0)
    unit = centred / centred.norm(dim=0)
    return unit.T @ unit
