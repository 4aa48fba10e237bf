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

ORDERS = (0, 1, 2, 3)
RADIUS = 0.1  # m: the unit of x, y and z in the harmonics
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
_DEGREE, _POINTS, _TIME_NODES, _STEPS = 6, 1000, 5, 4
_SEARCH, _WIDE_SEARCH = 20, 200  # Hz either way, for the uniform field: of a frame about the reference's, and of that
_FRAMES_AT_ONCE = 8


def harmonic_names(order: int) -> list[str]:
    """Of the coefficients, in their order."""
    return list(_HARMONICS)[: (order + 1) ** 2]


class FrameFit(NamedTuple):
    """What was found in each frame, relative to the mean image.

    Attributes:
        field: `(..., (order + 1)²)` in Hz: the coefficients of the solid harmonics, with positions in units of
            0.1 m along the grid's axes from its centre.
        pose: `(..., 6)`: a translation in m and a rotation vector in radians, about the same axes and centre.
        misfit: `(...)`: the weighted signal that neither fit nor parcels explain, over that of the mean image.
    """

    field: Tensor
    pose: Tensor
    misfit: Tensor


class Nuisance(NamedTuple):
    """The tensors of the fit, for rows that are some samples of some virtual coils.

    Attributes:
        moments: `(rows, polynomials)`; `analysis`, `(points, polynomials)`, expands values at points in them.
        harmonics: `(functions, points)`: at least those of first order.
        nodes: the times at which the field's factor is expanded; `blend`, `(rows, nodes)`, interpolates between them.
        readout: `(rows, 4)`: k and t.
        shading: `(rows, 6)`: the signal's change as the head moves against the coils.
        weights: `(rows,)`.
        parcels: `(2 * rows, count)`: a real, orthonormal basis of the parcels' weighted signals.
        still: `(rows,)`: the signal of the mean image; `offset` is what a reference frame has beyond the model.
        is_free: which of the harmonics, the pose's six and a gain are fitted.
        trials: the uniform fields that are tried, in Hz; `matches`, `(rows, trials)`, scores a frame by them.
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
        """`(frames, rows)` as the head at rest would have given them, and what was found."""
        results = [self._fit(part) for part in rows.split(_FRAMES_AT_ONCE)]
        cleaned, found, misfit = map(torch.cat, zip(*results))
        count = len(self.harmonics)
        return cleaned, FrameFit(found[:, :count][:, self.is_free[:count]], found[:, count:-1], misfit)

    def with_reference(self, rows: Tensor) -> "Nuisance":
        """With the part of the mean of `(frames, rows)` that the model does not explain taken as static."""
        wide = _trials(_WIDE_SEARCH, self.weights)
        centre = wide[(rows @ self._matches(wide)).real.argmax(1)].median()
        centred = self._replace(trials=self.trials + centre)._opened()
        return centred._replace(offset=centred.removed(rows)[0].mean(0) - self.still)._opened()

    def _matches(self, trials: Tensor) -> Tensor:
        return ((self.still + self.offset).conj() * self.weights)[:, None] * _turn(self.readout[:, 3:] * trials)

    def _fit(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count, static = len(self.harmonics), self.still + self.offset
        # A uniform field of a few Hz is beyond Gauss-Newton's reach, so it is searched for.
        best = self.trials[(rows.detach() @ self.matches).real.argmax(1), None]
        found = best * (torch.arange(len(self.is_free), device=rows.device) == 0)
        signal, solver = static, self.opening
        for step in range(_STEPS + 1):
            steady = rows * _turn(torch.cat([found[:, count : count + 3], found[:, :1]], 1) @ self.readout.T)
            if step:
                # Later steps are small, and keep the Jacobian of the second.
                signal, columns = self._model(found, with_columns=step == 1)
                solver = solver if columns is None else self._solver(columns)
            left = torch.view_as_real((steady - signal * (1 + found[:, -1:])) * self.weights.sqrt()).flatten(1)
            if step < _STEPS:
                found = found + torch.zeros_like(found).masked_scatter(self.is_free, (solver @ left[..., None])[..., 0])
        # The gain is the global signal, which belongs to the brain: it is fitted only so that it biases nothing.
        misfit = (left - left @ self.parcels @ self.parcels.T).norm(dim=1)
        return steady - (signal - static), found, misfit / (squared_magnitude(static) @ self.weights).sqrt()

    def _solver(self, columns: Tensor) -> Tensor:
        """From a weighted residual to a Gauss-Newton step, blind to the parcels' signal: `(frames, free, 2 * rows)`."""
        jacobian = torch.view_as_real(columns[:, self.is_free] * self.weights.sqrt()).flatten(2)
        blind = jacobian - jacobian @ self.parcels @ self.parcels.T
        matrix = blind @ blind.mT + torch.diag_embed(1e-4 * jacobian.square().sum(2) + 1e-30)
        return torch.linalg.inv_ex(matrix)[0] @ blind

    def _opened(self) -> "Nuisance":
        at_rest = self.weights.new_zeros((1, len(self.is_free)))
        columns = self._model(at_rest, with_columns=True)[1]
        assert columns is not None
        return self._replace(matches=self._matches(self.trials), opening=self._solver(columns))

    def _model(self, found: Tensor, with_columns: bool) -> tuple[Tensor, Tensor | None]:
        """The signal without the exact phases, `(frames, rows)`, and its derivatives, `(frames, unknowns, rows)`."""
        count, k, times = len(self.harmonics), self.readout[:, :3], self.readout[:, 3]
        factor = _turn(-self.nodes[:, None, None] * (found[:, 1:count] @ self.harmonics[1:]))
        weighted = factor[:, :, None] * self.harmonics[: count if with_columns else 4]
        expansions = (weighted @ self.analysis).flatten(1, 2)
        signals = sum((part @ self.moments.T).mul_(blend) for part, blend in zip(expansions, self.blend.T))
        signals = signals.unflatten(0, (len(found), -1))  # type: ignore[union-attr]
        # A rotation ω moves r by ω x r, which turns the phase by 2 pi ω . (r x k).
        arms = signals[:, 1:4] * RADIUS
        turning = (-2j * math.pi) * torch.linalg.cross(arms, k.T.to(arms.dtype)[None], dim=1) + self.shading.T[3:]
        pose = found[:, count:-1].to(arms.dtype)
        signal = signals[:, 0] + self.offset + pose[:, :3] @ self.shading.T[:3] + (pose[:, None, 3:] @ turning)[:, 0]
        if not with_columns:
            return signal, None
        moving = (-2j * math.pi) * k.T * signal[:, None] + self.shading.T[:3]
        fields = (-2j * math.pi * times) * torch.cat([signal[:, None], signals[:, 1:]], 1)
        return signal, torch.cat([fields, moving, turning, signal[:, None]], 1)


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
    """For the `samples` of a 3D operator, with `coil_maps` in place of its own; rows are coil by coil.

    `encoding`, `(rows, parcels)`, is the brain's own signal, which must pass neither for motion nor for misfit.
    """
    grid, real, coils = operator.grid, mean.real.dtype, len(coil_maps)
    voxels = mean.flatten().nonzero()[:, 0]
    places = (grid.coordinates(device=mean.device).reshape(-1, 3)[voxels] / RADIUS).to(real)
    centre, reach = (places.amax(0) + places.amin(0)) / 2, ((places.amax(0) - places.amin(0)) / 2).clamp_min(1e-3)
    degrees = [
        each for each in itertools.product(range(_DEGREE + 1), repeat=3) if sum(each) <= (_DEGREE if order else 1)
    ]
    powers = torch.tensor(degrees, device=mean.device)

    def polynomials(at: Tensor) -> Tensor:
        return torch.cos(((at - centre) / reach).clamp(-1, 1).acos()[:, None] * powers).prod(-1)

    # Points in proportion to the signal, by the golden ratio so that they form no pattern with the grid.
    strength = mean.flatten()[voxels].abs().sqrt().double().cumsum(0)
    marks = (torch.arange(_POINTS, device=mean.device, dtype=torch.float64) * (math.sqrt(5) - 1) / 2).frac()
    points = places[torch.searchsorted(strength, marks * strength[-1]).clamp_max(len(voxels) - 1)]
    analysis = torch.linalg.pinv(polynomials(points).double(), rtol=1e-5).T.to(mean.dtype)

    maps, values = coil_maps.flatten(1), mean.flatten()
    slopes = [
        torch.gradient(coil_maps, spacing=step, dim=axis + 1)[0] if size > 1 else torch.zeros_like(coil_maps)
        for axis, (step, size) in enumerate(zip(grid.voxel_size, grid.shape))
    ]
    slope, positions = torch.stack(slopes, 1).flatten(2), grid.coordinates(device=mean.device).reshape(-1, 3).to(real)

    def images(chosen: Tensor) -> Tensor:
        along, at = slope[..., chosen], positions[chosen]
        around = torch.linalg.cross(at.T.to(along.dtype)[None], along, dim=1)
        parts = torch.cat([maps[:, None, chosen] * polynomials(at / RADIUS).T, along, around], 1)
        return (parts * values[chosen]).flatten(0, 1)

    direct = DirectSum(operator, samples, mean)
    sums = direct(voxels, images).unflatten(1, (coils, -1)).transpose(0, 1).flatten(0, 1)
    readout, still = direct.samples.repeat(coils, 1), sums[:, 0]
    weights = _weights(still.reshape(coils, -1)).flatten()
    nodes, blend = _interpolation(readout[:, 3])
    harmonics = torch.stack([_HARMONICS[name](*points.T) for name in harmonic_names(max(order, 1))])
    is_free = [index < (order + 1) ** 2 for index in range(len(harmonics))] + [motion] * 6 + [True]
    return Nuisance(
        sums[:, :-6].contiguous(),
        analysis,
        harmonics,
        nodes,
        blend,
        readout,
        sums[:, -6:].contiguous(),
        weights,
        torch.linalg.qr(torch.view_as_real(encoding.to(still).T * weights.sqrt()).flatten(1).T).Q.contiguous(),
        still.clone(),
        torch.zeros_like(still),
        torch.tensor(is_free, device=mean.device),
        _trials(_SEARCH, weights),
        weights,
        weights,
    )._opened()


def gain_between(model: Tensor, kspace: Tensor, times: Tensor) -> Tensor:
    """The complex factor from `model` to `kspace`, both `(coils, samples)`, beside any uniform field between them."""
    product, weights = model.conj() * kspace, _weights(model)
    clock, best = times.to(weights)[:, None], weights.new_zeros(())
    for trials in (_trials(_WIDE_SEARCH, weights), _trials(10, weights) / 10):
        best = best + trials[((product * weights).sum(0) @ _turn(clock * (best + trials))).abs().argmax()]
    return product.sum(0) @ _turn(clock[:, 0] * best) / squared_magnitude(model).sum()


def _trials(reach: int, like: Tensor) -> Tensor:
    return torch.arange(-reach, reach + 1, device=like.device, dtype=like.dtype)


def _turn(cycles: Tensor) -> Tensor:
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def _interpolation(times: Tensor) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes over the readout, and Lagrange's weights for each time."""
    low, span = times.min(), (times.max() - times.min()).clamp_min(1e-6)
    orders = torch.arange(_TIME_NODES, device=times.device, dtype=times.dtype)
    angles = math.pi * (orders + 0.5) / _TIME_NODES
    at_times = torch.cos((2 * (times - low) / span - 1).clamp(-1, 1).acos()[:, None] * orders)
    return low + span * (angles.cos() + 1) / 2, at_times @ torch.linalg.inv(torch.cos(angles[:, None] * orders))


def _weights(still: Tensor) -> Tensor:
    """The inverse of each sample's variance: the brain's fluctuations are strong where its signal is, over a floor."""
    power = squared_magnitude(still / still.abs().max().clamp_min(1e-30)).mean(0)
    width = len(power) // 100 | 1
    power = torch.nn.functional.avg_pool1d(power[None], width, 1, width // 2, count_include_pad=False)[0]
    return (1 / (power + 3 * power.median() + 1e-12) / still.abs().max().clamp_min(1e-15) ** 2).expand(still.shape)
