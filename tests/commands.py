"""Run the commands, in this process for speed or in their own as a user would."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import nibabel
from hydra.core.hydra_config import HydraConfig

from mrdyn.cli import evaluate as evaluate_command
from mrdyn.cli import recon as recon_command
from mrdyn.cli import train as train_command

ROOT = Path(__file__).resolve().parents[1]
_TINY_PROTOCOL = ("matrix=32", "coils=2", "frames=3", "slices=2", "slice_spacing=0.024", "slice_offset=-0.008")
_NEARLY_STILL = ("breathing=4", "drift=10", "translation=1e-4", "rotation=0.1")
TINY_SCAN = [f"simulation.protocol.{setting}" for setting in _TINY_PROTOCOL]
TINY_SCAN += [f"simulation.physiology.{setting}" for setting in _NEARLY_STILL]


def _call(command, arguments):
    try:
        with mock.patch.object(sys, "argv", ["mrdyn", *map(str, arguments)]):
            command.main()
    finally:
        HydraConfig.instance().cfg = None


def recon(*arguments):
    _call(recon_command, arguments)


def train(*arguments):
    _call(train_command, arguments)


def evaluate(*arguments):
    _call(evaluate_command, arguments)


def start(script, *arguments, launcher=(), **options):
    line = [sys.executable, *launcher, str(ROOT / script), *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def run(script, *arguments, expect=0, **options):
    process = start(script, *arguments, **options)
    output = process.communicate(timeout=900)[0]
    assert process.returncode == expect, output
    return output


def only(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def volume(folder, pattern="*part-mag*_bold.nii.gz"):
    return nibabel.load(only(folder, pattern)).get_fdata()
