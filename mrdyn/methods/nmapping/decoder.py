"""nMapping: estimate parcel coefficients straight from k-space, without reconstructing an image."""

import math

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_choice, require_finite, require_positive, require_trailing
from mrdyn.methods.nmapping.connectivity import connectivity, unmixing
from mrdyn.methods.nmapping.nuisance import ORDERS, FrameFit, Nuisance, nuisance_model
from mrdyn.methods.nmapping.rows import Rows, choose_rows
from mrdyn.methods.nmapping.signal_covariance import signal_covariance
from mrdyn.physics.operator import FieldCorrectedNufft, rates_of
from mrdyn.physics.parcels import ParcelEncoder, coil_maps_of, encoding_matrix, inverse_overlap
from mrdyn.physics.precision import PhysicsModule, as_complex, complex_dtype, full_precision, squared_magnitude
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.solvers.implicit import without_derivative

_WORST_CONDITION = 1e4  # an encoding matrix with a larger condition number is refused
# With a contrast, this share of the variance is taken to fluctuate without it, as inflow and motion do.
_PLAIN_SHARE = 0.05
# The signal covariance K is computed to a relative tolerance that keeps its errors this many times below the noise
# variance, within the two limits that follow.
_NOISE_OVER_ERROR = 300
_TIGHTEST_TOLERANCE = 1e-7
_LOOSEST_TOLERANCE = 1e-3
_DIAGONAL_FLOOR = 30  # the least that is added to K's diagonal, in units of the tolerance times the mean diagonal


class ParcelDecoder(PhysicsModule):
    """A linear map from k-space to parcel coefficients, factored once and applied by one product.

    Without `variance` it is the paper's least squares, which takes each parcel for uniform. With it, voxels
    are taken to fluctuate independently with variance v, and the estimate of the parcel means with the least
    error is (F diag(v) P)ᴴ K⁻¹ y, where F encodes voxels, K = F diag(v) Fᴴ + σ² I and P averages over parcels.

    Least squares is differentiable with respect to y and all that the encoder holds, and minimum variance only
    with respect to y and `mean`. With a `field_order`, either is differentiable only with respect to y.

    Args:
        encoder: the encoding E from parcel coefficients to k-space.
        variance: v, `grid.shape`, over the whole head and not only the atlas.
        noise_std: σ, the root mean square of the complex noise in one sample.
        mean: the image about which voxels fluctuate, `grid.shape`. Without it, minimum-variance time
            courses have the right changes but an arbitrary offset.
        real: whether the coefficients are real.
        max_rows: size of K. Samples are thinned and coils compressed to fit; memory is 32 · max_rows² bytes.
        dtype: complex precision of the set-up and of the stored matrix.
        field_order: 0 to 3. Each frame's change of field is then fitted as solid harmonics up to this order, and
            its signal removed. It needs `mean`, of the whole head. Least squares then uses 2 · max_rows rows.
        motion: whether the fit of the field includes a small rigid motion.
        reference: k-space of one or more frames, `(..., coils, samples)`. The part of it that the fit cannot explain
            is taken for the error of `mean` and the maps, and is kept out of the fit of every frame.
        contrast: `(samples,)`, by which the fluctuations are multiplied in each sample. For changes of R2* it is the
            sample's time over an echo time. The coefficients then have the right changes, but an arbitrary offset.

    Attributes:
        condition_number: the ratio of the encoding matrix's largest singular value to its smallest.
        noise_amplification: `(parcels,)`, each parcel's noise relative to what it would be if it were alone.
    """

    matrix: Tensor
    offset: Tensor | None
    _resolution: Tensor | None
    _contrast: Tensor | None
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
        field_order: int | None = None,
        motion: bool = True,
        reference: Tensor | None = None,
        contrast: Tensor | None = None,
    ) -> None:
        super().__init__()
        require_positive(max_rows=max_rows)
        _check_choices(encoder, variance, noise_std, mean, field_order, reference)
        samples = len(encoder.operator.times)
        maps = coil_maps_of(encoder, dtype)
        if contrast is not None and (contrast.shape != (samples,) or contrast.is_complex()):
            raise InputError(f"contrast has shape {tuple(contrast.shape)}; give a real number for each sample.")
        self._hold("_contrast", None if contrast is None else contrast.to(maps.real))
        self.real = real
        self.kspace_shape = (len(maps), samples)
        mean = None if mean is None else mean.to(maps)
        with full_precision():
            # Plain least squares uses all of k-space. The others use fewer rows: some samples of some virtual coils.
            rows = None
            if variance is not None:
                variance = _checked_variance(variance, encoder)
                peak = float(variance.detach().max())
                relative_variance = (variance.detach() / peak).to(maps.real.dtype)
                rows = choose_rows(maps.detach(), relative_variance.sqrt(), samples, max_rows)
            elif field_order is not None and mean is not None:
                rows = choose_rows(maps.detach(), mean.detach().abs(), samples, 2 * max_rows)
            self._rows = rows
            if rows is not None:
                maps = torch.tensordot(rows.mixing, maps, 1)
            # One pass gives both E and, for minimum variance, the same matrix weighted by the variance.
            gains = maps if variance is None else torch.cat([maps, maps * relative_variance])
            kept_samples = slice(None) if rows is None else rows.samples
            columns = encoding_matrix(encoder, gains, kept_samples).to(torch.complex128)
            kept_contrast = None if self._contrast is None else self._contrast[kept_samples]
            columns = columns if kept_contrast is None else columns * kept_contrast[:, None]
            encoding = columns[: len(maps)].flatten(0, 1)
            gram = encoding.mH @ encoding
            gram = gram.real.to(gram.dtype) if real else gram
            self.condition_number = _condition_number(gram.detach(), encoder)
            self._hold("_resolution", None)
            if variance is None or rows is None:
                matrix = torch.linalg.solve(gram, encoding.mH)
            else:
                cross = columns[len(maps) :].flatten(0, 1)
                relative_noise = float(noise_std) ** 2 / peak
                matrix = _minimum_variance(
                    encoder, maps, rows.samples, cross, relative_variance, relative_noise, kept_contrast
                )
                self._resolution = (matrix @ encoding.detach()).real
                sources = (variance, noise_std) if isinstance(noise_std, Tensor) else (variance,)
                matrix = without_derivative("The minimum-variance decoder", matrix, encoding, *sources)
            self._hold("noise_amplification", (matrix.norm(dim=1) * encoding.norm(dim=0)).detach().to(dtype.to_real()))
            self._hold("matrix", (matrix if rows is None else rows.spread(matrix, samples)).to(dtype).contiguous())
            self._hold("offset", None)
            if mean is None or rows is None:
                return
            if field_order is None:
                mean_signal = rows.of(encoder.operator(mean))
            else:
                with torch.no_grad():
                    nuisance = nuisance_model(encoder.operator, mean, maps, rows.samples, encoding, field_order, motion)
                    if reference is not None:
                        require_trailing("reference", reference, self.kspace_shape, "coils, samples")
                        nuisance = nuisance.with_reference(rows.of(reference.to(mean)).reshape(-1, len(nuisance.still)))
                # The fit works on the kept rows, so it needs the compact matrix that acts on those alone.
                compact = without_derivative("A decoder with field_order", matrix.to(dtype), mean)
                for name, values in (rows._asdict() | nuisance._asdict() | {"compact": compact}).items():
                    self._hold(f"_fit_{name}", values)
                mean_signal = nuisance.still
            if variance is not None:
                # The offset makes the signal of the mean image decode to that image's parcel means.
                self.offset = (encoder.project(mean.to(matrix)) - matrix @ mean_signal.to(matrix)).to(dtype)

    @public
    @full_precision()
    def forward(self, kspace: Tensor) -> Tensor:
        """Decode k-space, `(..., coils, samples)`, to coefficients, `(..., parcels)`."""
        if hasattr(self, "_fit_compact"):
            return self.decode(kspace)[0]
        require_trailing("k-space", kspace, self.kspace_shape, "coils, samples")
        return self._coefficients(as_complex(kspace).flatten(-2), self.matrix)

    @public
    @full_precision()
    def decode(self, kspace: Tensor) -> tuple[Tensor, FrameFit]:
        """Decode as `forward` does, and also return each frame's field, pose and misfit. It needs a `field_order`."""
        if not hasattr(self, "_fit_compact"):
            raise InputError("This decoder fits no field; give it mean and field_order, or call it directly.")
        require_trailing("k-space", kspace, self.kspace_shape, "coils, samples")
        held = {name: getattr(self, f"_fit_{name}") for name in (*Rows._fields, *Nuisance._fields, "compact")}
        leading = kspace.shape[:-2]
        rows = Rows(held["mixing"], held["samples"]).of(kspace.to(held["compact"]).reshape(-1, *self.kspace_shape))
        require_finite("k-space", rows)
        nuisance = Nuisance(*(held[name] for name in Nuisance._fields))
        cleaned, fit = nuisance.removed(rows)
        courses = self._coefficients(cleaned, held["compact"])
        courses, *parts = (part.to(kspace.device).reshape((*leading, *part.shape[1:])) for part in (courses, *fit))
        return courses, FrameFit(*parts)

    @public
    def connectivity(self, courses: Tensor) -> Tensor:
        """Return the correlation between parcels, `(parcels, parcels)`, of decoded time courses `(frames, parcels)`.

        Minimum variance buys its low noise by mixing neighbours, which then seem connected. So its mixing is
        undone before Pearson's correlation is taken. Least squares mixes nothing.
        """
        require_trailing("courses", courses, self.noise_amplification.shape, "parcels")
        return connectivity(courses.real, None if self._resolution is None else unmixing(self._resolution))

    def _coefficients(self, rows: Tensor, matrix: Tensor) -> Tensor:
        coefficients = rows @ matrix.to(rows).T
        if self.offset is not None:
            coefficients = coefficients + self.offset.to(rows)
        # A NaN anywhere in a frame reaches all its coefficients, which are far fewer to check.
        require_finite("The decoded k-space", coefficients)
        return coefficients.real if self.real else coefficients


def stored(decoder: ParcelDecoder) -> dict[str, Tensor]:
    """Return the tensors from which `restored` rebuilds the decoder."""
    state = {name: getattr(decoder, name) for name in decoder._held if getattr(decoder, name) is not None}
    if "_fit_compact" in state:
        state.pop("matrix", None)  # a decoder that fits the field uses only the compact matrix
    like = decoder.noise_amplification
    return state | {
        "condition": like.new_tensor(decoder.condition_number),
        "shape": like.new_tensor(decoder.kspace_shape),
    }


def static_misfit(decoder: ParcelDecoder) -> float:
    """Return the share of the reference frames' weighted signal that the mean image and the maps do not explain."""
    weights, still, offset = (getattr(decoder, f"_fit_{name}") for name in ("weights", "still", "offset"))
    return float((squared_magnitude(offset) @ weights / (squared_magnitude(still + offset) @ weights)).sqrt())


def restored(state: dict[str, Tensor]) -> ParcelDecoder:
    """Rebuild a decoder of real coefficients from the tensors of `stored`, without repeating its set-up."""
    decoder = ParcelDecoder.__new__(ParcelDecoder)
    PhysicsModule.__init__(decoder)
    vars(decoder).update({"offset": None, "_resolution": None, "real": True} | state)
    coils, samples = state["shape"].long().tolist()
    decoder.kspace_shape = (coils, samples)
    decoder.condition_number = float(state["condition"])
    return decoder


def _check_choices(
    encoder: ParcelEncoder,
    variance: Tensor | None,
    noise_std: float,
    mean: Tensor | None,
    field_order: int | None,
    reference: Tensor | None,
) -> None:
    """Refuse arguments of `ParcelDecoder` that do not go together."""
    if not noise_std >= 0 or (variance is None and (noise_std or (mean is not None and field_order is None))):
        raise InputError("noise_std (from 0 up) and mean belong to the minimum-variance estimate; give variance too.")
    if mean is not None:
        require_trailing("mean", mean, encoder.grid.shape, "the grid")
        require_finite("mean", mean)
    if field_order is None:
        if reference is not None:
            raise InputError("reference serves the fit of the field; give field_order too.")
        return
    require_choice("field_order", field_order, ORDERS)
    if mean is None or mean.ndim != 3 or encoder.grid.ndim != 3 or not mean.any():
        raise InputError("field_order needs a 3D grid and the mean image of the whole head on it; give it as mean.")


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
    """Return the condition number of E from `gram`, which is EᴴE. Refuse parcels that cannot be separated."""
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


def _checked_variance(variance: Tensor, encoder: ParcelEncoder) -> Tensor:
    require_trailing("variance", variance, encoder.grid.shape, "the grid")
    require_finite("variance", variance)
    if variance.ndim != encoder.grid.ndim or variance.is_complex() or (variance < 0).any() or not variance.any():
        raise InputError("variance must be one real map, from 0 up and not all 0; take it over a calibration series.")
    return variance.to(encoder.parcels.device)


@torch.no_grad()
def _minimum_variance(
    encoder: ParcelEncoder,
    maps: Tensor,
    samples: Tensor,
    cross: Tensor,
    variance: Tensor,
    noise_variance: float,
    contrast: Tensor | None,
) -> Tensor:
    """Compute the minimum-variance decoding matrix, `(parcels, rows)`.

    `cross` is F diag(v) W, `(rows, parcels)`, where W turns coefficients into an image. `maps` are those of the
    virtual coils, and `samples` are the indices of the kept samples.
    """
    operator = encoder.operator
    device = variance.device
    trajectory = Trajectory(operator.k.to(device)[samples], operator.times.to(device)[samples])
    thinned = FieldCorrectedNufft(
        encoder.grid, trajectory, field_map=operator.field_map, r2star=operator.r2star, coil_maps=maps
    )
    # K's errors only have to stay well below the noise that is added to it.
    decay = torch.exp(-2 * rates_of(operator, device).real * trajectory.times.min())
    signal = float((variance * decay * squared_magnitude(maps).mean(0)).mean())
    tolerance = min(max(noise_variance / signal / _NOISE_OVER_ERROR, _TIGHTEST_TOLERANCE), _LOOSEST_TOLERANCE)
    # K takes millions of points, each used once, for which finufft on the host beats tables on any device.
    covariance = signal_covariance(thinned.cpu(), variance.cpu(), tolerance).to(device)
    if contrast is not None:
        by_row = contrast.repeat(len(maps))
        covariance *= torch.outer(by_row, by_row) + _PLAIN_SHARE
    # The floor covers the error of K's entries, so that K stays positive definite even without noise.
    floor = _DIAGONAL_FLOOR * tolerance * float(covariance.diagonal().real.mean())
    covariance.diagonal().add_(max(noise_variance, floor))
    factor = torch.linalg.cholesky(covariance)
    del covariance
    return torch.cholesky_solve((cross @ inverse_overlap(encoder, cross)).to(factor.dtype), factor).mH.to(cross.dtype)
