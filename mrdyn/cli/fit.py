"""Put a training run together from its settings."""

import dataclasses
import logging
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import OmegaConf
from tqdm.auto import tqdm

from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.cli.launch import log, own_module
from mrdyn.cli.train_config import NetworkSettings, TrainConfig
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import SHIPPED_WEIGHTS, Network, load_network, save_network
from mrdyn.runs.folder import RunFolder
from mrdyn.runs.ranks import rank
from mrdyn.storage import digest, file_digest, write_text
from mrdyn.training.cache import without_defaults
from mrdyn.training.checkpoints import KeepLatest, SafeCheckpoints
from mrdyn.training.data import ExampleData
from mrdyn.training.task import Task

_PRODUCTS = ("config.yaml", "checkpoint.safetensors", "network.safetensors", "csv", "tensorboard", "pictures")
# Stands for the shipped weights of any release, so that a run which began from them keeps its name and resumes.
_SHIPPED = "b1610da169cb3cbe3a4ca77936324edae6946100214cee4a717a86d2d73a1f22"
_LABELS = {"mae": ("echoes", "truth"), "kspace": ("none", "echoes", "truth"), "unrolled": ("images",)}
# Lightning's advice that does not apply: the data is in memory, and its order follows from the step.
_ADVICE = ".*(many workers|is not resumable|isinstance.treespec|is not empty|persistent_workers)"


def fit(config: TrainConfig) -> None:
    """Train, or resume the run that these settings started."""
    require_positive(max_steps=config.trainer.max_steps, validation_interval=config.trainer.validation_interval)
    require_choice(
        f"With task.loss={config.task.loss}, data.labels",
        config.data.labels,
        _LABELS.get(config.task.loss, _LABELS["mae"]),
    )
    torch.manual_seed(config.seed)
    task = Task(_network(config.network), config.task)
    data = ExampleData(config.data, config.task.uses_physics, config.seed)
    fingerprint = _fingerprint(config, data)
    inputs = [] if config.network.initial is None else [_initial_weights(config.network)]
    folder = RunFolder(
        Path(config.output or f"outputs/train-{config.name}-{fingerprint[:8]}"), fingerprint, _PRODUCTS, inputs
    )
    checkpoint, weights = folder.path / "checkpoint.safetensors", folder.path / "network.safetensors"

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with folder.claimed(config.overwrite) if rank() == 0 else nullcontext(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _ADVICE)
        if folder.finished and not config.overwrite:
            log.info(f"This run is already finished; add overwrite=true to repeat it. Weights: {weights}")
            return
        if rank() == 0:
            write_text(folder.path / "config.yaml", OmegaConf.to_yaml(dataclasses.asdict(config)))
        resumes = folder.unfinished and checkpoint.exists()
        if resumes and isinstance(task.network, FieldMapNet):
            task.network = load_network(checkpoint).train()
        log.info(f"{'Resuming' if resumes else 'Training'} in {folder.path}")
        trainer = _trainer(config, folder.path, KeepLatest(checkpoint, config.seed))
        trainer.fit(task, datamodule=data, ckpt_path=checkpoint if resumes else None)
        if trainer.global_step < config.trainer.max_steps:
            raise KeyboardInterrupt
        trainer.save_checkpoint(checkpoint, weights_only=False)
        if trainer.is_global_zero:
            save_network(task.network, weights)
            folder.finish()
            log.info(f"Weights: {weights}")


def _network(settings: NetworkSettings) -> Network:
    require_choice("network.kind", settings.kind, ("fieldmapnet", "unrolled"))
    denoiser = own_module(settings.denoiser, settings.denoiser_arguments)
    if settings.initial is not None:
        network = load_network(_initial_weights(settings), denoiser=denoiser)
        if isinstance(network, FieldMapNet):
            network.anchored |= settings.anchored
        return network
    if settings.kind == "unrolled":
        return UnrolledNetwork(denoiser=denoiser, stages=settings.stages)
    return FieldMapNet(channels=settings.channels, invariant=settings.invariant, anchored=settings.anchored)


def _initial_weights(settings: NetworkSettings) -> Path:
    return SHIPPED_WEIGHTS if settings.initial == "shipped" else Path(str(settings.initial))


def _fingerprint(config: TrainConfig, data: ExampleData) -> str:
    """All that decides the weights; where the run executes does not."""
    settings: dict[str, Any] = dataclasses.asdict(config) | {"output": None, "overwrite": None}
    settings["trainer"] |= dict.fromkeys(("accelerator", "devices", "num_nodes"))
    settings["data"] |= dict.fromkeys(("workers", "cache", "files", "priors"))
    settings["data"]["simulation"] = without_defaults(settings["data"]["simulation"], adjacent=False)
    settings["network"] = without_defaults(settings["network"], anchored=False)
    initial = config.network.initial
    initial = _SHIPPED if initial == "shipped" else initial and file_digest(Path(initial))
    return digest([settings, initial, [path.name for path in data.builders]])


def _trainer(config: TrainConfig, folder: Path, keeper: KeepLatest) -> lightning.Trainer:
    settings = config.trainer
    # The "true" half precisions would cast the physics' tensors as well as the network's.
    require_choice("trainer.precision", settings.precision, ("32-true", "bf16-mixed", "16-mixed"))
    precision: Any = settings.precision
    try:
        return lightning.Trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy="ddp" if settings.devices * settings.num_nodes > 1 else "auto",
            precision=precision,
            max_steps=settings.max_steps,
            max_epochs=-1,
            val_check_interval=settings.validation_interval,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            gradient_clip_val=settings.gradient_clip,
            log_every_n_steps=min(10, settings.max_steps),
            logger=[CSVLogger(folder, "csv"), TensorBoardLogger(folder, "tensorboard", version="")],
            callbacks=[keeper, _Announcer()],
            plugins=[SafeCheckpoints()],
            default_root_dir=folder,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"The trainer's settings do not suit this machine: {error}") from error


class _Announcer(lightning.Callback):
    """A bar over the steps, and a line for each validation."""

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        hidden = None if trainer.is_global_zero else True
        self.bar = tqdm(desc="Training", total=trainer.max_steps, initial=trainer.global_step, disable=hidden)

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        metrics = {name: value for name, value in trainer.callback_metrics.items() if name.startswith("validation/")}
        if metrics:
            self.bar.clear()
            listed = ", ".join(f"{name.partition('/')[2]} {value:.4g}" for name, value in metrics.items())
            log.info(f"Step {trainer.global_step}: validation {listed}")

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()
