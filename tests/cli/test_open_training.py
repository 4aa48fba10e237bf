"""A user's own code in training, and failures that must not be silent."""

import csv
import os
import re
import shutil
from typing import ClassVar

import lightning
import numpy as np
import pytest
import torch

from mrdyn import FieldMapNet, InputError, ScanFile, load_network, save_network, training
from mrdyn.cli import fit
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.storage import load_tree
from mrdyn.training.batches import stacked
from mrdyn.training.items import Items
from mrdyn.training.losses import ssdu_loss
from tests.cli.test_train import tiny, weights  # noqa: F401
from tests.commands import ROOT, TINY_SCAN, only, recon, run, train, volume

pytestmark = pytest.mark.slow

HERE = "tests.cli.test_open_training"


class Doubled(FieldMapNet):
    def forward(self, inputs):
        return 2 * super().forward(inputs)


class Counter(lightning.Callback):
    seen: ClassVar[list] = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append((type(optimizer), optimizer.defaults["momentum"]))


def step_of(path):
    return load_tree(path, "checkpoint")["global_step"]


@pytest.fixture
def settings(tiny):  # noqa: F811
    return [*tiny, "data.batch_size=4"]


def test_a_run_that_diverges_stops_and_saves_no_weights(settings, tmp_path):
    with pytest.raises(SystemExit, match=r"diverged.*task\.learning_rate"):
        train(*settings, "task.learning_rate=1e4", f"output={tmp_path}/run")
    assert not list(tmp_path.glob("run/*.safetensors"))


def test_a_run_shorter_than_the_interval_is_validated_at_its_end(settings, tmp_path):
    train(*settings, "trainer.validation_interval=50", "trainer.max_steps=2", f"output={tmp_path}/run")
    assert step_of(tmp_path / "run/best.safetensors") == 2


def test_a_late_divergence_keeps_the_last_good_checkpoint(settings, tmp_path, monkeypatch):
    def spoil(self, trainer, module, *_):
        if trainer.global_step == 3:
            module.network.head.bias.data.fill_(torch.nan)

    monkeypatch.setattr(fit._Announcer, "on_train_batch_end", spoil)
    with pytest.raises(SystemExit, match="last good checkpoint"):
        train(*settings, f"output={tmp_path}/run")
    for name in ("checkpoint", "best"):
        assert step_of(tmp_path / f"run/{name}.safetensors") == 2
        assert load_network(tmp_path / f"run/{name}.safetensors").head.bias.isfinite().all()


def test_the_best_checkpoint_is_not_the_last(settings, tmp_path, monkeypatch):
    def worsen(self, trainer, module, *_):
        module.network.head.bias.data += trainer.global_step == 3

    monkeypatch.setattr(fit._Announcer, "on_train_batch_end", worsen)
    train(*settings, f"output={tmp_path}/run")
    assert [step_of(tmp_path / f"run/{name}.safetensors") for name in ("best", "checkpoint")] == [2, 4]


@pytest.mark.parametrize(
    "given",
    [
        ["network.denoiser=torch.nn.Identity"],
        ["network.stages=2"],
        ["network.kind=unrolled", "network.initial=shipped"],
        ["network.channels=8", "network.initial=shipped"],
        ["network.channels=8", "experiment=unrolled"],
    ],
)
def test_a_setting_with_no_effect_is_refused(settings, tmp_path, given):
    with pytest.raises(SystemExit, match=f"{given[0]} has no effect"):
        train(*settings, *given, f"output={tmp_path}/run")


def test_a_subclass_does_not_come_back_as_its_base(tmp_path):
    network, inputs = Doubled(channels=2), torch.randn(1, 5, 8, 8)
    save_network(network, tmp_path / "own.safetensors")
    with pytest.raises(InputError, match="Doubled"):
        load_network(tmp_path / "own.safetensors")
    assert torch.equal(load_network(tmp_path / "own.safetensors", module=Doubled(channels=2))(inputs), network(inputs))


def test_more_steps_continue_the_run(settings, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = [*settings, "task.schedule=constant"]
    train(*arguments, "trainer.max_steps=6", "output=whole")
    for steps, said in ((4, "Training in"), (6, "Resuming in"), (6, "already finished")):
        capsys.readouterr()
        train(*arguments, f"trainer.max_steps={steps}")
        assert said in capsys.readouterr().err
    assert torch.equal(weights(only(tmp_path, "train-*")), weights(tmp_path / "whole"))


def test_optimiser_callbacks_loggers_and_accumulation(settings, tmp_path):
    plain = [*settings, "task.optimizer=torch.optim.SGD", "+task.optimizer_arguments.momentum=0.5"]
    train(*plain, f"output={tmp_path}/whole")
    logger = f"trainer.loggers=[{{_target_: lightning.pytorch.loggers.CSVLogger, save_dir: '{tmp_path}/own'}}]"
    halves = [
        "data.batch_size=2",
        "trainer.accumulate_grad_batches=2",
        f"trainer.callbacks=[{{_target_: {HERE}.Counter}}]",
    ]
    train(*plain, *halves, logger, f"output={tmp_path}/halves")
    assert Counter.seen == [(torch.optim.SGD, 0.5)] * 4
    assert "validation/loss" in only(tmp_path / "own", "metrics.csv").read_text()
    torch.testing.assert_close(weights(tmp_path / "halves"), weights(tmp_path / "whole"), atol=1e-7, rtol=0)


def test_the_example_trains_on_two_processes_in_a_slurm_shell_and_reconstructs(settings, tmp_path):
    shell = {"SLURM_PROCID": "0", "SLURM_NTASKS": "1", "SLURM_JOB_NAME": "bash", "SLURM_JOB_ID": "7"}
    own = ["network.module=mine.Net", "+network.module_arguments.width=8", "task.loss=mine.loss"]
    longer = ["+task.loss_arguments.delta=0.1", "trainer.max_steps=150", "task.learning_rate=0.01"]
    place = {"cwd": ROOT / "examples", "env": os.environ | shell}
    run(
        "train.py",
        *settings,
        *own,
        *longer,
        "trainer.validation_interval=75",
        "trainer.devices=2",
        f"output={tmp_path}/run",
        **place,
    )
    with only(tmp_path, "metrics.csv").open() as file:
        last = [row for row in csv.DictReader(file) if row["validation/rmse_hz"]][-1]
    assert float(last["validation/rmse_hz"]) < 0.7 * float(last["validation/static_rmse_hz"])

    applied = [*TINY_SCAN, f"method.checkpoint={tmp_path}/run/network.safetensors", f"output={tmp_path}/out"]
    assert "method.module=" in run("recon.py", *applied, expect=1, **place)
    run("recon.py", *applied, "method.module=mine.Net", "+method.module_arguments.width=8", **place)
    assert volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz").std(-1).max() > 0.5


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """Two subjects, as three-echo raw files, as arrays of their first echo, and as images."""
    folder = tmp_path_factory.mktemp("scans")
    protocol = [*TINY_SCAN[:3], "simulation.protocol.slices=1", "simulation.protocol.echo_times=[0.027,0.028,0.0292]"]
    for seed in (1, 2):
        recon("method=mbir", *protocol, f"simulation.seed={seed}", f"subject={seed}", f"output={folder}/{seed}")
        scan = ScanFile(folder / f"{seed}/sourcedata/scan.h5")
        np.save(folder / f"{seed}/kspace.npy", scan.kspace()[:, 0].numpy())
    np.save(folder / "k.npy", scan.trajectories[0].k.numpy())
    return folder


def test_images_give_the_labels_that_their_raw_files_give(scans):
    def images(seed, part):
        return [str(path) for path in sorted(scans.glob(f"{seed}/sub-*/func/*part-{part}*.nii.gz"))]

    raw = [str(scans / f"{seed}/sourcedata/scan.h5") for seed in (1, 2)]
    pictures = [{"phase": images(seed, "phase"), "magnitude": images(seed, "mag")} for seed in (1, 2)]
    sets = [training.ExampleData(training.DataSettings(files, cache=str(scans), crop=32)) for files in (raw, pictures)]
    first, second = (data.datasets()[1][2] for data in sets)
    inside, changes = first["brain"] > 0, [item["target"] - item["inputs"][4:] for item in (first, second)]
    assert (changes[0] - changes[1])[inside].abs().median() < 0.3 * changes[0][inside].abs().median()
    assert not torch.equal(*(sets[1].datasets(epoch)[0][0]["inputs"] for epoch in (0, 1)))
    with pytest.raises(InputError, match="Images have no k-space"):
        training.ExampleData(training.DataSettings(pictures), with_physics=True)
    with pytest.raises(InputError, match="kspase"):
        training.ExampleData(training.DataSettings([{"kspase": raw[0]}]))


def test_the_manuals_config_for_arrays_trains(scans, tmp_path, monkeypatch):
    (config,) = re.findall(r"```yml\n(.*?)```", (ROOT / "docs/training.md").read_text(), re.DOTALL)
    (tmp_path / "my_conf/experiment").mkdir(parents=True)
    (tmp_path / "my_conf/experiment/site.yaml").write_text(config)
    shutil.copy(scans / "k.npy", tmp_path)
    for seed in (1, 2):
        shutil.copy(scans / f"{seed}/kspace.npy", tmp_path / f"sub-0{seed}.npy")
        np.save(
            tmp_path / f"sub-0{seed}_prior.npy", ScanFile(scans / f"{seed}/sourcedata/prior.h5").kspace()[0].numpy()
        )
    monkeypatch.chdir(tmp_path)
    train("--config-dir", "my_conf", "experiment=site", "trainer.max_steps=1", "output=run")
    assert (tmp_path / "run/network.safetensors").exists()


def test_a_sequence_beside_a_raw_file_counts_in_the_name_of_a_new_training_set(tmp_path):
    def names():
        settings = training.DataSettings([str(tmp_path / f"{name}.dat") for name in "ab"], cache=str(tmp_path))
        return list(training.ExampleData(settings).builders)

    for name in "ab":
        (tmp_path / f"{name}.dat").write_text(name)
    found = [names()]
    for text in ("first", "mended"):
        (tmp_path / "a.seq").write_text(text)
        found.append(names())
    assert len({each[0] for each in found}) == 3 and len({each[1] for each in found}) == 1
    found[0][0].touch()
    assert names() == found[0]
    with pytest.raises(InputError, match="with_physics=True"):
        training.ExampleData(training.DataSettings(labels="samples"))


def test_ssdu_trains_on_arrays_and_never_sees_the_samples_that_score_it(scans, tmp_path):
    options = "axes:[frames,coils,samples],matrix:[32,32],fov:[0.24,0.24],dwell_time:4e-6,echo_times:[0.027]"
    files = ",".join(f"{{kspace:{scans}/{seed}/kspace.npy}}" for seed in (1, 2))
    settings = [f"data.files=[{files}]", f"+data.options={{{options},trajectory:{scans}/k.npy}}"]
    settings += ["trainer.max_steps=2", "trainer.validation_interval=2", "network.stages=1", f"data.cache={tmp_path}"]
    train("experiment=ssdu", *settings, f"output={tmp_path}/run")
    network = load_network(tmp_path / "run/network.safetensors")
    (example,) = load_tree(next(tmp_path.glob("*.safetensors")), "training set")
    item = Items([example], training.DataSettings(), True, 0)[0]
    spoiled = item | {"kspace": torch.where(item["held_out"], 0, item["kspace"])}
    with torch.no_grad():
        first, second = (ssdu_loss(network, stack, OperatorCache()) for stack in stacked([item, spoiled]))
    assert torch.equal(first.estimate, second.estimate) and second.loss > 2 * first.loss


def test_an_item_keeps_each_frame_with_its_own_trajectory():
    numbers = torch.arange(6.0)
    example = {"kspace": numbers[:, None, None].expand(6, 2, 40), "k": numbers[:, None, None].expand(6, 40, 2)}
    item = Items([example | {"times": torch.zeros(40), "fov": torch.ones(2)}], training.DataSettings(), True, 0)[0]
    assert torch.equal(item["k"][:, 0, 0], item["kspace"][:, 0, 0]) and len(item["times"]) == 40
