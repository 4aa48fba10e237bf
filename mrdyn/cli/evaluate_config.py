"""The types of `mrdyn-evaluate`'s settings; docs/settings.md describes each."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore

from mrdyn.evaluation.settings import EvaluationSettings


@dataclass
class OwnClasses:
    """The user's classes, for those checkpoints that need one."""

    module: str | None = None
    module_arguments: dict[str, Any] = field(default_factory=dict)
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)


@dataclass
class EvaluateConfig(EvaluationSettings):
    """All settings of `mrdyn-evaluate`. A checkpoint is a path, or a dict of its `path` and keys of `OwnClasses`."""

    checkpoints: list[Any] = field(default_factory=list)
    network: OwnClasses = field(default_factory=OwnClasses)
    output: str | None = None
    overwrite: bool = False


def register_schema() -> None:
    """Tell Hydra the type that the config file names."""
    ConfigStore.instance().store("evaluate_schema", EvaluateConfig)
