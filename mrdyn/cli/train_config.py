"""The types of `mrdyn-train`'s settings; docs/settings.md describes each."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore

from mrdyn.training.settings import DataSettings, TaskSettings


@dataclass
class NetworkSettings:
    """The network that is trained, and the weights that it starts from."""

    kind: str = "fieldmapnet"
    initial: str | None = None
    channels: int = 16
    invariant: bool = True
    anchored: bool = False
    neighbouring_slices: int = 0
    earlier_frames: int = 0
    stages: int = 4
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)
    module: str | None = None
    module_arguments: dict[str, Any] = field(default_factory=dict)


@dataclass
class TrainerSettings:
    """The settings that are passed on to Lightning's trainer. Steps are those of the optimiser."""

    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    precision: str = "32-true"
    max_steps: int = 1000
    validation_interval: int = 100
    gradient_clip: float = 1.0
    accumulate_grad_batches: int = 1
    strategy: str | None = None
    callbacks: list[Any] = field(default_factory=list)
    loggers: list[Any] = field(default_factory=list)


@dataclass
class TrainConfig:
    """All settings of `mrdyn-train`."""

    name: str = "custom"
    seed: int = 0
    network: NetworkSettings = field(default_factory=NetworkSettings)
    task: TaskSettings = field(default_factory=TaskSettings)
    data: DataSettings = field(default_factory=DataSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    output: str | None = None
    overwrite: bool = False


def register_schema() -> None:
    """Tell Hydra the type that the config file names."""
    ConfigStore.instance().store("train_schema", TrainConfig)
