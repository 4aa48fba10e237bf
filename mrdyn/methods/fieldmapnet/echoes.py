"""The series to analyse, `desc-preproc_bold`: every echo, corrected and realigned."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mrdyn.methods.fieldmapnet.motion_stages import Motion, realigned_like_first
from mrdyn.methods.fieldmapnet.results import Realigned, RealignedEchoes
from mrdyn.methods.imaging import Images
from mrdyn.workflow.job import Job, Output
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Step, for_the_volume

_DESCRIPTION = "Magnitude, corrected by each frame's field map and realigned. All echoes have the same poses and scale"


def with_preprocessed_echoes(job: Job, motion: Motion | None, echo_times: Sequence[float]) -> Job:
    """`job`, which realigns its first echo if it estimates `motion`, with a file for each echo. Times are in s."""
    if motion is None:
        return job
    outputs: list[Output] = []
    for echo, time in enumerate(echo_times):
        name = f"echo-{echo + 1}_" * (len(echo_times) > 1) + "desc-preproc_bold"
        sidecar = {"EchoTime": time, "Units": "arbitrary", "Description": _DESCRIPTION}
        if echo == 0:
            outputs.append(Output(Realigned, lambda block: block.magnitudes, "func", name, sidecar))
        else:
            outputs.append(Output(RealignedEchoes, partial(_of_echo, echo), "func", name, sidecar))
    stages = list(job.stages)
    if len(echo_times) > 1:
        stages.append(for_the_volume(RealignedEchoes, partial(_realign_later, motion, len(echo_times)), by_block=True))
    return dataclasses.replace(job, stages=stages, outputs=[*job.outputs, *outputs])


def _realign_later(motion: Motion, echoes: int, step: Step) -> RealignedEchoes:
    parts = [realigned_like_first(motion, step, partial(_magnitudes, echo)) for echo in range(1, echoes)]
    return RealignedEchoes(torch.stack(parts))


def _magnitudes(echo: int, results: Results, index: int, block: range) -> Tensor:
    return results.load(Images, index, block).values[:, echo].abs()


def _of_echo(echo: int, block: RealignedEchoes) -> Tensor:
    return block.magnitudes[echo - 1]
