"""The `mrdyn-train` command."""

from omegaconf import DictConfig, OmegaConf

from mrdyn.cli.launch import launch, plain_errors
from mrdyn.cli.train_config import TrainConfig


def main() -> None:
    """Train a network as the command line says."""
    launch("train", _run)


def _run(config: DictConfig) -> None:
    with plain_errors():
        from mrdyn.cli.fit import fit  # imported late, so that --help answers at once

        settings = OmegaConf.to_object(config)
        assert isinstance(settings, TrainConfig)
        fit(settings)
