"""The `mrdyn-evaluate` command. Its imports come late, so that --help answers at once."""

from typing import Any

from mrdyn.cli.about import answer_questions
from mrdyn.cli.typos import refuse_typos

_HELP = """\
Score checkpoints and the baselines on held-out subjects, and draw the FieldMapNet paper's Figures 3 and 4.

a small simulated set, in a few minutes (default)
    mrdyn-evaluate
your checkpoints, over the whole brain of two subjects
    mrdyn-evaluate "checkpoints=[a.safetensors,b.safetensors]" size=full "seeds=[100001,100002]"
some of the conditions: still, motion, large_motion, 7T, low_snr, epi, gre_prior, multiband, 3d_epi and undersampled
    mrdyn-evaluate "conditions=[motion,7T]"
a measured head
    mrdyn-evaluate head.magnitude=magnitude1.nii.gz head.field_map=phasediff.nii.gz
your own multi-echo series
    mrdyn-evaluate "data.files=[sub-11.h5,sub-12.h5]" checkpoints=a.safetensors
a reconstruction network of your own, on fully sampled scans
    mrdyn-evaluate data.files=c.h5 data.undersampling=4 checkpoints=a.safetensors network.module=mine.Net

Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
Add --cfg job to list every setting.
"""


def main() -> None:
    """Score what the command line names."""
    answer_questions(_HELP)
    refuse_typos("evaluate")
    from mrdyn.cli.evaluate_config import register_schema
    from mrdyn.cli.launch import launch

    register_schema()
    launch("evaluate", _run)


def _run(config: Any) -> None:
    from mrdyn.cli.evaluate_run import run

    run(config)
