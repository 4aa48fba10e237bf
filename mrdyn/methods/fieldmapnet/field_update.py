"""Estimate a field map for each frame from the phase of a single echo.

Each frame is compared with the reference scan (`prior`) through the phase product: the frame's image times the
conjugate of the reference image, each with a magnitude that fades from 1 to 0 where there is no signal. A field in
cycles is the off-resonance in Hz times the echo time.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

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
from mrdyn.networks.field_map_net import FieldMapNet, faded_phase, network_inputs, reference_cycles, slopes
from mrdyn.networks.interface import Context, predicted_maps
from mrdyn.networks.weights import load_network
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.sampling.trajectory import echo_time_of, first_of

ESTIMATORS = ("both", "network", "phase", "gated")
_PHASE_SMOOTHING = 1.0  # voxels: the standard deviation of the blur on the phase product
_STEEP_SLOPE = 0.12  # cycles a voxel: the slope of the reference map at which the phase's weight has fallen to 1/e
# The phase is believed where the local mean of the phase product has more than this magnitude. A uniform phase at the
# typical intensity gives 0.8.
_LEAST_COHERENCE = 0.55
_COHERENCE_TRANSITION = 0.04  # the width of the sigmoid that softens that threshold
# These two are magnitudes of the smoothed phase product at which half of the measured phase is applied.
_TRUST_IN_NETWORK = 0.07  # for the first correction of the network's map
_PHASE_FLOOR = 1e-3  # for the second correction, and for the "phase" estimator
# The network's share rises from 0 to 1 between these values of the doubt. They were set on a simulated head and on a
# measured one, at 3 and 7 T.
_SLIGHT_DOUBT = 0.15
_FULL_DOUBT = 0.25
_DOUBT_REACH = 3  # voxels
_MOST_ECHO_SHIFT = 4 / 3  # the largest factor by which a local echo time may differ from the nominal one
_TIMING_SAMPLES = 1000  # a long readout is thinned to no fewer samples than this in the search for local echo times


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
    """Estimate each frame's field map from how its phase differs from that of the reference scan (`prior`).

    The network resolves wraps and motion. The smoothed phase that its map leaves unexplained then gives
    the precision. Where there is no signal, the result is `prior_field_map`.

    Args:
        images: complex, `(..., nx, ny)`, at the echo time, reconstructed with `prior_field_map`.
        prior_image: complex, `(..., nx, ny)`, with the same echo time and coil maps.
        prior_field_map: `(..., nx, ny)` in Hz, the field when `prior_image` was acquired.
        echo_time: in s.
        network: a `FieldMapNet`, on the images' device. By default the shipped weights, trained on simulation.
            For one that asks for context, the images are `(..., slices, frames, nx, ny)`.
        estimator: "both"; "network" alone, as in the paper; the smoothed "phase" change alone; or "gated", which is
            "both" where the phase is ambiguous and "phase" elsewhere. With the shipped weights, "both" is gated too.
            A network that is given is applied everywhere unless it is "gated", so that gradients reach it.
        operator: the one that reconstructed the images. Where the field is steep the echo comes early or
            late; given the readout, all estimators but "network" allow for that.

    Returns:
        Field maps in Hz, `(..., nx, ny)`.
    """
    _check(images, prior_image, prior_field_map, float(echo_time), estimator)
    context = None
    if estimator != "phase" and Context.of(network).offsets:
        inputs = network_inputs(images, prior_image.to(images), prior_field_map.to(images.real) * echo_time)
        context = _context_along_axes(inputs, Context.of(network))
    estimator = estimator_for(network, estimator)
    return field_maps_of(images, prior_image, prior_field_map, echo_time, network, estimator, operator, context)


def estimator_for(network: Callable[[Tensor], Tensor] | None, estimator: str) -> str:
    """The estimator that runs when `estimator` is asked for with this `network`, or with None for the shipped one."""
    return "gated" if network is None and estimator == "both" else estimator


def field_maps_of(
    images: Tensor,
    prior_image: Tensor,
    prior_field_map: Tensor,
    echo_time: float,
    network: Callable[[Tensor], Tensor] | None,
    estimator: str,
    operator: FieldCorrectedNufft | None = None,
    context: Tensor | None = None,
) -> Tensor:
    """`update_field_map`, with the network's further inputs given as `context`, `(..., channels, nx, ny)`."""
    prior_image = prior_image.to(images)
    prior = prior_field_map.to(images.real)
    product = faded_phase(images) * faded_phase(prior_image).conj()
    times: Tensor | float = echo_time
    if operator is not None and estimator != "network":
        times = _local_echo_times(operator, prior, echo_time)
    from_phase = _unexplained_phase(product, torch.zeros_like(prior), _PHASE_FLOOR)
    if estimator == "phase":
        return prior + from_phase / times

    inputs = network_inputs(images, prior_image, prior * echo_time)
    inputs = inputs if context is None else torch.cat([inputs, context.to(inputs)], -3)
    network = shipped_network(images) if network is None else network
    if estimator == "gated":
        shares = _network_shares(product.expand(inputs[..., 0, :, :].shape))
        is_needed = shares.flatten(-2).amax(-1) > 0
        change = torch.zeros_like(shares)
        if is_needed.any():
            change[is_needed] = _network_change(network, inputs[is_needed]).to(change)
        change = _refined(product, _near_signal(change, product), prior * echo_time)
        return prior + torch.lerp(from_phase.expand_as(change), change, shares) / times
    change = _near_signal(_network_change(network, inputs), product)
    return prior + (change if estimator == "network" else _refined(product, change, prior * echo_time)) / times


def _network_shares(product: Tensor) -> Tensor:
    """How far each voxel's map comes from the network, from 0 to 1: it does near wherever the phase is ambiguous."""
    # This is the magnitude times sin²(phase / 2). It is large where the change nears half a cycle or is scrambled.
    doubt = blur(product.abs() - product.real, _PHASE_SMOOTHING, 2) / 2
    shares = ((doubt - _SLIGHT_DOUBT) / (_FULL_DOUBT - _SLIGHT_DOUBT)).clamp(0, 1)
    # Beyond a wrap the phase looks innocent again, so the doubt reaches further than where it shows.
    widened = functional.max_pool2d(shares.reshape(-1, 1, *shares.shape[-2:]), 2 * _DOUBT_REACH + 1, 1, _DOUBT_REACH)
    return blur(widened.view(shares.shape), _PHASE_SMOOTHING, 2)


def _near_signal(change: Tensor, product: Tensor) -> Tensor:
    """`change`, fading to zero far from any signal."""
    nearby_signal = blur(squared_magnitude(product), 3.0, 2)
    return change * nearby_signal / (nearby_signal + 1e-4)


def _network_change(network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """The change of field in cycles, `(..., nx, ny)`, from the network's `inputs`, `(..., channels, nx, ny)`."""
    count = max(1, sizes_for(inputs.device).network_pixels // math.prod(inputs.shape[-2:]))
    batches = inputs.reshape(-1, *inputs.shape[-3:]).split(count)
    changes = torch.cat([predicted_maps(network, batch) - reference_cycles(batch) for batch in batches])
    return changes.reshape(inputs[..., 0, :, :].shape)


def _context_along_axes(inputs: Tensor, context: Context) -> Tensor:
    """The further inputs for `inputs`, `(..., slices, frames, 5, nx, ny)`. The ends of both axes are repeated."""
    needed = "(slices, frames, nx, ny)" if context.neighbouring_slices else "(frames, nx, ny)"
    if inputs.ndim < (5 if context.neighbouring_slices else 4):
        raise InputError(f"The network asks for {context}, so it needs that context; give the images as {needed}.")
    parts = []
    for slice_offset, frame_offset in context.offsets:
        axis = -5 if slice_offset else -4
        places = torch.arange(inputs.shape[axis], device=inputs.device) + slice_offset + frame_offset
        parts.append(inputs.index_select(axis, places.clamp(0, len(places) - 1)))
    return torch.cat(parts, -3)


def shipped_network(like: Tensor) -> FieldMapNet:
    """Load the network with the shipped weights, frozen, on the device and in the precision of `like`."""
    # Building a network draws random numbers, which must not disturb the caller's.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = load_network()
    assert isinstance(network, FieldMapNet)
    return network.requires_grad_(False).to(like.device, like.real.dtype)


def _unexplained_phase(product: Tensor, change: Tensor, floor: float) -> Tensor:
    """Return the further change of field, in cycles, that the smoothed phase of `product` shows beyond `change`."""
    # The floor makes the phase fall to zero where there is no signal.
    return (blur(product * torch.exp(2j * math.pi * change), _PHASE_SMOOTHING, 2) + floor).angle() / (-2 * math.pi)


def _refined(product: Tensor, change: Tensor, prior_cycles: Tensor) -> Tensor:
    """Correct the network's `change` of field, in cycles, with the phase that it leaves unexplained.

    Where a steep field has weakened or scrambled the signal, the phase misleads, so there the network is trusted.
    """
    squared_slope = slopes(prior_cycles).square().sum(-3)
    coherence = blur(product * torch.exp(2j * math.pi * change), 1.5, 2).abs()
    reliability = torch.sigmoid((coherence - _LEAST_COHERENCE) / _COHERENCE_TRANSITION)
    weights = torch.lerp(torch.exp(-squared_slope / _STEEP_SLOPE**2), torch.ones_like(reliability), reliability)
    change = change + _unexplained_phase(product * weights, change, _TRUST_IN_NETWORK)
    # The network's own error has fine detail that one smoothed step does not remove, so a second step follows.
    return change + reliability * _unexplained_phase(product, change, _PHASE_FLOOR)


@full_precision()
def _local_echo_times(operator: FieldCorrectedNufft, field_map: Tensor, nominal: float) -> Tensor:
    """Return the time in s at which each voxel's echo forms, given the `nominal` echo time and a field map in Hz.

    The field's slope adds to k, so the echo forms when k(t) + t ∇f is nearest zero.
    """
    require_trailing("prior_field_map", field_map, operator.grid.shape, "the operator's grid")
    # Rotated or interleaved frames reach each radius at nearly the same time, so the first frame serves for all.
    readout = first_of(operator.trajectory)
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
    """Return the sample time at which |k + t ∇f| is least, `(voxels, frames)`.

    `k` is `(samples, 2)` in cycles a voxel, `times` is `(samples,)` in s, and `gradients` holds ∇f,
    `(voxels, frames, 2)`, in Hz a voxel.
    """
    radii, samples = k.norm(dim=1).sort(stable=True)
    k = k[samples]
    times = times[samples]
    squared_slopes = gradients[..., :1].square() + gradients[..., 1:].square()
    steepest, order = squared_slopes.amax((1, 2)).sqrt().sort()
    chunks = order.split(max(1, sizes_for(k.device).echo_search_voxels // gradients.shape[1]))
    # The field is flat in most voxels, and there only samples near the centre of k-space can be the nearest. So the
    # voxels are sorted by slope, and each chunk searches only the samples within reach of its last, steepest voxel.
    reach = radii[0] + 2.001 * times.abs().max() * steepest
    samples_in_reach = torch.searchsorted(radii, reach, right=True).tolist()
    # |k + t ∇f|² = |k|² + |∇f|² t² + ∇f · 2 t k, whose last two terms are one matrix product.
    voxel_terms = torch.cat([squared_slopes, gradients], 2)
    sample_terms = torch.stack([times.square(), *(2 * times * k.T)])
    nearest = torch.empty_like(squared_slopes[..., 0], dtype=torch.long)
    for chunk, end in zip(chunks, itertools.accumulate(map(len, chunks))):
        count = samples_in_reach[end - 1] if end else 1
        distances = torch.addmm(radii[:count].square(), voxel_terms[chunk].flatten(0, 1), sample_terms[:, :count])
        nearest[chunk] = distances.min(-1).indices.view(len(chunk), nearest.shape[1])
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
