"""The `mrdyn-recon` command."""

from omegaconf import DictConfig, OmegaConf

from mrdyn.cli.launch import launch, plain_errors
from mrdyn.cli.recon_config import ReconConfig


def main() -> None:
    """Run the method that the command line names."""
    launch("recon", _run)


def _run(config: DictConfig) -> None:
    with plain_errors():
        # Imported late, so that --help answers at once.
        from mrdyn.cli.inspection import inspect
        from mrdyn.cli.runner import run

        settings = OmegaConf.to_object(config)
        assert isinstance(settings, ReconConfig)
        (inspect if settings.method.name == "inspect" else run)(settings)
