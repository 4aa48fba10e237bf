"""The losses that training minimises. Every loss is a mean over items, so devices can share a batch.

The losses that go through the physics take examples as `batches.stacked` gives them. The entries `prior_image` and
`prior_field_map` come from the reference scan (`prior`).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.methods.fieldmapnet.field_update import field_maps_of
from mrdyn.networks.field_map_net import network_inputs, reference_cycles
from mrdyn.networks.interface import predicted_maps, reconstructed_images
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import squared_magnitude
from mrdyn.training.batches import flattened
from mrdyn.training.examples import IMAGING, Example, operator_of

# Every voxel has this weight, to which the brain adds 1. It keeps the map's errors small around the brain, where the
# reconstruction still uses the map.
_OUTSIDE_WEIGHT = 0.03


class Score(NamedTuple):
    """The `loss` and named `metrics` of a batch, with one 2D `estimate` and its `reference` for pictures."""

    loss: Tensor
    metrics: dict[str, Tensor]
    estimate: Tensor
    reference: Tensor


def field_loss(network: Any, batch: dict[str, Tensor], with_rmse: bool) -> Score:
    """Score the network's maps on patches by their mean absolute error, in cycles at the echo time.

    `with_rmse` adds the root mean square error to the loss.
    """
    estimate = predicted_maps(network, batch["inputs"])
    prior = reference_cycles(batch["inputs"])
    brain = batch["brain"]
    error = estimate - batch["target"]
    weights = brain + _OUTSIDE_WEIGHT
    loss = _weighted_mean(error.abs(), weights)
    if with_rmse:
        loss = loss + (_weighted_mean(error.square(), weights) + 1e-8).sqrt()
    hz_per_cycle = 1 / batch["echo_time"][:, None, None, None]
    metrics = _field_errors(error * hz_per_cycle, (prior - batch["target"]) * hz_per_cycle, brain)
    return Score(
        loss.mean(),
        metrics,
        ((estimate - prior) * hz_per_cycle * brain)[0, 0],
        ((batch["target"] - prior) * hz_per_cycle * brain)[0, 0],
    )


def image_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """Score the images reconstructed with the network's maps against those reconstructed with the label maps.

    Images are compared at t = 0, where a wrong field shows in the phase as well as in blur.
    """
    field_maps = _predict_field_maps(network, example)
    images = IMAGING.solve(operator_of(example, field_maps, cache, at_echo=False), example["kspace"]).value
    label_operator = operator_of(example, example["field_maps"], cache, at_echo=False)
    reference = IMAGING.solve(label_operator, example["kspace"]).value
    return _field_score(_relative_error(images, reference, example["brain"]), field_maps, example)


def kspace_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """Score the k-space residual of images that keep the reference scan's phase at t = 0. This needs no labels.

    A free complex image would absorb the phase of any wrong map and fit the data all the same. So the
    reconstruction supplies only the magnitude, and all change of phase must come from the field.
    """
    field_maps = _predict_field_maps(network, example)
    kspace = example["kspace"]
    operator = operator_of(example, field_maps, cache)
    change = (field_maps - example["prior_field_map"]) * example["echo_time"].to(field_maps.dtype)
    phase = example["prior_image"].sgn() * torch.exp(-2j * math.pi * change)
    images = IMAGING.solve(operator, kspace).value.abs() * phase
    # Voxels weight the fit by their squared magnitude. The norm is not squared, so frames that fit well keep improving.
    residual = (operator(images) - kspace).norm(dim=(-2, -1)) / kspace.norm(dim=(-2, -1))
    return _field_score(residual.mean(), field_maps, example)


def unrolled_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """Score a reconstruction network by its normalised root mean square error against any fully sampled images."""
    batch = physics_batch(example, cache)
    return _image_score(None, reconstructed_images(network, batch["kspace"], batch["physics"]), batch)


def ssdu_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """Score a reconstruction network on the samples that it was not given (SSDU; Yaman et al. 2020).

    This needs no fully sampled images.
    """
    batch = physics_batch(example, cache)
    kspace, operator, is_held_out = batch["kspace"], batch["physics"], batch["held_out"]
    if isinstance(network, UnrolledNetwork):
        images = network(kspace, operator, sample_weights=~is_held_out)
    else:
        # A plain network knows nothing of weights, so its operator and its data both lose those samples.
        images = reconstructed_images(network, kspace * ~is_held_out, _SomeSamples(operator, ~is_held_out))
    residual = (operator(images) - kspace) * is_held_out
    axes = (-2, -1)
    held_out_share = is_held_out.float().mean(axes).clamp_min(1e-3)
    return _image_score((residual.norm(dim=axes) / kspace.norm(dim=axes) / held_out_share.sqrt()).mean(), images, batch)


class _SomeSamples(LinearOperator):
    """An operator whose k-space is zero except where `is_kept`."""

    def __init__(self, operator: LinearOperator, is_kept: Tensor) -> None:
        super().__init__(operator.grid)
        self.operator = operator
        self.is_kept = is_kept

    def forward(self, image: Tensor) -> Tensor:
        return self.operator(image) * self.is_kept

    def adjoint(self, values: Tensor) -> Tensor:
        return self.operator.adjoint(values * self.is_kept)


def physics_batch(example: Example, cache: OperatorCache) -> dict[str, Any]:
    """What a user's loss gets through the physics: the entries of a stack along one axis, with `physics` and `target`.

    For a field-map network the operator is for images at the echo time, and the target is the map in cycles.
    """
    batch: dict[str, Any] = flattened(example)
    is_for_maps = "images" in batch
    batch["physics"] = operator_of(batch, batch["prior_field_map"], cache, at_echo=is_for_maps)
    if is_for_maps:
        echo_time = float(batch["echo_time"])
        inputs = network_inputs(batch["images"], batch["prior_image"], batch["prior_field_map"] * echo_time)
        batch["inputs"] = torch.cat([inputs, batch["context"]], 1) if "context" in batch else inputs
        if "field_maps" in batch:
            batch["target"] = batch["field_maps"][:, None] * echo_time
    elif "reference" in batch:
        batch["target"] = batch["reference"]
    return batch


def standard_score(network: Any, example: Example, cache: OperatorCache) -> Score:
    """The metrics and pictures that go beside a user's loss through the physics."""
    if "images" not in example:
        return unrolled_loss(network, example, cache)
    field_maps = _predict_field_maps(network, example)
    return _field_score(field_maps.new_zeros(()), field_maps, example)


def _image_score(loss: Tensor | None, images: Tensor, batch: dict[str, Any]) -> Score:
    """Complete `loss` with the images' error, if there is a target; that error is also the default loss."""
    target = batch.get("target", images.detach())
    target = target if images.is_complex() else target.abs()
    error = _relative_error(images, target, batch["mask"])
    metrics = {"nrmse": error} if "target" in batch else {}
    return Score(error if loss is None else loss, metrics, images[0].abs(), target[0].abs())


def _predict_field_maps(network: Any, example: Example) -> Tensor:
    """Return the network's field maps in Hz, without the refinement by the measured phase."""
    priors = (example["prior_image"], example["prior_field_map"], float(example["echo_time"]))
    return field_maps_of(example["images"], *priors, network, "network", context=example.get("context"))


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted mean over the two image axes."""
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1)).clamp_min(1)


def _relative_error(images: Tensor, reference: Tensor, where: Tensor) -> Tensor:
    """Return the normalised root mean square error within the mask `where`, averaged over the images."""
    power = _weighted_mean(squared_magnitude(reference), where).clamp_min(1e-12)
    return (_weighted_mean(squared_magnitude(images - reference), where) / power + 1e-12).sqrt().mean()


def _field_errors(error: Tensor, static_error: Tensor, brain: Tensor) -> dict[str, Tensor]:
    """Return the metrics: the root mean square errors in the brain, in Hz, of the network's and the static map."""
    return {
        "rmse_hz": _weighted_mean(error.square(), brain).sqrt().mean(),
        "static_rmse_hz": _weighted_mean(static_error.square(), brain).sqrt().mean(),
    }


def _field_score(loss: Tensor, field_maps: Tensor, example: Example) -> Score:
    """Complete `loss` with the maps' errors, if there are labels, and pictures of the first change of field."""
    prior = example["prior_field_map"]
    brain = example["brain"]
    labels = example.get("field_maps")
    metrics = {} if labels is None else _field_errors(field_maps - labels, prior - labels, brain)
    reference_maps = prior if labels is None else labels
    estimated_change = ((field_maps - prior) * brain)[0, 0]
    reference_change = ((reference_maps - prior) * brain)[0, 0]
    return Score(loss, metrics, estimated_change, reference_change)
