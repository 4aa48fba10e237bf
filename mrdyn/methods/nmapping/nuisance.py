"""Fit each frame's change of field and pose to its k-space, and take their signal out.

A field φ = Σ_j c_j h_j of solid harmonics multiplies the mean image by exp(-i 2 pi t φ). That factor is smooth, so
it is a sum of polynomials p_a, and the signal a sum of the moments A(mean · p_a), which are computed once. A frame
then needs no transform. The uniform field and the translation are phases on the samples, and come out exactly;
the rotation, and the head's movement against the coils, are taken to first order.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.direct_sum import DirectSum
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import full_precision, squared_magnitude

ORDERS = (0, 1, 2, 3)  # the orders of solid harmonics up to which a field can be fitted
RADIUS = 0.1  # m; the unit of x, y and z in the harmonics
_HARMONICS = {
    "0": lambda x, y, z: torch.ones_like(x),
    "x": lambda x, y, z: x,
    "y": lambda x, y, z: y,
    "z": lambda x, y, z: z,
    "xy": lambda x, y, z: x * y,
    "yz": lambda x, y, z: y * z,
    "xz": lambda x, y, z: x * z,
    "x2_y2": lambda x, y, z: x * x - y * y,
    "z2": lambda x, y, z: z * z - (x * x + y * y) / 2,
    "xyz": lambda x, y, z: x * y * z,
    "z_x2_y2": lambda x, y, z: z * (x * x - y * y),
    "y3": lambda x, y, z: y * (3 * x * x - y * y),
    "x3": lambda x, y, z: x * (x * x - 3 * y * y),
    "yz2": lambda x, y, z: y * (z * z - (x * x + y * y) / 4),
    "xz2": lambda x, y, z: x * (z * z - (x * x + y * y) / 4),
    "z3": lambda x, y, z: z * (z * z - 1.5 * (x * x + y * y)),
}
_POLYNOMIAL_DEGREE = 6  # total degree of the Chebyshev polynomials in which the field's phase factor is expanded
_FIT_POINTS = 1000  # points in the head at which the polynomials are fitted to that factor
_TIME_NODES = 5  # times in the readout at which the factor is expanded; it is interpolated between them
_GAUSS_NEWTON_STEPS = 4  # for each frame
_DAMPING = 1e-4  # of a Gauss-Newton step, as a share of the squared norm of each unknown's derivative
_FRAME_SEARCH = 20  # Hz; a frame's uniform field is searched this far either way from that of the reference frames
_REFERENCE_SEARCH = 200  # Hz; the uniform field of the reference frames is searched this far either way from 0
_FRAMES_AT_ONCE = 8  # frames that are fitted together, which bounds the memory
_VARIANCE_FLOOR = 3  # added to each sample's signal power to model its variance, in units of the median power


def harmonic_names(order: int) -> list[str]:
    """Return the names of the solid harmonics up to `order`, in the order of the coefficients in `FrameFit.field`."""
    return list(_HARMONICS)[: (order + 1) ** 2]


class FrameFit(NamedTuple):
    """The field and the pose that were fitted to each frame, relative to the mean image.

    Attributes:
        field: `(..., (order + 1)²)` in Hz: the coefficients of the solid harmonics, with positions in units of
            0.1 m along the grid's axes from its centre.
        pose: `(..., 6)`: a translation in m and a rotation vector in radians, about the same axes and centre.
        misfit: `(...)`: the norm of the weighted signal that neither the fit nor the parcels explain, relative to
            that of the mean image.
    """

    field: Tensor
    pose: Tensor
    misfit: Tensor


class Nuisance(NamedTuple):
    """The precomputed tensors of the fit. Its rows are the kept samples of each virtual coil in turn.

    The unknowns of a frame are, in this order: the coefficients of the harmonics, three translations, three
    rotations, and a relative change of gain.

    Attributes:
        moments: `(rows, polynomials)`: the signal of the mean image times each polynomial.
        analysis: `(points, polynomials)`: turns values at the fit points into coefficients of the polynomials.
        harmonics: `(functions, points)`: the harmonics at the fit points, always including those of first order.
        nodes: the times, in s, at which the field's phase factor is expanded.
        blend: `(rows, nodes)`: the weights that interpolate from the nodes to each row's time.
        readout: `(rows, 4)`: k in cycles/m and t in s.
        shading: `(rows, 6)`: the signal's derivative by the pose, as the head moves through the coil maps.
        weights: `(rows,)`: the inverse of each row's variance, up to a common factor.
        parcels: `(2 * rows, count)`: a real, orthonormal basis of the parcels' weighted signals.
        still: `(rows,)`: the signal of the mean image.
        offset: `(rows,)`: the signal that the reference frames have beyond the model.
        is_free: `(unknowns,)`: which unknowns are fitted.
        trials: the uniform fields that are tried, in Hz.
        matches: `(rows, trials)`: the matched filters that score a frame against each of those fields.
        opening: the first Gauss-Newton step as a matrix, which is the same for every frame.
    """

    moments: Tensor
    analysis: Tensor
    harmonics: Tensor
    nodes: Tensor
    blend: Tensor
    readout: Tensor
    shading: Tensor
    weights: Tensor
    parcels: Tensor
    still: Tensor
    offset: Tensor
    is_free: Tensor
    trials: Tensor
    matches: Tensor
    opening: Tensor

    @full_precision()
    def removed(self, rows: Tensor) -> tuple[Tensor, FrameFit]:
        """Return `rows`, `(frames, rows)`, as the head at rest would have given them, and the fit of each frame."""
        results = [self._fit(part) for part in rows.split(_FRAMES_AT_ONCE)]
        cleaned, estimate, misfit = map(torch.cat, zip(*results))
        count = len(self.harmonics)
        field = estimate[:, :count][:, self.is_free[:count]]
        pose = estimate[:, count:-1]
        return cleaned, FrameFit(field, pose, misfit)

    def with_reference(self, rows: Tensor) -> "Nuisance":
        """Return a copy that is calibrated on reference frames, `(frames, rows)`.

        The search for the uniform field is centred on theirs, and the part of their mean that the model does not
        explain is taken as static signal.
        """
        wide = _trial_fields(_REFERENCE_SEARCH, self.weights)
        centre = wide[(rows @ self._matches(wide)).real.argmax(1)].median()
        centred = self._replace(trials=self.trials + centre)._with_first_step()
        return centred._replace(offset=centred.removed(rows)[0].mean(0) - self.still)._with_first_step()

    def _matches(self, trials: Tensor) -> Tensor:
        """Return the matched filter of the static signal for each uniform field in `trials`, `(rows, trials)`."""
        return ((self.still + self.offset).conj() * self.weights)[:, None] * _phasor(self.readout[:, 3:] * trials)

    def _fit(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit `(frames, rows)`, and return the corrected rows, the unknowns `(frames, unknowns)` and the misfit."""
        count = len(self.harmonics)
        static = self.still + self.offset
        # A uniform field of a few Hz is beyond Gauss-Newton's reach, so it is searched for.
        best = self.trials[(rows.detach() @ self.matches).real.argmax(1), None]
        is_uniform_field = torch.arange(len(self.is_free), device=rows.device) == 0
        estimate = best * is_uniform_field
        signal = static
        solver = self.opening
        for step in range(_GAUSS_NEWTON_STEPS + 1):
            # The translation and the uniform field are phases on the samples, so they are taken out of the data.
            translation_and_field = torch.cat([estimate[:, count : count + 3], estimate[:, :1]], 1)
            demodulated = rows * _phasor(translation_and_field @ self.readout.T)
            if step:
                # Later steps are small, and keep the Jacobian of the second.
                signal, columns = self._model(estimate, with_columns=step == 1)
                solver = solver if columns is None else self._solver(columns)
            gain = 1 + estimate[:, -1:]
            residual = torch.view_as_real((demodulated - signal * gain) * self.weights.sqrt()).flatten(1)
            if step < _GAUSS_NEWTON_STEPS:
                update = (solver @ residual[..., None])[..., 0]
                estimate = estimate + torch.zeros_like(estimate).masked_scatter(self.is_free, update)
        # The gain is the global signal, which belongs to the brain: it is fitted only so that it biases nothing.
        misfit = (residual - residual @ self.parcels @ self.parcels.T).norm(dim=1)
        return demodulated - (signal - static), estimate, misfit / (squared_magnitude(static) @ self.weights).sqrt()

    def _solver(self, columns: Tensor) -> Tensor:
        """Return the matrix from a weighted residual to a Gauss-Newton step, `(frames, free unknowns, 2 * rows)`.

        The parcels' signals are projected out of the derivatives (`columns`), so brain activity causes no step.
        """
        jacobian = torch.view_as_real(columns[:, self.is_free] * self.weights.sqrt()).flatten(2)
        projected = jacobian - jacobian @ self.parcels @ self.parcels.T
        matrix = projected @ projected.mT + torch.diag_embed(_DAMPING * jacobian.square().sum(2) + 1e-30)
        return torch.linalg.inv_ex(matrix)[0] @ projected

    def _with_first_step(self) -> "Nuisance":
        """Return a copy whose `matches` and `opening` are computed from its other tensors."""
        at_rest = self.weights.new_zeros((1, len(self.is_free)))
        columns = self._model(at_rest, with_columns=True)[1]
        assert columns is not None
        return self._replace(matches=self._matches(self.trials), opening=self._solver(columns))

    def _model(self, estimate: Tensor, with_columns: bool) -> tuple[Tensor, Tensor | None]:
        """Return the model's signal, `(frames, rows)`, and if asked its derivatives, `(frames, unknowns, rows)`.

        The signal leaves out the phases of the uniform field and the translation, which `_fit` applies to the data.
        """
        count = len(self.harmonics)
        k = self.readout[:, :3]
        times = self.readout[:, 3]
        factor = _phasor(-self.nodes[:, None, None] * (estimate[:, 1:count] @ self.harmonics[1:]))
        # The signal needs only the harmonics 1, x, y and z; the last three give the effect of a rotation.
        weighted = factor[:, :, None] * self.harmonics[: count if with_columns else 4]
        expansions = (weighted @ self.analysis).flatten(1, 2)
        signals = sum((part @ self.moments.T).mul_(blend) for part, blend in zip(expansions, self.blend.T))
        signals = signals.unflatten(0, (len(estimate), -1))  # type: ignore[union-attr]
        # A rotation ω moves r by ω x r, which turns the phase by 2 pi ω . (r x k).
        first_moments = signals[:, 1:4] * RADIUS
        by_rotation = (-2j * math.pi) * torch.linalg.cross(
            first_moments, k.T.to(first_moments.dtype)[None], dim=1
        ) + self.shading.T[3:]
        pose = estimate[:, count:-1].to(first_moments.dtype)
        signal = (
            signals[:, 0] + self.offset + pose[:, :3] @ self.shading.T[:3] + (pose[:, None, 3:] @ by_rotation)[:, 0]
        )
        if not with_columns:
            return signal, None
        by_translation = (-2j * math.pi) * k.T * signal[:, None] + self.shading.T[:3]
        by_field = (-2j * math.pi * times) * torch.cat([signal[:, None], signals[:, 1:]], 1)
        return signal, torch.cat([by_field, by_translation, by_rotation, signal[:, None]], 1)


@full_precision()
def nuisance_model(
    operator: FieldCorrectedNufft,
    mean: Tensor,
    coil_maps: Tensor,
    samples: Tensor,
    encoding: Tensor,
    order: int,
    motion: bool,
) -> Nuisance:
    """Precompute the fit of each frame's field and pose.

    Args:
        operator: the 3D signal model.
        mean: the mean image of the whole head, `grid.shape`.
        coil_maps: used in place of the operator's own, `(coils, *grid.shape)`. Rows go coil by coil.
        samples: the indices of the samples that are used.
        encoding: the parcels' signals, `(rows, parcels)`, which must pass neither for motion nor for misfit.
        order: the highest order of the solid harmonics.
        motion: whether the pose is fitted.
    """
    grid = operator.grid
    real_dtype = mean.real.dtype
    coils = len(coil_maps)
    voxels = mean.flatten().nonzero()[:, 0]
    places = (grid.coordinates(device=mean.device).reshape(-1, 3)[voxels] / RADIUS).to(real_dtype)
    centre = (places.amax(0) + places.amin(0)) / 2
    half_extent = ((places.amax(0) - places.amin(0)) / 2).clamp_min(1e-3)
    # A uniform field needs no expansion, but a rotation still needs the polynomials of first degree.
    highest_degree = _POLYNOMIAL_DEGREE if order else 1
    degrees = [
        each for each in itertools.product(range(_POLYNOMIAL_DEGREE + 1), repeat=3) if sum(each) <= highest_degree
    ]
    powers = torch.tensor(degrees, device=mean.device)

    def polynomials(at: Tensor) -> Tensor:
        """Evaluate the Chebyshev polynomials of the head's bounding box: `(points, 3)` to `(points, polynomials)`."""
        return torch.cos(((at - centre) / half_extent).clamp(-1, 1).acos()[:, None] * powers).prod(-1)

    # The density of the fit points follows the square root of the magnitude. They are spaced by the golden ratio,
    # so that they form no pattern with the grid.
    strength = mean.flatten()[voxels].abs().sqrt().double().cumsum(0)
    marks = (torch.arange(_FIT_POINTS, device=mean.device, dtype=torch.float64) * (math.sqrt(5) - 1) / 2).frac()
    points = places[torch.searchsorted(strength, marks * strength[-1]).clamp_max(len(voxels) - 1)]
    analysis = torch.linalg.pinv(polynomials(points).double(), rtol=1e-5).T.to(mean.dtype)

    maps = coil_maps.flatten(1)
    values = mean.flatten()
    slopes = [
        torch.gradient(coil_maps, spacing=step, dim=axis + 1)[0] if size > 1 else torch.zeros_like(coil_maps)
        for axis, (step, size) in enumerate(zip(grid.voxel_size, grid.shape))
    ]
    map_gradients = torch.stack(slopes, 1).flatten(2)
    positions = grid.coordinates(device=mean.device).reshape(-1, 3).to(real_dtype)

    def images(chosen: Tensor) -> Tensor:
        """Return, for each coil, the images whose signals are the moments and then the six columns of `shading`."""
        along = map_gradients[..., chosen]
        at = positions[chosen]
        around = torch.linalg.cross(at.T.to(along.dtype)[None], along, dim=1)
        parts = torch.cat([maps[:, None, chosen] * polynomials(at / RADIUS).T, along, around], 1)
        return (parts * values[chosen]).flatten(0, 1)

    direct = DirectSum(operator, samples, mean)
    sums = direct(voxels, images).unflatten(1, (coils, -1)).transpose(0, 1).flatten(0, 1)
    readout = direct.samples.repeat(coils, 1)
    still = sums[:, 0]  # the first polynomial is 1
    weights = _sample_weights(still.reshape(coils, -1)).flatten()
    nodes, blend = _time_interpolation(readout[:, 3])
    harmonics = torch.stack([_HARMONICS[name](*points.T) for name in harmonic_names(max(order, 1))])
    is_free = [index < (order + 1) ** 2 for index in range(len(harmonics))] + [motion] * 6 + [True]
    return Nuisance(
        moments=sums[:, :-6].contiguous(),
        analysis=analysis,
        harmonics=harmonics,
        nodes=nodes,
        blend=blend,
        readout=readout,
        shading=sums[:, -6:].contiguous(),
        weights=weights,
        parcels=torch.linalg.qr(torch.view_as_real(encoding.to(still).T * weights.sqrt()).flatten(1).T).Q.contiguous(),
        still=still.clone(),
        offset=torch.zeros_like(still),
        is_free=torch.tensor(is_free, device=mean.device),
        trials=_trial_fields(_FRAME_SEARCH, weights),
        # These two are placeholders, which `_with_first_step` replaces.
        matches=weights,
        opening=weights,
    )._with_first_step()


def gain_between(model: Tensor, kspace: Tensor, times: Tensor) -> Tensor:
    """Fit the complex gain from `model` to `kspace`, both `(coils, samples)`, allowing for a uniform off-resonance."""
    product = model.conj() * kspace
    weights = _sample_weights(model)
    sample_times = times.to(weights)[:, None]
    best = weights.new_zeros(())
    # The off-resonance is searched in steps of 1 Hz, and then in steps of 0.1 Hz about the best.
    for trials in (_trial_fields(_REFERENCE_SEARCH, weights), _trial_fields(10, weights) / 10):
        best = best + trials[((product * weights).sum(0) @ _phasor(sample_times * (best + trials))).abs().argmax()]
    return product.sum(0) @ _phasor(sample_times[:, 0] * best) / squared_magnitude(model).sum()


def _trial_fields(reach: int, like: Tensor) -> Tensor:
    """Return the whole numbers of Hz from `-reach` to `reach`."""
    return torch.arange(-reach, reach + 1, device=like.device, dtype=like.dtype)


def _phasor(cycles: Tensor) -> Tensor:
    """Return exp(i 2π cycles)."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def _time_interpolation(times: Tensor) -> tuple[Tensor, Tensor]:
    """Return Chebyshev nodes over the readout, in s, and Lagrange's weights for each time, `(times, nodes)`."""
    low = times.min()
    span = (times.max() - times.min()).clamp_min(1e-6)
    orders = torch.arange(_TIME_NODES, device=times.device, dtype=times.dtype)
    angles = math.pi * (orders + 0.5) / _TIME_NODES
    at_times = torch.cos((2 * (times - low) / span - 1).clamp(-1, 1).acos()[:, None] * orders)
    return low + span * (angles.cos() + 1) / 2, at_times @ torch.linalg.inv(torch.cos(angles[:, None] * orders))


def _sample_weights(still: Tensor) -> Tensor:
    """Return the inverse of each sample's variance, from the static signal `still`, `(coils, samples)`.

    The brain's fluctuations are strong where its signal is, so the variance is modelled as the signal's power,
    averaged over coils and smoothed along the readout, plus a floor.
    """
    power = squared_magnitude(still / still.abs().max().clamp_min(1e-30)).mean(0)
    width = (len(power) // 100) | 1  # an odd window of about 1% of the readout
    power = torch.nn.functional.avg_pool1d(power[None], width, 1, width // 2, count_include_pad=False)[0]
    variance = power + _VARIANCE_FLOOR * power.median() + 1e-12
    return (1 / variance / still.abs().max().clamp_min(1e-15) ** 2).expand(still.shape)
