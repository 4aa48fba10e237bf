"""Lightning checkpoints without pickle."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from mrdyn.checks import InputError
from mrdyn.storage import load_tree, save_tree

_MOST_GROWTH = 1000.0  # training has diverged once the loss is more than this many times that of the first step


class SafeCheckpoints(CheckpointIO):
    """Stores checkpoints in the format of `mrdyn.storage`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tree(Path(path), "checkpoint", checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_tree(Path(path), "checkpoint")

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class KeepGood(lightning.Callback):
    """Saves checkpoints after each validation and on SIGTERM, and stops a run that diverges.

    Args:
        latest: the file of the last checkpoint, from which training resumes.
        best: the file of the checkpoint with the lowest validation loss.
        seed: with the step and the process's rank, it seeds torch's random numbers at each step.
        trained_on: the marks of the subjects that the run sees, which go into each checkpoint.
    """

    def __init__(self, latest: Path, best: Path, seed: int, trained_on: list[str]) -> None:
        self.latest = latest
        self.best = best
        self.seed = seed
        self.trained_on = trained_on
        self.first_loss: float | None = None
        self.best_loss = math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"losses": torch.tensor([self.first_loss or 0.0, self.best_loss], dtype=torch.float64, device="cpu")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.first_loss, self.best_loss = state_dict["losses"].tolist()

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["trained_on"] = self.trained_on

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, batch: Any, index: int) -> None:
        # A user's network may draw random numbers; tying them to the step spares storing their state.
        if index % trainer.accumulate_grad_batches == 0:
            torch.manual_seed(hash((self.seed, trainer.global_step, trainer.global_rank)) % 2**63)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        # The first loss is the yardstick for divergence. The last is checked here, since no validation may follow it.
        if self.first_loss is None or trainer.global_step == trainer.max_steps:
            loss = float(trainer.strategy.reduce(outputs["loss"].detach().clone())) * trainer.accumulate_grad_batches
            self.first_loss = abs(loss) if self.first_loss is None else self.first_loss
            self._require_no_divergence(trainer, loss)
        # The weights are the same on every device, so all stop together.
        if not torch.nn.utils.get_total_norm(module.parameters()).isfinite():
            self._stop(trainer, "the weights are no longer finite")

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics["validation/loss"])
        self._require_no_divergence(trainer, loss)
        if loss < self.best_loss:
            self.best_loss = loss
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.latest, weights_only=False)

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        # Lightning raises this between two batches, and in every process.
        if isinstance(exception, SIGTERMException):
            trainer.save_checkpoint(self.latest, weights_only=False)

    def _require_no_divergence(self, trainer: lightning.Trainer, loss: float) -> None:
        if not math.isfinite(loss) or (self.first_loss and loss > _MOST_GROWTH * self.first_loss):
            self._stop(trainer, f"the loss is {loss:.3g}, and began at {self.first_loss:.3g}")

    def _stop(self, trainer: lightning.Trainer, symptom: str) -> None:
        kept = f"The last good checkpoint is {self.latest}." if self.latest.exists() else "No weights are saved."
        raise InputError(
            f"Training diverged at step {trainer.global_step}: {symptom}; lower task.learning_rate, or look for a "
            f"division by zero in the loss. {kept}"
        )
