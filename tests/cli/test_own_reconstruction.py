"""A user's reconstruction network and loss, from files in fastMRI's layout through the three commands."""

import csv
from typing import ClassVar

import pytest
import torch
from torch import nn

from mrdyn import FieldMapNet, UnrolledNetwork, load_network, save_network
from tests.commands import ROOT, evaluate, recon, train, volume
from tests.io.scans import write_fastmri
from tests.truth import error

pytestmark = pytest.mark.slow

HERE = "tests.cli.test_own_reconstruction"
SHORT = ["trainer.accelerator=cpu", "trainer.max_steps=2", "trainer.validation_interval=2"]


class Scaled(nn.Module):
    seen: ClassVar[list] = []

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, kspace, physics):
        images = physics.adjoint(kspace)
        self.seen.append(float(images.detach().abs().quantile(0.8)))
        return self.gain * images


class Flat(Scaled):
    def forward(self, kspace, physics):
        return super().forward(kspace, physics).flatten(1)


class Subclass(UnrolledNetwork):
    def forward(self, kspace, physics):
        return super().forward(kspace, physics)


BATCHES = []


def recording_loss(network, batch):
    BATCHES.append(batch | {"training": network.training})
    return (network(batch["kspace"], batch["physics"]) - batch["target"]).abs().mean()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fastmri")
    truths = [write_fastmri(folder / f"file{seed}.h5", seed, slices=4 if seed < 4 else 2) for seed in range(6)]
    return [str(folder / f"file{seed}.h5") for seed in range(6)], truths


def on(paths):
    return ["experiment=unrolled", f"data.files=[{','.join(paths)}]", f"data.cache={paths[0]}-cache"]


def table(folder):
    with (folder / "metrics.tsv").open() as file:
        return {row["method"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_the_example_is_trained_applied_and_scored(files, tmp_path, monkeypatch):
    paths, truths = files
    assert len((ROOT / "examples/my_unrolled.py").read_text().splitlines()) < 40
    monkeypatch.chdir(ROOT / "examples")
    own, weights = "my_unrolled.Net", tmp_path / "run/network.safetensors"
    steps = ["trainer.max_steps=250", "trainer.validation_interval=250", "trainer.accelerator=cpu"]
    train(
        *on(paths[:5]),
        "data.undersampling=3",
        f"network.module={own}",
        "task.loss=my_unrolled.loss",
        *steps,
        f"output={tmp_path}/run",
    )

    applied = ["method=unrolled", f"method.checkpoint={weights}", f"method.module={own}"]
    recon(*applied, f"data.kspace={paths[5]}", f"output={tmp_path}/images")
    assert (
        error(torch.from_numpy(volume(tmp_path / "images"))[..., 0].movedim(2, 0), torch.from_numpy(truths[5])) < 0.05
    )

    scored = [f"checkpoints=[{weights}]", f"network.module={own}", f"data.files=[{paths[5]}]", "data.undersampling=3"]
    evaluate(*scored, f"output={tmp_path}/scores")
    rows = table(tmp_path / "scores")
    assert float(rows[str(weights)]["nrmse"]) < 0.8 * float(rows["zero_filled"]["nrmse"])
    assert float(rows[str(weights)]["ssim"]) > float(rows["static"]["ssim"])


def test_batches_are_undersampled_anew_and_the_named_subjects_are_kept_apart(files, tmp_path, capsys):
    BATCHES.clear()
    paths, names = files[0][3:], ["data.validation_subjects=[file4]", "data.test_subjects=[file5.h5]"]
    own = [f"network.module={HERE}.Scaled", f"task.loss={HERE}.recording_loss", "data.undersampling=4"]
    train(*on(paths), *own, *names, *SHORT, "trainer.max_steps=2", f"output={tmp_path}/run")
    assert [(int(batch["subject"]), batch["training"]) for batch in BATCHES] == [(0, True)] * 2 + [(1, False)] * 2 + [
        (2, False)
    ] * 2
    assert [int(batch["slice"]) for batch in BATCHES[2:]] == [0, 1, 0, 1]
    first, second = BATCHES[:2]
    assert first["kspace"].shape == (1, 4, 32 * 8) and not torch.equal(first["physics"].k, second["physics"].k)
    assert error(first["physics"](first["target"]), first["kspace"]) < 0.05
    assert "test loss" in capsys.readouterr().err

    # The network meets images of the same scale in use as in training.
    weights = tmp_path / "run/network.safetensors"
    recon(
        "method=unrolled",
        f"method.checkpoint={weights}",
        f"method.module={HERE}.Scaled",
        f"data.kspace={paths[2]}",
        f"output={tmp_path}/images",
    )
    assert 0.6 < Scaled.seen[0] < 1.3 and 0.6 < Scaled.seen[-1] < 1.3
    scored = [f"checkpoints={weights}", f"network.module={HERE}.Scaled", "data.undersampling=4"]
    for path, is_seen in zip(paths[1:], (True, False)):
        capsys.readouterr()
        evaluate(*scored, f"data.files={path}", f"output={tmp_path}/{is_seen}")
        assert ("too good" in capsys.readouterr().err) == is_seen


@pytest.mark.parametrize(("name", "loss"), [("Subclass", "unrolled"), ("Scaled", "ssdu")])
def test_our_losses_train_a_users_network_and_the_command_applies_it(files, tmp_path, name, loss):
    paths = files[0][4:]
    train(
        *on(paths),
        "data.undersampling=2",
        f"network.module={HERE}.{name}",
        f"task.loss={loss}",
        *SHORT,
        f"output={tmp_path}/run",
    )
    applied = ["method=unrolled", f"method.checkpoint={tmp_path}/run/network.safetensors", f"data.kspace={paths[1]}"]
    with pytest.raises(SystemExit, match="method.module="):
        recon(*applied, f"output={tmp_path}/out")
    recon(*applied, f"method.module={HERE}.{name}", f"output={tmp_path}/out")
    assert error(torch.from_numpy(volume(tmp_path / "out"))[..., 0].movedim(2, 0), torch.from_numpy(files[1][5])) < 0.2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "set data.undersampling"),
        (["data.undersampling=0.5"], "factor from 1 up"),
        (["data.undersampling=4", "data.centre_share=0.5"], "centre_share"),
        (["data.undersampling=2", "data.test_subjects=[file9]"], "name one of file4.h5, file5.h5"),
        (["data.undersampling=2", "data.test_subjects=[file4]", "data.validation_subjects=[file4]"], "for both"),
        (["data.undersampling=2", f"network.module={HERE}.Flat"], r"must return the images, \(1, 32, 32\)"),
    ],
)
def test_what_cannot_train_is_refused(files, tmp_path, settings, message):
    with pytest.raises(SystemExit, match=message):
        train(*on(files[0][4:]), *settings, *SHORT, f"output={tmp_path}/run")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_network_saves_as_the_one_that_it_wraps(tmp_path):
    network, inputs, path = FieldMapNet(channels=2), torch.randn(1, 5, 8, 8), tmp_path / "a.safetensors"
    save_network(torch.compile(network, backend="eager"), path)
    for module in (None, FieldMapNet(channels=2), torch.compile(FieldMapNet(channels=2), backend="eager")):
        loaded = load_network(path, module=module)
        assert all(map(torch.equal, loaded.parameters(), network.parameters()))
    assert torch.equal(load_network(path)(inputs), network(inputs))
    unrolled = UnrolledNetwork()
    unrolled.denoiser = torch.compile(unrolled.denoiser, backend="eager")
    save_network(unrolled, path)
    assert all(map(torch.equal, load_network(path).parameters(), unrolled.parameters()))
