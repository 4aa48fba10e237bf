"""Put a training run together from its settings."""

import dataclasses
import logging
import os
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm.auto import tqdm
from yaml import YAMLError

from mrdyn.checks import InputError, require_choice, require_positive
from mrdyn.cli.launch import log, own_code, own_module
from mrdyn.cli.termination import end_terminated_run
from mrdyn.cli.train_config import TrainConfig
from mrdyn.cli.train_network import build_network, initial_weights
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.interface import reconstructs
from mrdyn.networks.weights import describe, load_network
from mrdyn.storage import digest, file_digest, save_tree, write_text
from mrdyn.training.cache import ADDED_TO_POPULATION, without_defaults
from mrdyn.training.checkpoints import KeepGood, SafeCheckpoints
from mrdyn.training.data import ExampleData
from mrdyn.training.task import Task
from mrdyn.workflow.folder import RunFolder
from mrdyn.workflow.ranks import device_name, is_first

# The files and folders that a training run writes into its output folder.
_PRODUCTS = (
    "config.yaml",
    "checkpoint.safetensors",
    "best.safetensors",
    "network.safetensors",
    "csv",
    "tensorboard",
    "pictures",
)
# A fingerprint uses this in place of the digest of the shipped weights, whatever the release, so that a run which
# began from them keeps its name and resumes.
_SHIPPED_DIGEST = "b1610da169cb3cbe3a4ca77936324edae6946100214cee4a717a86d2d73a1f22"
# Settings that format version 1 began without. They enter a fingerprint only when they differ from their defaults.
_ADDED_KEYS = {
    "data": ("options", "validation_subjects", "test_subjects", "undersampling", "centre_share", "regular"),
    "network": ("anchored", "module", "module_arguments", "neighbouring_slices", "earlier_frames"),
    "task": ("loss_arguments", "optimizer", "optimizer_arguments", "through_physics"),
    "trainer": ("accumulate_grad_batches", "strategy", "callbacks", "loggers"),
}
# The values of `data.labels` that each loss can train on. Any other loss takes those of "mae".
_LABELS_FOR_LOSS = {
    "mae": ("echoes", "truth"),
    "kspace": ("none", "echoes", "truth"),
    "unrolled": ("images",),
    "ssdu": ("samples", "images"),
}
# Lightning's advice that does not apply: the data is in memory, its order follows from the step, and the log
# names the device.
_IGNORED_WARNINGS = (
    ".*(many workers|is not resumable|isinstance.treespec|is not empty|persistent_workers|available but not used)"
)


def fit(config: TrainConfig) -> None:
    """Train, or resume the run that these settings started."""
    require_positive(max_steps=config.trainer.max_steps, validation_interval=config.trainer.validation_interval)
    require_positive(accumulate_grad_batches=config.trainer.accumulate_grad_batches)
    torch.manual_seed(config.seed)
    own_loss = own_code(config.task.loss) if "." in config.task.loss else None
    task = Task(build_network(config.network), config.task, own_loss, own_code(config.task.optimizer))
    require_choice(f"With task.loss={config.task.loss}, data.labels", config.data.labels, _labels_for(task))
    data = ExampleData(
        config.data, config.task.uses_physics or reconstructs(task.network), config.seed, network=task.network
    )
    folder, earlier_fingerprint = _destination(config, data)
    checkpoint, best, weights = (folder.path / f"{name}.safetensors" for name in ("checkpoint", "best", "network"))

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with (
        folder.claimed(config.overwrite, earlier_fingerprint) if is_first() else nullcontext(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", _IGNORED_WARNINGS)
        if folder.finished and not config.overwrite:
            log.info(f"This run is already finished; add overwrite=true to repeat it. Weights: {weights}")
            return
        if is_first():
            write_text(folder.path / "config.yaml", OmegaConf.to_yaml(dataclasses.asdict(config)))
        # Under torchrun, another process may get here before the first has claimed the folder of a shorter run.
        extends_run = bool(earlier_fingerprint and not config.overwrite)
        resumes = (folder.unfinished or extends_run) and checkpoint.exists()
        if resumes and type(task.network) is FieldMapNet:
            task.network = load_network(checkpoint).train()
        log.info(f"{'Resuming' if resumes else 'Training'} in {folder.path}")
        trainer = _trainer(config, folder.path, KeepGood(checkpoint, best, config.seed, data.trained_on))
        log.info(f"Working on {device_name(trainer.strategy.root_device)}.")
        try:
            trainer.fit(task, datamodule=data, ckpt_path=checkpoint if resumes else None)
        except SIGTERMException:
            end_terminated_run(checkpoint, trainer.global_step)
        if trainer.global_step < config.trainer.max_steps and not trainer.should_stop:
            raise KeyboardInterrupt
        trainer.save_checkpoint(checkpoint, weights_only=False)
        if config.data.test_subjects:
            trainer.test(task, data.test_dataloader(), verbose=False)
        if trainer.is_global_zero:
            save_tree(weights, "network", {"network": describe(task.network), "trained_on": data.trained_on})
            folder.finish()
            log.info(f"Weights: {weights}")


def _labels_for(task: Task) -> tuple[str, ...]:
    """The values of `data.labels` that the task's loss can train on."""
    if task.own_loss is None:
        return _LABELS_FOR_LOSS.get(task.settings.loss, _LABELS_FOR_LOSS["mae"])
    if reconstructs(task.network):
        return _LABELS_FOR_LOSS["ssdu"]
    return _LABELS_FOR_LOSS["kspace" if task.settings.through_physics else "mae"]


def _fingerprint(config: TrainConfig, data: ExampleData, max_steps: int) -> str:
    """Hash all that decides the trained weights. The hardware, the paths and the loggers are left out."""
    settings: dict[str, Any] = dataclasses.asdict(config) | {"output": None, "overwrite": None}
    settings["trainer"] |= dict.fromkeys(("accelerator", "devices", "num_nodes", "strategy"))
    settings["trainer"] |= {"max_steps": max_steps, "loggers": []}
    settings["data"] |= dict.fromkeys(("workers", "cache", "files", "priors"))
    settings["data"]["simulation"] = without_defaults(settings["data"]["simulation"], **ADDED_TO_POPULATION)
    for group, names in _ADDED_KEYS.items():
        defaults = vars(getattr(TrainConfig(), group))
        settings[group] = without_defaults(settings[group], **{name: defaults[name] for name in names})
    initial = config.network.initial
    if initial == "shipped":
        initial = _SHIPPED_DIGEST
    elif initial:
        initial = file_digest(Path(initial))
    return digest([settings, initial, [path.name for path in data.builders]])


def _destination(config: TrainConfig, data: ExampleData) -> tuple[RunFolder, str | None]:
    """Return the run's folder and, if that holds the same run with no more steps, that run's fingerprint."""
    steps = config.trainer.max_steps
    inputs = [] if config.network.initial is None else [initial_weights(config.network)]
    fingerprint = _fingerprint(config, data, steps)
    path = Path(config.output or f"outputs/train-{config.name}-{fingerprint[:8]}")
    # The default folder's name depends on max_steps, so a shorter run to extend lies under another name.
    others = [] if config.output or config.overwrite else Path("outputs").glob("train-*")
    shorter = []
    for candidate in [path] if path.exists() else others:
        with suppress(OSError, YAMLError, OmegaConfBaseException, TypeError):
            earlier_steps = OmegaConf.load(candidate / "config.yaml").trainer.max_steps
            run = RunFolder(candidate, _fingerprint(config, data, earlier_steps), _PRODUCTS)
            if earlier_steps <= steps and (run.finished or run.unfinished):
                shorter.append((earlier_steps, candidate, run.fingerprint))
    _, path, earlier_fingerprint = max(shorter, default=(0, path, None))
    return RunFolder(path, fingerprint, _PRODUCTS, inputs), earlier_fingerprint


def _instances(key: str, configs: list[Any]) -> list[Any]:
    """Build the objects that the setting `key` lists, each written as `{_target_: module.Class, argument: value}`."""
    if not all(isinstance(item, dict) and "_target_" in item for item in configs):
        raise InputError(f"Write each of {key} as {{_target_: module.Class, argument: value}}.")
    return [own_module(item["_target_"], {k: v for k, v in item.items() if k != "_target_"}) for item in configs]


def _accelerator(name: str) -> str:
    """Lightning's own choice might be Apple's MPS, which lacks the double precision that the physics needs."""
    if name == "mps":
        raise InputError("Apple's MPS has no double precision; set trainer.accelerator=cpu.")
    return {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}.get(name, name)


def _require_task_layout() -> None:
    """Lightning joins Slurm's tasks as one for each GPU, and must know how they are spread over the nodes."""
    tasks = int(os.environ.get("SLURM_NTASKS", 1))
    is_batch_job = os.environ.get("SLURM_JOB_NAME") not in ("bash", "interactive") and "RANK" not in os.environ
    if tasks > 1 and is_batch_job and "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(
            f"This Slurm job has -n {tasks}, which starts {tasks} trainings. For CPU cores, ask for -n 1 "
            f"--cpus-per-task={tasks}; for several GPUs, ask for --ntasks-per-node equal to trainer.devices."
        )


def _trainer(config: TrainConfig, folder: Path, keeper: KeepGood) -> lightning.Trainer:
    settings = config.trainer
    # The "true" half precisions would cast the physics' tensors as well as the network's.
    require_choice("trainer.precision", settings.precision, ("32-true", "bf16-mixed", "16-mixed"))
    precision: Any = settings.precision
    callbacks = _instances("trainer.callbacks", settings.callbacks)
    loggers = _instances("trainer.loggers", settings.loggers)
    plugins: list[Any] = [SafeCheckpoints()]
    if os.environ.get("SLURM_NTASKS") == "1" and "RANK" not in os.environ:
        plugins.append(LightningEnvironment())  # Slurm has started no other process, so Lightning must
    _require_task_layout()
    try:
        return lightning.Trainer(
            accelerator=_accelerator(settings.accelerator),
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=settings.strategy or ("ddp" if settings.devices * settings.num_nodes > 1 else "auto"),
            accumulate_grad_batches=settings.accumulate_grad_batches,
            precision=precision,
            max_steps=settings.max_steps,
            max_epochs=-1,
            val_check_interval=min(settings.validation_interval, settings.max_steps) * settings.accumulate_grad_batches,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            gradient_clip_val=settings.gradient_clip,
            log_every_n_steps=min(10, settings.max_steps),
            logger=[CSVLogger(folder, "csv"), TensorBoardLogger(folder, "tensorboard", version=""), *loggers],
            callbacks=[keeper, _Announcer(), *callbacks],
            plugins=plugins,
            default_root_dir=folder,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"The trainer's settings do not suit this machine: {error}") from error


class _Announcer(lightning.Callback):
    """Shows a progress bar over the steps, and logs a line for each validation."""

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        hidden = None if trainer.is_global_zero else True  # with None, tqdm shows the bar only on a terminal
        self.bar = tqdm(desc="Training", total=trainer.max_steps, initial=trainer.global_step, disable=hidden)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.clear()
        self._log(trainer, "validation")

    def on_test_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._log(trainer, "test")

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def _log(self, trainer: lightning.Trainer, stage: str) -> None:
        metrics = {name: value for name, value in trainer.callback_metrics.items() if name.startswith(f"{stage}/")}
        if metrics:
            listed = ", ".join(f"{name.partition('/')[2]} {value:.4g}" for name, value in metrics.items())
            log.info(f"Step {trainer.global_step}: {stage} {listed}")
