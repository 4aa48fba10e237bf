"""What each kind of training minimises. Every loss is a mean over items, so devices can share a batch.

Those through the physics take examples as `batches.stacked` gives them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.methods.fieldmapnet.field_update import update_field_map
from mrdyn.networks.field_map_net import answer
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import squared_magnitude
from mrdyn.training.examples import IMAGING, Example, operator_of

_OUTSIDE_WEIGHT = 0.03  # keeps the map tame around the brain, where the reconstruction still uses it


class Score(NamedTuple):
    """The `loss`, named `metrics`, and an `estimate` with its `reference` for pictures."""

    loss: Tensor
    metrics: dict[str, Tensor]
    estimate: Tensor
    reference: Tensor


def field_loss(network: Any, batch: dict[str, Tensor], with_rmse: bool) -> Score:
    """The mean absolute error of the map in cycles, and optionally its root mean square, on patches."""
    estimate, prior, brain = answer(network, batch["inputs"]), batch["inputs"][:, 4:], batch["brain"]
    error, weights = estimate - batch["target"], brain + _OUTSIDE_WEIGHT
    loss = _mean(error.abs(), weights)
    if with_rmse:
        loss = loss + (_mean(error.square(), weights) + 1e-8).sqrt()
    hertz = 1 / batch["echo_time"][:, None, None, None]
    metrics = _field_errors(error * hertz, (prior - batch["target"]) * hertz, brain)
    return Score(
        loss.mean(),
        metrics,
        ((estimate - prior) * hertz * brain)[0, 0],
        ((batch["target"] - prior) * hertz * brain)[0, 0],
    )


def image_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """The error of the image reconstructed with the network's map, against that with the label's.

    Images are compared at t = 0, where a wrong field shows in the phase as well as in blur.
    """
    field_maps = _predict(network, example)
    images = IMAGING.solve(operator_of(example, field_maps, cache, at_echo=False), example["kspace"]).value
    reference = IMAGING.solve(
        operator_of(example, example["field_maps"], cache, at_echo=False), example["kspace"]
    ).value
    return _field_score(_relative_error(images, reference, example["brain"]), field_maps, example)


def kspace_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """The k-space residual of an image whose phase at t = 0 is the prior's; it needs no labels.

    A free complex image would absorb the phase of any wrong map and fit the data all the same. So the
    reconstruction supplies only the magnitude, and all change of phase must come from the field.
    """
    field_maps, kspace = _predict(network, example), example["kspace"]
    operator = operator_of(example, field_maps, cache)
    change = (field_maps - example["prior_field_map"]) * example["echo_time"].to(field_maps.dtype)
    phase = example["prior_image"].sgn() * torch.exp(-2j * math.pi * change)
    images = IMAGING.solve(operator, kspace).value.abs() * phase
    # Magnitudes weight the fit by their square; the root lets frames that fit well keep improving.
    residual = (operator(images) - kspace).norm(dim=(-2, -1)) / kspace.norm(dim=(-2, -1))
    return _field_score(residual.mean(), field_maps, example)


def unrolled_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """The normalised error of the unrolled network's images."""
    images = network(example["kspace"], operator_of(example, example["prior_field_map"], cache, at_echo=False))
    error = _relative_error(images, example["reference"], example["mask"])
    return Score(error, {"nrmse": error}, images[0, 0].abs(), example["reference"][0, 0].abs())


def ssdu_loss(network: Any, example: Example, cache: OperatorCache) -> Score:
    """The error on samples that the network was not given (SSDU; Yaman et al. 2020). It needs no reference."""
    kspace, is_held = example["kspace"], example["held_out"]
    operator = operator_of(example, example["prior_field_map"], cache, at_echo=False)
    images = network(kspace, operator, sample_weights=~is_held)
    residual, axes = (operator(images) - kspace) * is_held, (-2, -1)
    share = is_held.float().mean(axes).clamp_min(1e-3)
    loss = (residual.norm(dim=axes) / kspace.norm(dim=axes) / share.sqrt()).mean()
    reference = example.get("reference", images.detach())
    metrics = {"nrmse": _relative_error(images, reference, example["mask"])} if "reference" in example else {}
    return Score(loss, metrics, images[0, 0].abs(), reference[0, 0].abs())


def _predict(network: Any, example: Example) -> Tensor:
    priors = (example["prior_image"], example["prior_field_map"], float(example["echo_time"]))
    return update_field_map(example["images"], *priors, network=network, estimator="network")


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1)).clamp_min(1)


def _relative_error(images: Tensor, reference: Tensor, where: Tensor) -> Tensor:
    power = _mean(squared_magnitude(reference), where).clamp_min(1e-12)
    return (_mean(squared_magnitude(images - reference), where) / power + 1e-12).sqrt().mean()


def _field_errors(error: Tensor, static_error: Tensor, brain: Tensor) -> dict[str, Tensor]:
    return {
        "rmse_hz": _mean(error.square(), brain).sqrt().mean(),
        "static_rmse_hz": _mean(static_error.square(), brain).sqrt().mean(),
    }


def _field_score(loss: Tensor, field_maps: Tensor, example: Example) -> Score:
    prior, brain = example["prior_field_map"], example["brain"]
    labels = example.get("field_maps")
    metrics = {} if labels is None else _field_errors(field_maps - labels, prior - labels, brain)
    changes = (((maps - prior) * brain)[0, 0] for maps in (field_maps, prior if labels is None else labels))
    return Score(loss, metrics, *changes)
