"""What a GPU node, its libraries and its scheduler do to a run, by mocks."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mrdyn
from benchmarks.launches import as_on_a_gpu
from mrdyn.cli import fit
from mrdyn.cli.launch import plain_errors
from mrdyn.cli.train_config import TrainConfig
from mrdyn.io.geometry import Geometry
from mrdyn.physics.nufft.gridding import GriddingNufft
from mrdyn.physics.operator import model_of
from mrdyn.physics.speeds import speeds_of
from mrdyn.storage import load_tree
from mrdyn.training.checkpoints import KeepGood
from mrdyn.workflow.executor import execute
from mrdyn.workflow.job import Extent, Job
from mrdyn.workflow.ranks import choose_device
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.stages import for_each_group
from mrdyn.workflow.stored_results import StoredResults
from tests.cli.test_train import tiny, weights  # noqa: F401
from tests.commands import ROOT, run, start, train
from tests.other_device import OTHER, OtherDevice
from tests.truth import direct_sum, error, make_case, random_complex


@dataclass(frozen=True)
class Size:
    value: torch.Tensor


def executed(folder, fault, largest):
    """The results of a stage on eight slices that raises `fault` for a group of more than `largest`."""

    def stage(steps):
        if len(steps) > largest:
            raise fault
        return [Size(torch.tensor(len(steps)))] * len(steps)

    geometry = Geometry(mrdyn.Grid((4, 4), (0.1, 0.1)), 8, torch.eye(4).numpy())
    sizes = {"frames": 1, "frames_per_block": 1, "slices_per_group": 8}
    extent = Extent(geometry=geometry, repetition_time=1.0, device=torch.device("cpu"), **sizes)
    job = Job(
        title="", inputs=None, extent=extent, stages=[for_each_group(Size, stage, by_block=False)], remarks=Remarks()
    )
    results = StoredResults(folder, 8, extent.blocks, job.scopes)
    with plain_errors():
        execute(job, results, hidden=True)
    return results


@pytest.mark.parametrize(
    "fault", [RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"), torch.AcceleratorError("an illegal memory access")]
)
def test_a_fault_of_the_gpu_ends_the_run_with_its_cause(tmp_path, fault):
    with pytest.raises(SystemExit, match=str(fault)):
        executed(tmp_path, fault, 4)
    assert not list(tmp_path.glob("*failed*"))


@pytest.mark.parametrize(
    "fault",
    [
        torch.OutOfMemoryError(),
        torch.AcceleratorError("CUDA error: out of memory"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_a_group_that_runs_out_of_memory_is_halved(tmp_path, fault):
    results = executed(tmp_path, fault, 3)
    assert [int(results.load(Size, index).value) for index in range(8)] == [2] * 8
    with pytest.raises(SystemExit, match="Out of memory"):
        executed(tmp_path / "none", fault, 0)


def test_a_busy_gpu_is_named():
    with (
        mock.patch.multiple(torch.cuda, is_available=lambda: True, device_count=lambda: 1),
        mock.patch("torch.zeros", side_effect=torch.AcceleratorError("CUDA error: the device is busy\nmore")),
        pytest.raises(mrdyn.InputError, match=r"cuda:0 .*the device is busy\); choose"),
    ):
        choose_device("auto")


def test_eigenvectors_are_found_in_double_precision():
    seen = []

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if "eigh" in function.__name__:
                seen.append(arguments[0].dtype)
            return function(*arguments, **(keywords or {}))

    grid, trajectory, _ = make_case("in")
    A = mrdyn.FieldCorrectedNufft(grid, trajectory, coil_maps=random_complex(2, 6, *grid.shape).cfloat())
    with Spy():
        mrdyn.reconstruct(A, A(torch.rand(3, 1, *grid.shape)), penalty=mrdyn.LowRank(0.1), max_iterations=1)
    assert set(seen) == {torch.complex128}


def test_the_choice_of_algorithms_asks_neither_the_card_nor_the_clock():
    with mock.patch("time.perf_counter_ns", side_effect=AssertionError):
        assert (
            speeds_of(torch.device("cuda", 0)) == speeds_of(torch.device("cuda", 1)) != speeds_of(torch.device("cpu"))
        )


@pytest.mark.parametrize(("budget", "has_tables"), [(2**25, True), (2**10, False)])
def test_the_budget_bounds_the_workspace_and_the_tables(budget, has_tables):
    grid, trajectory, maps = make_case("in")
    image = random_complex(*grid.shape).cfloat()
    with as_on_a_gpu(), torch.no_grad(), OtherDevice():
        A = mrdyn.FieldCorrectedNufft(grid, trajectory, **maps, memory_budget=budget).to(OTHER)
        found = A(image.to(OTHER)).cpu()
        (encoding,) = model_of(A, image.to(OTHER)).plan.encodings
        assert isinstance(encoding.nufft(encoding.box, 1), GriddingNufft) == has_tables
    assert encoding.workspace <= 2**21
    assert error(found, direct_sum(grid, trajectory, image, **maps)) < 1e-3


def trainer(folder):
    return fit._trainer(TrainConfig(), folder, KeepGood(folder, folder, 0, []))


def test_slurms_plain_task_count_gets_a_message(tmp_path):
    with (
        mock.patch.dict(os.environ, SLURM_NTASKS="8", SLURM_JOB_NAME="job", SLURM_PROCID="0"),
        pytest.raises(mrdyn.InputError, match="--cpus-per-task=8"),
    ):
        trainer(tmp_path)


def test_apples_gpu_is_not_chosen(tmp_path):
    with mock.patch("lightning.pytorch.accelerators.MPSAccelerator.is_available", return_value=True):
        assert trainer(tmp_path).strategy.root_device.type == ("cuda" if torch.cuda.is_available() else "cpu")


def test_training_takes_the_gpu_where_there_is_one_and_logs_its_device(tiny, tmp_path, capsys):  # noqa: F811
    train(*tiny, "trainer.accelerator=auto", "trainer.max_steps=2", f"output={tmp_path}")
    assert f"Working on {'cuda:0' if torch.cuda.is_available() else 'the CPU'}" in capsys.readouterr().err
    assert weights(tmp_path).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("visible", "expected"), [({}, "0"), ({"CUDA_VISIBLE_DEVICES": "3"}, "3")])
def test_a_local_sweep_sees_its_gpus(tiny, tmp_path, visible, expected):  # noqa: F811
    (tmp_path / "spy.py").write_text(
        "import os, pathlib, lightning\n"
        "class Spy(lightning.Callback):\n"
        "    def setup(self, *_, **__):\n"
        "        pathlib.Path('seen').write_text(os.environ['CUDA_VISIBLE_DEVICES'])\n"
    )
    environment = {key: value for key, value in os.environ.items() if key != "CUDA_VISIBLE_DEVICES"} | visible
    spy = "trainer.callbacks=[{_target_: spy.Spy}]"
    run("train.py", "--multirun", "cluster=local", *tiny, spy, cwd=tmp_path, env=environment)
    assert (tmp_path / "seen").read_text() == expected


@pytest.mark.slow
@pytest.mark.parametrize("state", ["COMPLETING Reason=TimeLimit", "COMPLETING Reason=None PreemptTime=None"])
def test_sigterm_saves_requeues_and_resumes_to_the_same_weights(tiny, tmp_path, state):  # noqa: F811
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\necho JobState={state}\n')
    scontrol.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "77"}
    settings = [*tiny, "trainer.max_steps=40", "trainer.validation_interval=13"]
    process = start("train.py", *settings, f"output={tmp_path}/a", env=environment)
    while not (tmp_path / "a/checkpoint.safetensors").exists() and process.poll() is None:
        time.sleep(0.02)
    time.sleep(0.15)
    process.send_signal(signal.SIGTERM)
    log = process.communicate(timeout=200)[0]
    step = load_tree(tmp_path / "a/checkpoint.safetensors", "checkpoint")["global_step"]
    assert process.returncode == 143 and f"Terminated at step {step}" in log and "resume" in log
    assert ("requeue 77" in (tmp_path / "calls").read_text()) == ("TimeLimit" in state)
    if "TimeLimit" in state:
        for name in "ab":
            train(*settings, f"output={tmp_path}/{name}")
        assert torch.equal(weights(tmp_path / "a"), weights(tmp_path / "b"))


@pytest.mark.slow
def test_the_comparisons_of_command_and_library_pass_as_on_a_gpu_node():
    chosen = ["tests/methods/test_calls.py", "-m", "slow", "-k", "equal and command"]
    line = [sys.executable, "-m", "pytest", "-q", "-p", "tests.gpu_node", *chosen]
    result = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
