"""The Lightning module that trains any of the networks."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor, nn

from mrdyn.checks import InputError, require_choice
from mrdyn.networks.interface import name_of, reconstructs
from mrdyn.networks.weights import describe
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.solvers.terms import added
from mrdyn.training import losses
from mrdyn.training.batches import stacked
from mrdyn.training.settings import TaskSettings

_PHYSICS_LOSSES = {
    "image": losses.image_loss,
    "kspace": losses.kspace_loss,
    "unrolled": losses.unrolled_loss,
    "ssdu": losses.ssdu_loss,
}
_WARM_UP_SHARE = 0.03  # the share of the steps over which the cosine schedule raises the learning rate
# A scalar parameter, such as the weight of data consistency, has much further to go than a filter's entry.
_SCALAR_RATE_FACTOR = 10  # its learning rate, as a multiple of the others'


class Task(lightning.LightningModule):
    """Minimises one of the losses, with metrics and a picture at each validation.

    Args:
        network: a `FieldMapNet` or a module with its inputs and output, or a module that is called as
            `network(kspace, physics)`, such as an `UnrolledNetwork`.
        settings: the loss and the schedule.
        own_loss: a function of the network and a batch that returns the loss, in place of `settings.loss`.
        optimizer: the optimizer's class.
    """

    def __init__(
        self,
        network: nn.Module,
        settings: TaskSettings,
        own_loss: Callable[..., Tensor] | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
    ) -> None:
        super().__init__()
        if own_loss is None:
            require_choice("task.loss", settings.loss, ("mae", "mae_rmse", *_PHYSICS_LOSSES))
            if settings.loss_arguments:
                raise InputError(
                    "task.loss_arguments are for a loss of your own; name it as task.loss=module.function."
                )
            if settings.through_physics and settings.loss not in _PHYSICS_LOSSES:
                raise InputError(
                    "task.through_physics is for a loss of your own; name it as task.loss=module.function."
                )
        self.own_loss = own_loss
        self.make_optimizer = optimizer
        require_choice("task.schedule", settings.schedule, ("constant", "cosine"))
        if own_loss is None and reconstructs(network) != (settings.loss in ("unrolled", "ssdu")):
            raise InputError(
                f"task.loss={settings.loss} does not train a {name_of(network)}; pick an experiment: unrolled or ssdu "
                "for a network(kspace, physics), and any other for a field-map network."
            )
        self.network = network.train()
        self.settings = settings
        self._operators = OperatorCache()
        self._has_run = False

    def training_step(self, batch: Any, index: int) -> Tensor:
        score = self._score(batch)
        self.log("train/loss", score.loss, prog_bar=True, batch_size=1)
        return score.loss

    def validation_step(self, batch: Any, index: int) -> None:
        score = self._evaluate(batch, "validation")
        if index == 0 and self.trainer.is_global_zero:
            self._draw(score)

    def test_step(self, batch: Any, index: int) -> None:
        self._evaluate(batch, "test")

    def configure_optimizers(self) -> Any:
        rate = self.settings.learning_rate
        filters = [parameter for parameter in self.parameters() if parameter.ndim > 0]
        scalars = [parameter for parameter in self.parameters() if parameter.ndim == 0]
        groups: list[dict[str, Any]] = [{"params": filters}, {"params": scalars, "lr": _SCALAR_RATE_FACTOR * rate}]
        try:
            optimizer = self.make_optimizer(groups, lr=rate, **self.settings.optimizer_arguments)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot build {self.settings.optimizer} ({error}); mend task.optimizer_arguments."
            ) from error
        steps = self.trainer.max_steps
        if steps < 1 and self.settings.schedule != "constant":
            raise InputError("The cosine schedule needs the Trainer's max_steps; set it, or use schedule='constant'.")

        def rate_factor(step: int) -> float:
            if self.settings.schedule == "constant":
                return 1.0
            warm_up = min(1.0, (step + 1) / (_WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["network"] = describe(self.network)

    def _score(self, batch: Any) -> losses.Score:
        """Score a batch: a dict of patches, or a list of examples for a loss that goes through the physics."""
        if not isinstance(batch, list):
            if self.own_loss is None:
                return losses.field_loss(self.network, batch, with_rmse=self.settings.loss == "mae_rmse")
            return self._own_score(batch, partial(losses.field_loss, self.network, batch, with_rmse=False))
        stacks = stacked(batch)
        scores = list(map(self._stack_score, stacks))

        def mean(values: list[Tensor]) -> Tensor:
            """Average one value for each stack, weighted by the number of examples in it."""
            return added([value * (len(stack["mask"]) / len(batch)) for value, stack in zip(values, stacks)])

        metrics = {name: mean([score.metrics[name] for score in scores]) for name in scores[0].metrics}
        return scores[0]._replace(loss=mean([score.loss for score in scores]), metrics=metrics)

    def _stack_score(self, stack: dict[str, Tensor]) -> losses.Score:
        if self.own_loss is None:
            return _PHYSICS_LOSSES[self.settings.loss](self.network, stack, self._operators)
        standard = partial(losses.standard_score, self.network, stack, self._operators)
        return self._own_score(losses.physics_batch(stack, self._operators), standard)

    def _own_score(self, batch: dict[str, Any], standard: Callable[[], losses.Score]) -> losses.Score:
        """The user's loss. Validation and testing report the `standard` metrics and pictures beside it."""
        assert self.own_loss is not None
        if not self._has_run:
            # The standard score says plainly if the network does not fit its input, which the user's loss would not.
            self._has_run = True
            with torch.no_grad(), torch.random.fork_rng(devices=[]), _evaluating(self.network):
                standard()
        try:
            loss = self.own_loss(self.network, batch, **self.settings.loss_arguments)
        except KeyError as error:
            raise InputError(
                f"{self.settings.loss} asks for {error}, and the batch has {', '.join(sorted(batch))}; for k-space set "
                "task.through_physics=true, and for a target choose data.labels that have one."
            ) from error
        if not isinstance(loss, Tensor) or loss.ndim:
            raise InputError(f"{self.settings.loss} must return a tensor of one number; take the mean over the batch.")
        return losses.Score(loss, {}, loss, loss) if self.training else standard()._replace(loss=loss)

    def _evaluate(self, batch: Any, stage: str) -> losses.Score:
        """Score a batch, and log its loss and metrics under the name of `stage`."""
        score = self._score(batch)
        size = len(batch if isinstance(batch, list) else batch["target"])
        values = {f"{stage}/{name}": value for name, value in {"loss": score.loss, **score.metrics}.items()}
        self.log_dict(values, batch_size=size, sync_dist=True)
        return score

    def _draw(self, score: losses.Score) -> None:
        """Save a picture of the estimate, its reference and their difference, and send it to any TensorBoard logger."""
        estimate, reference = (part.float().cpu().numpy().T for part in (score.estimate, score.reference))
        is_image = reconstructs(self.network)
        limit = float(max(abs(estimate).max(), abs(reference).max())) or 1.0
        figure = Figure((10, 3), layout="constrained")
        panels = {"network": estimate, "reference": reference, "difference": estimate - reference}
        if is_image and (estimate == reference).all():
            # Without fully sampled images, the score's reference is the estimate itself.
            panels = {"network": estimate}
        for axes, (title, values) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
            colours, low = ("gray", 0.0) if is_image and title != "difference" else ("RdBu_r", -limit)
            shown = axes.imshow(values, cmap=colours, vmin=low, vmax=limit, origin="lower")
            figure.colorbar(shown, label="magnitude" if is_image else "change of field (Hz)")
            axes.set(title=title, xticks=[], yticks=[])
        folder = Path(self.trainer.default_root_dir, "pictures")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"step-{self.global_step:07d}.png", dpi=80)
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_figure("validation", figure, self.global_step)


@contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    """Put `network` into evaluation mode for a while, so that a call leaves its running statistics alone."""
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
