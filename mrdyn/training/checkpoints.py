"""Lightning checkpoints without pickle."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import CheckpointIO

from mrdyn.storage import load_tree, save_tree


class SafeCheckpoints(CheckpointIO):
    """Stores checkpoints in the format of `mrdyn.storage`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tree(Path(path), "checkpoint", checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_tree(Path(path), "checkpoint")

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class KeepLatest(lightning.Callback):
    """Replaces one checkpoint after each validation, from which training resumes exactly."""

    def __init__(self, path: Path, seed: int) -> None:
        self.path, self.seed = path, seed

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        # A user's network may draw random numbers; tying them to the step spares storing their state.
        torch.manual_seed(hash((self.seed, trainer.global_step, trainer.global_rank)) % 2**63)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            trainer.save_checkpoint(self.path, weights_only=False)
