import csv
import signal
import time

import pytest
import torch

from mrdyn import load_network
from mrdyn.cli import fit
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.storage import load_tree
from mrdyn.training import losses
from mrdyn.training.batches import stacked
from mrdyn.training.data import ExampleData
from mrdyn.training.settings import DataSettings, Population, TaskSettings
from mrdyn.training.task import Task
from tests.commands import TINY_SCAN, only, recon, run, start, train, volume
from tests.truth import error

POPULATION = {"subjects": 2, "slices": 1, "frames": 3, "voxel_size": [0.007, 0.007], "fov": 0.224, "coils": [2]}


class OwnDenoiser(torch.nn.Conv2d):
    def __init__(self, size):
        super().__init__(2, 2, size, padding="same")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    population = [f"data.simulation.{key}={value}" for key, value in POPULATION.items()]
    steps = ["trainer.accelerator=cpu", "trainer.max_steps=4", "trainer.validation_interval=2", "data.crop=32"]
    return [*population, *steps, f"data.cache={tmp_path_factory.mktemp('cache')}"]


def weights(folder):
    return torch.nn.utils.parameters_to_vector(
        p.contiguous() for p in load_network(folder / "network.safetensors").parameters()
    )


@pytest.mark.slow
def test_validation_error_falls_and_the_checkpoint_reconstructs(tiny, tmp_path, smooth_heads):
    tiny = [*tiny, f"data.cache={tmp_path}/cache"]
    train(
        *tiny, "trainer.max_steps=80", "trainer.validation_interval=20", "data.batch_size=8", f"output={tmp_path}/run"
    )
    with only(tmp_path, "metrics.csv").open() as file:
        errors = [
            float(row["validation/rmse_hz"]) / float(row["validation/static_rmse_hz"])
            for row in csv.DictReader(file)
            if row["validation/rmse_hz"]
        ]
    assert errors[-1] < 0.6
    assert len(list(tmp_path.glob("run/pictures/*.png"))) == 4
    assert only(tmp_path, "events.out.tfevents.*").stat().st_size > 1000
    recon(*TINY_SCAN, f"method.checkpoint={tmp_path}/run/checkpoint.safetensors", f"output={tmp_path}/out")
    assert volume(tmp_path / "out").max() > 0.2


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(tiny, tmp_path, monkeypatch):
    arguments = [*tiny, "trainer.max_steps=7", "trainer.precision=bf16-mixed"]
    train(*arguments, f"output={tmp_path}/whole")

    def stop(self, trainer, *_):
        if trainer.global_step == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(SystemExit):
        patched.setattr(fit._Announcer, "on_train_batch_end", stop)
        train(*arguments, f"output={tmp_path}/resumed")
    assert load_tree(tmp_path / "resumed/checkpoint.safetensors", "checkpoint")["global_step"] == 4
    train(*arguments, f"output={tmp_path}/resumed")
    assert torch.equal(weights(tmp_path / "resumed"), weights(tmp_path / "whole"))


@pytest.mark.parametrize("experiment", ["paper", "image_loss", "self_supervised", "unrolled"])
@pytest.mark.slow
def test_every_experiment_moves_the_weights(tiny, tmp_path, experiment):
    own = [f"network.denoiser={__name__}.OwnDenoiser", "+network.denoiser_arguments.size=3"] * (
        experiment == "unrolled"
    )
    train(f"experiment={experiment}", *tiny, *own, "trainer.precision=bf16-mixed", f"output={tmp_path}")
    moments = load_tree(tmp_path / "checkpoint.safetensors", "checkpoint")["optimizer_states"][0]["state"].values()
    # The last bias cancels in the shipped network, which is anchored.
    moving = list(moments)[:-1] if experiment in ("image_loss", "self_supervised") else moments
    assert all(0 < part["exp_avg"].abs().max() < 1 for part in moving)
    assert len(moments) == (3 if own else 18)


@pytest.mark.slow
def test_labels_from_a_users_three_echo_files_are_near_the_truth(tmp_path):
    for subject in (1, 2):
        recon(
            "method=fieldmap",
            *TINY_SCAN[:3],
            "simulation.protocol.slice_offset=0.03",
            f"simulation.seed={subject}",
            f"output={tmp_path}/{subject}",
        )
    files = [str(tmp_path / f"{subject}/sourcedata/scan.h5") for subject in (1, 2)]
    data = ExampleData(DataSettings(files=files, cache=str(tmp_path / "cache")), with_physics=False, seed=0)
    data.prepare_data()
    data.setup("fit")
    (example,), truth = data.validation.examples, torch.from_numpy(volume(tmp_path / "2", "truth_fieldmap.nii.gz"))
    assert len(data.training.examples) == 1
    assert (example["field_maps"] - truth[:, :, 0].movedim(2, 0))[:, example["brain"]].abs().median() < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(many workers|treespec)")
def test_trainer_test_runs_the_physics_and_the_kspace_loss_prefers_the_truth(tmp_path):
    import lightning

    population = Population(**POPULATION, translation=0.0, rotation=0.0)
    data = ExampleData(
        DataSettings(labels="truth", simulation=population, cache=str(tmp_path)), with_physics=True, seed=0
    )
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, default_root_dir=tmp_path)
    (metrics,) = trainer.test(Task(load_network(), TaskSettings(loss="kspace")), datamodule=data, verbose=False)
    assert metrics["test/rmse_hz"] < 0.3 * metrics["test/static_rmse_hz"]
    example = data.validation[0]
    oracle = example["field_maps"][:, None] * float(example["echo_time"])
    right, static = (
        losses.kspace_loss(network, *stacked([example]), OperatorCache()).loss
        for network in (lambda _: oracle, lambda x: x[:, 4:])
    )
    assert right < 0.3 * static


@pytest.mark.slow
def test_two_processes_and_workers_give_the_weights_of_one(tiny, tmp_path):
    run("train.py", *tiny, "trainer.devices=2", "data.workers=1", cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    (folder,) = tmp_path.glob("outputs/*")
    train(*tiny, f"output={tmp_path}/one")
    assert error(weights(folder), weights(tmp_path / "one")) < 1e-4


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(tiny, tmp_path):
    arguments = [*tiny, "trainer.max_steps=20"]
    run("train.py", *arguments, f"output={tmp_path}/whole")
    process = start("train.py", *arguments, f"output={tmp_path}/killed")
    while len(list(tmp_path.glob("killed/pictures/*"))) < 3 and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert "Resuming" in run("train.py", *arguments, f"output={tmp_path}/killed")
    assert torch.equal(weights(tmp_path / "killed"), weights(tmp_path / "whole"))


@pytest.mark.slow
def test_a_sweep_through_the_submitit_launcher(tiny, tmp_path):
    run("train.py", "--multirun", "cluster=local", *tiny, "task.learning_rate=1e-3,1e-4", cwd=tmp_path)
    first, second = tmp_path.glob("outputs/train-*")
    assert not torch.equal(weights(first), weights(second))
    assert "gpus_per_node: ${trainer.devices}" in run("train.py", "cluster=slurm", "--cfg", "hydra", cwd=tmp_path)
