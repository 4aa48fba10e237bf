"""The `mrdyn-train` command. Its imports come late, so that --help answers at once."""

from typing import Any

from mrdyn.cli.about import answer_questions
from mrdyn.cli.typos import refuse_typos

_HELP = """\
Train a field-map or a reconstruction network, on simulated subjects or on your own scans.

experiment=quick            a two-minute run of FieldMapNet on a few simulated subjects (default)
    mrdyn-train
experiment=paper            the paper's recipe: three-echo labels, MAE, Adam at 1e-4
    mrdyn-train experiment=paper "data.files=[sub-01.h5,sub-02.h5]"
experiment=shipped_weights  the recipe of the shipped weights, from start to end
    mrdyn-train experiment=shipped_weights
experiment=shipped_start    the first stage of version 0.2's weights; experiment=shipped output=outputs/shipped is
                            the second, and experiment=shipped_motion the last
experiment=image_loss       adapt the shipped weights through the reconstruction
    mrdyn-train experiment=image_loss
experiment=self_supervised  adapt them on single-echo k-space alone
    mrdyn-train experiment=self_supervised "data.files=[a.h5,b.h5]" "data.priors=[a0.h5,b0.h5]"
experiment=unrolled         a reconstruction network, on simulated spirals or your fully sampled scans
    mrdyn-train experiment=unrolled "data.files=[a.h5,b.h5]" data.undersampling=4 network.module=mine.Net
experiment=ssdu             the unrolled network, on your own scans with no reference images
    mrdyn-train experiment=ssdu "data.files=[a.h5,b.h5]" "data.priors=[a0.h5,b0.h5]"

Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
Add --multirun cluster=slurm to submit to Slurm, and --cfg job to list every setting.
"""


def main() -> None:
    """Train a network as the command line says."""
    answer_questions(_HELP)
    refuse_typos("train")
    from mrdyn.cli.launch import launch
    from mrdyn.cli.train_config import register_schema

    register_schema()
    launch("train", _run)


def _run(settings: Any) -> None:
    from mrdyn.cli.fit import fit

    fit(settings)
