"""What a training run does on SIGTERM, by which a scheduler takes its node away."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from mrdyn.cli.launch import log
from mrdyn.workflow.ranks import is_first

_PATIENCE = 20  # s for an answer from Slurm
# A job that is being cancelled is COMPLETING, as is one that is timed out or preempted. Only those two say why.
_WANTED_BACK = re.compile(r"JobState=RUNNING|Reason=TimeLimit|PreemptTime=\d")


def end_terminated_run(checkpoint: Path, step: int) -> NoReturn:
    """Say how to resume, ask Slurm to do so, and exit as a shell reports that signal."""
    if is_first():
        resumes = "Slurm has requeued the job, which will resume" if _requeued() else "Run the same command to resume"
        log.warning(f"Terminated at step {step}, which is saved in {checkpoint}. {resumes}.")
    sys.exit(128 + signal.SIGTERM)


def _requeued() -> bool:
    """Requeue this Slurm job, unless there is none or its owner has cancelled it."""
    job = os.environ.get("SLURM_JOB_ID")
    if {"SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID"} <= set(os.environ):
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    with suppress(OSError, subprocess.TimeoutExpired):
        if job and _WANTED_BACK.search(_scontrol("show", "job", job).stdout):
            return _scontrol("requeue", job).returncode == 0
    return False


def _scontrol(*words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["scontrol", *words], capture_output=True, text=True, timeout=_PATIENCE, check=False)
