"""The `mrdyn-recon` command."""

from mrdyn.cli.arguments import setting_names
from mrdyn.cli.launch import launch
from mrdyn.cli.recon_config import METHODS, ReconConfig


def main() -> None:
    """Run the method that the command line names."""
    of_methods = [key for method in METHODS for key in setting_names(method, "method.")]
    launch("recon", _run, [*setting_names(ReconConfig), *of_methods])


def _run(settings: ReconConfig) -> None:
    # Imported late, so that --help answers at once.
    from mrdyn.cli.inspection import inspect
    from mrdyn.cli.runner import run

    (inspect if settings.method.name == "inspect" else run)(settings)
