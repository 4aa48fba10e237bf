"""The `mrdyn-train` command. Its imports come late, so that --help answers at once."""

from typing import Any

from mrdyn.cli.about import answer_questions

_HELP = """\
Train FieldMapNet or the unrolled network, on simulated subjects or on your own scans.

experiment=quick            a two-minute run of FieldMapNet on a few simulated subjects (default)
    mrdyn-train
experiment=paper            the paper's recipe: three-echo labels, MAE, Adam at 1e-4
    mrdyn-train experiment=paper "data.files=[sub-01.h5,sub-02.h5]"
experiment=shipped          the recipe of the shipped weights (docs/training.md has its three stages)
    mrdyn-train experiment=shipped_start trainer.devices=4
experiment=shipped_motion   its last stage, with estimated priors that move with the head
    mrdyn-train experiment=shipped_motion
experiment=image_loss       adapt the shipped weights through the reconstruction
    mrdyn-train experiment=image_loss
experiment=self_supervised  adapt them on single-echo k-space alone
    mrdyn-train experiment=self_supervised "data.files=[a.h5,b.h5]" "data.priors=[a0.h5,b0.h5]"
experiment=unrolled         the unrolled network, on undersampled spirals
    mrdyn-train experiment=unrolled
experiment=ssdu             the unrolled network, on your own scans with no reference images
    mrdyn-train experiment=ssdu "data.files=[a.h5,b.h5]" "data.priors=[a0.h5,b0.h5]"

Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
Add --multirun cluster=slurm to submit to Slurm, and --cfg job to list every setting.
"""


def main() -> None:
    """Train a network as the command line says."""
    answer_questions(_HELP)
    from mrdyn.cli.arguments import setting_names
    from mrdyn.cli.launch import launch
    from mrdyn.cli.train_config import TrainConfig

    launch("train", _run, list(setting_names(TrainConfig)))


def _run(settings: Any) -> None:
    from mrdyn.cli.fit import fit

    fit(settings)
