"""The `mrdyn-train` command."""

from mrdyn.cli.arguments import setting_names
from mrdyn.cli.launch import launch
from mrdyn.cli.train_config import TrainConfig


def main() -> None:
    """Train a network as the command line says."""
    launch("train", _run, list(setting_names(TrainConfig)))


def _run(settings: TrainConfig) -> None:
    from mrdyn.cli.fit import fit  # imported late, so that --help answers at once

    fit(settings)
