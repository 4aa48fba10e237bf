"""A field map for each frame, from the phase of a single echo."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrdyn.checks import (
    InputError,
    broadcast_leading,
    public,
    require_all_finite,
    require_choice,
    require_positive,
    require_seconds,
    require_trailing,
)
from mrdyn.maps.smoothing import blur
from mrdyn.networks.field_map_net import FieldMapNet, answer, faded_phase, network_inputs, slopes
from mrdyn.networks.weights import load_network
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.sampling.trajectory import echo_time_of, first_of

ESTIMATORS = ("both", "network", "phase")
_SMOOTHING = 1.0  # voxels
_STEEP = 0.12  # cycles a voxel
_SOUND = 0.55  # the local mean of the phase product, 0.8 at a typical magnitude, above which the phase is believed
_TRUST_IN_NETWORK = 0.07  # the weight of phase at which half of what it says is believed
_MOST_ECHO_SHIFT, _TIMING_SAMPLES = 4 / 3, 1000


@public
def update_field_map(
    images: Tensor,
    prior_image: Tensor,
    prior_field_map: Tensor,
    echo_time: float,
    *,
    network: Callable[[Tensor], Tensor] | None = None,
    estimator: str = "both",
    operator: FieldCorrectedNufft | None = None,
) -> Tensor:
    """Estimate each frame's field map from how its phase differs from that of a prior image.

    The network resolves wraps and motion. The smoothed phase that its map leaves unexplained then gives
    the precision. Where there is no signal, the result is the prior map.

    Args:
        images: complex, `(..., nx, ny)`, at the echo time, reconstructed with the prior map.
        prior_image: complex, `(..., nx, ny)`, with the same echo time and coil maps.
        prior_field_map: `(..., nx, ny)` in Hz, the field when `prior_image` was acquired.
        echo_time: in s.
        network: a `FieldMapNet`, on the images' device. By default the shipped weights, trained on simulation.
        estimator: "both"; "network" alone, as in the paper; or the smoothed "phase" change alone.
        operator: the one that reconstructed the images. Where the field is steep the echo comes early or
            late; given the readout, "both" and "phase" allow for that.

    Returns:
        Field maps in Hz, `(..., nx, ny)`.
    """
    _check(images, prior_image, prior_field_map, float(echo_time), estimator)
    prior_image, prior = prior_image.to(images), prior_field_map.to(images.real)
    product = faded_phase(images) * faded_phase(prior_image).conj()
    if estimator == "phase":
        times = echo_time if operator is None else _local_echo_times(operator, prior, echo_time)
        return prior + _unexplained(product, torch.zeros_like(prior), 1e-3) / times

    network = shipped_network(images) if network is None else network
    inputs = network_inputs(images, prior_image, prior * echo_time)
    pixels = sizes_for(images.device).network_pixels
    batches = inputs.reshape(-1, *inputs.shape[-3:]).split(max(1, pixels // math.prod(images.shape[-2:])))
    change = torch.cat([answer(network, batch) - batch[:, 4:] for batch in batches]).reshape(inputs[..., 4, :, :].shape)
    nearby = blur(squared_magnitude(product), 3.0, 2)
    change = change * nearby / (nearby + 1e-4)
    if estimator == "both":
        change = _refined(product, change, prior * echo_time)
        if operator is not None:
            return prior + change / _local_echo_times(operator, prior, echo_time)
    return prior + change / echo_time


def shipped_network(like: Tensor) -> FieldMapNet:
    """The shipped weights, frozen, on the device and in the precision of `like`."""
    # Building a network draws random numbers, which must not disturb the caller's.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = load_network()
    assert isinstance(network, FieldMapNet)
    return network.requires_grad_(False).to(like.device, like.real.dtype)


def _unexplained(product: Tensor, change: Tensor, floor: float) -> Tensor:
    """The smoothed phase, in cycles of field, that `change` leaves in image · conj(prior image)."""
    # The floor makes the phase fall to zero where there is no signal.
    return (blur(product * torch.exp(2j * math.pi * change), _SMOOTHING, 2) + floor).angle() / (-2 * math.pi)


def _refined(product: Tensor, change: Tensor, prior: Tensor) -> Tensor:
    """Where a steep field has left little signal, or scrambled it, its phase misleads, so the network is trusted."""
    steepness = slopes(prior).square().sum(-3)
    coherent = blur(product * torch.exp(2j * math.pi * change), 1.5, 2).abs()
    sound = torch.sigmoid((coherent - _SOUND) / 0.04)
    weights = torch.lerp(torch.exp(-steepness / _STEEP**2), torch.ones_like(sound), sound)
    change = change + _unexplained(product * weights, change, _TRUST_IN_NETWORK)
    # The network's own error has fine detail, which one smoothed step leaves.
    return change + sound * _unexplained(product, change, 1e-3)


@full_precision()
def _local_echo_times(operator: FieldCorrectedNufft, field_map: Tensor, nominal: float) -> Tensor:
    """When each voxel's echo forms: the field's slope adds to k, so that is when k(t) + t ∇f is nearest zero."""
    require_trailing("prior_field_map", field_map, operator.grid.shape, "the operator's grid")
    readout = first_of(operator.trajectory)  # turned or interleaved frames reach each radius at nearly the same time
    stride = max(1, len(readout.times) // _TIMING_SAMPLES)
    times = (readout.times - echo_time_of(readout) + nominal)[::stride].detach().to(field_map)
    k = readout.k[::stride].detach().to(field_map) * field_map.new_tensor(operator.grid.voxel_size)
    inside = torch.ones_like(field_map[(0,) * (field_map.ndim - 2)], dtype=torch.bool)
    if operator.mask is not None:
        inside = blur(operator.mask.to(field_map).reshape(-1, *inside.shape).amax(0), 0.7, 2) > 1e-3
    voxels = inside.flatten().nonzero()[:, 0]
    gradients = slopes(field_map.detach()).reshape(-1, 2, inside.numel())[..., voxels].movedim(2, 0)
    shifts = torch.zeros_like(field_map).reshape(-1, inside.numel())
    shifts[:, voxels] = _nearest_times(k, times, gradients).T - nominal
    shifts = shifts.view(field_map.shape)
    shifts = blur(shifts, 0.7, 2)
    # Further out the echo leaves the sampled k-space, and the change comes from the network alone.
    return (nominal + shifts).clamp(nominal / _MOST_ECHO_SHIFT, nominal * _MOST_ECHO_SHIFT)


def _nearest_times(k: Tensor, times: Tensor, gradients: Tensor) -> Tensor:
    """The time at which |k + t ∇f| is least, for `gradients` `(voxels, frames, 2)`."""
    radii, samples = k.norm(dim=1).sort(stable=True)
    k, times, squares = k[samples], times[samples], gradients[..., :1].square() + gradients[..., 1:].square()
    steepest, order = squares.amax((1, 2)).sqrt().sort()
    parts = order.split(max(1, sizes_for(k.device).echo_search_voxels // gradients.shape[1]))
    # Most voxels are flat, and then only the samples near the centre can be the nearest.
    reach = radii[0] + 2.001 * times.abs().max() * steepest
    counts = torch.searchsorted(radii, reach, right=True).tolist()
    # |k + t ∇f|², expanded into one matrix product.
    of_voxels, of_samples = torch.cat([squares, gradients], 2), torch.stack([times.square(), *(2 * times * k.T)])
    nearest = torch.empty_like(squares[..., 0], dtype=torch.long)
    for part, end in zip(parts, itertools.accumulate(map(len, parts))):
        count = counts[end - 1] if end else 1
        distances = torch.addmm(radii[:count].square(), of_voxels[part].flatten(0, 1), of_samples[:, :count])
        nearest[part] = distances.min(-1).indices.view(len(part), nearest.shape[1])
    return times[nearest]


def _check(images: Tensor, prior_image: Tensor, prior_field_map: Tensor, echo_time: float, estimator: str) -> None:
    require_choice("estimator", estimator, ESTIMATORS)
    require_positive(echo_time=echo_time)
    require_seconds("Echo times", echo_time)
    if images.ndim < 2 or not (images.is_complex() and prior_image.is_complex()) or prior_field_map.is_complex():
        raise InputError("The field is read from the phase: give complex images (..., nx, ny) and a real map.")
    named = {"images": images, "prior_image": prior_image, "prior_field_map": prior_field_map}
    for name, values in named.items():
        require_trailing(name, values, images.shape[-2:], "the images' size")
    require_all_finite(named)
    broadcast_leading(**{name: values.shape[:-2] for name, values in named.items()})
