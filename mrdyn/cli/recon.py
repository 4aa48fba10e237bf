"""The `mrdyn-recon` command. Its imports come late, so that --help answers at once."""

import dataclasses
import os
from typing import Any

from mrdyn.cli.about import answer_questions, described
from mrdyn.cli.typos import refuse_typos

_HELP = """\
Field-corrected reconstruction of dynamic fMRI. Without files, a method runs on a simulated scan.

{methods}

Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
Add --cfg job to list every setting of a method, and --config-dir FOLDER to add configs of your own.
"""


def main() -> None:
    """Run the method that the command line names."""
    answer_questions(_HELP.format(methods=described("method")))
    refuse_typos("recon")
    # Huge pages fault in five times faster. torch reads this before its first tensor.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    from mrdyn.cli.launch import launch
    from mrdyn.cli.recon_config import register_schemas

    register_schemas()
    launch("recon", _run)


def _run(config: Any) -> None:
    from omegaconf import OmegaConf

    from mrdyn.checks import one_line
    from mrdyn.cli.recon_run import Destination, request_of, run
    from mrdyn.workflow.inspection import inspect

    request = request_of(config)
    if config.method.name == "inspect":
        for depth, line in inspect(request):
            print("  " * depth + one_line(line), flush=True)
        return
    destination = Destination(config.output, config.overwrite, config.subject, config.task)
    if report := run(request, config.simulation, destination, OmegaConf.to_yaml(dataclasses.asdict(config))):
        print(f"Report: {report}")
