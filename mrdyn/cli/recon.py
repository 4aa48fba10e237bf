"""The `mrdyn-recon` command. Its imports come late, so that --help answers at once."""

from typing import Any

from mrdyn.cli.about import answer_questions

_HELP = """\
Field-corrected reconstruction of dynamic fMRI. Without files, a method runs on a simulated scan.

method=fieldmapnet  a field map and a corrected image for each frame of a single-echo series (default)
    mrdyn-recon data.kspace=bold.h5 data.prior=three_echoes.h5
method=mbir         model-based reconstruction with one static field map
    mrdyn-recon method=mbir data.kspace=scan.h5 data.field_map=fmap.nii.gz
method=fieldmap     field map, R2* and magnetisation from several echoes, raw or NIfTI
    mrdyn-recon method=fieldmap data.kspace=gre.h5
method=track        R2* and field map for each frame, from the signal difference
    mrdyn-recon method=track data.kspace=bold.h5 data.prior=echoes.h5 data.events=events.tsv
method=nmapping     parcel time courses from a yarn-ball readout, or from a BOLD series made into one
    mrdyn-recon method=nmapping data.bold=bold.nii.gz data.atlas=atlas.nii.gz
method=unrolled     a trained unrolled network
    mrdyn-recon method=unrolled method.checkpoint=network.safetensors data.kspace=scan.h5
method=inspect      what a file holds and how it would be read
    mrdyn-recon method=inspect data.kspace=scan.h5

Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
Add --cfg job to list every setting of a method, and --config-dir FOLDER to add configs of your own.
"""


def main() -> None:
    """Run the method that the command line names."""
    answer_questions(_HELP)
    from mrdyn.cli.arguments import setting_names
    from mrdyn.cli.launch import launch
    from mrdyn.cli.recon_config import METHODS, ReconConfig

    of_methods = [key for method in METHODS for key in setting_names(method, "method.")]
    launch("recon", _run, [*setting_names(ReconConfig), *of_methods])


def _run(settings: Any) -> None:
    from mrdyn.cli.inspection import inspect
    from mrdyn.cli.runner import run

    (inspect if settings.method.name == "inspect" else run)(settings)
