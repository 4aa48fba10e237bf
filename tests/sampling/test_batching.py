"""Grids and trajectories in a user's own batches and files."""

import dataclasses
import subprocess
import sys

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.plugins import DoublePrecision
from torch.utils.data import default_collate

from mrdyn import FieldCorrectedNufft, Grid, InputError, spiral
from tests.truth import error, random_complex

GRID = Grid((12, 12), (0.24, 0.24))


def test_a_collated_batch_gives_each_example_its_own_signal():
    examples = [
        {"grid": GRID, "trajectory": spiral(GRID, echo_time=time), "image": random_complex(12, 12)}
        for time in (0.01, 0.03)
    ]
    batch = DoublePrecision().convert_input(move_data_to_device(default_collate(examples), "cpu"))
    field_map = 10 * torch.rand(12, 12)
    found = FieldCorrectedNufft(batch["grid"], batch["trajectory"], field_map=field_map)(batch["image"])
    for kspace, example in zip(found, examples):
        assert (
            error(kspace, FieldCorrectedNufft(GRID, example["trajectory"], field_map=field_map)(example["image"]))
            < 1e-3
        )


def test_lightning_moves_the_trajectory_and_keeps_the_grid():
    moved = move_data_to_device({"grid": GRID, "trajectory": spiral(GRID)}, "meta")
    assert moved["grid"] == GRID and moved["trajectory"].k.is_meta and moved["trajectory"].times.is_meta


def test_examples_that_cannot_share_a_batch_are_named():
    with pytest.raises(InputError, match="share their grid"):
        default_collate([GRID, Grid((12, 12), (0.2, 0.2))])
    with pytest.raises(InputError, match="one length"):
        default_collate([spiral(GRID), spiral(GRID, shots=2)])


def test_a_new_process_loads_both_without_unpickling(tmp_path):
    torch.save({"grid": GRID, "trajectory": spiral(GRID)}, tmp_path / "saved.pt")
    script = """import torch; from mrdyn import Grid, spiral; saved = torch.load("saved.pt")
assert saved["grid"] == Grid((12, 12), (0.24, 0.24)) and saved["trajectory"].k.equal(spiral(saved["grid"]).k)"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_both_stay_read_only_dataclasses():
    trajectory = spiral(GRID)
    for instance, name, value in ((GRID, "shape", (8, 8)), (trajectory, "k", 0.5 * trajectory.k)):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(instance, name, value)
        assert getattr(dataclasses.replace(instance, **{name: value}), name) is not getattr(instance, name)
    assert len({GRID, Grid((12, 12), (0.24, 0.24))}) == 1
