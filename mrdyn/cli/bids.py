"""The `mrdyn-bids` command. Its imports come late, so that --help answers at once."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mrdyn import __version__
from mrdyn.cli.typos import refuse_typos

_DESCRIPTION = "Correct the distortion and the motion of every functional run of a BIDS dataset."
_EPILOGUE = """\
Settings of mrdyn-recon may follow as key=value, such as data.skip_frames=3, device=cpu or overwrite=true.
The same command resumes, and several jobs may share OUTPUT_DIR. The exit status is 1 if any run failed."""


def main() -> None:
    """Correct the runs that the command line names."""
    options, settings = _parsed(sys.argv[1:])
    sys.argv[1:] = settings
    refuse_typos("recon")
    from mrdyn.cli.launch import launch
    from mrdyn.cli.recon_config import register_schemas

    register_schemas()
    launch("recon", partial(_run, options))


def _parsed(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """The options of a BIDS App, and the settings for Hydra."""
    parser = argparse.ArgumentParser(prog="mrdyn-bids", description=_DESCRIPTION, epilog=_EPILOGUE)
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the root of the dataset")
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=Path, help="the derivatives dataset to write")
    parser.add_argument("analysis_level", choices=["participant"], help="the only level")
    parser.add_argument(
        "--participant-label",
        "--participant_label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="with or without sub-; by default all",
    )
    parser.add_argument("--dry-run", "--plan", action="store_true", help="list each run's plan, and write nothing")
    parser.add_argument("--version", action="version", version=f"mrdyn {__version__}")
    # A folder's name may hold an equals sign too, so settings begin after the level.
    level = max((place for place, word in enumerate(arguments) if word == "participant"), default=len(arguments))
    is_setting = [place > level and "=" in word and not word.startswith("-") for place, word in enumerate(arguments)]
    options = parser.parse_args([word for word, is_one in zip(arguments, is_setting) if not is_one])
    return options, [word for word, is_one in zip(arguments, is_setting) if is_one]


def _run(options: argparse.Namespace, config: Any) -> None:
    from mrdyn.cli.bids_run import correct_dataset, list_plan, planned_runs

    runs = planned_runs(options.bids_dir, options.participant_label, config)
    if options.dry_run:
        list_plan(runs)
    else:
        correct_dataset(runs, options.bids_dir, options.output_dir, config)
