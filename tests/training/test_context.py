"""Field-map networks that ask for neighbouring slices and earlier frames; and what batches say of themselves."""

import math

import lightning
import pytest
import torch
from torch import nn

import mrdyn
from mrdyn import FieldMapNet, InputError
from mrdyn.networks.interface import Context
from mrdyn.training import DataSettings, ExampleData, Population, Task, TaskSettings
from mrdyn.training.items import Items
from tests.commands import TINY_SCAN, recon, train, volume

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|treespec|few or far apart)")
TINY = {"subjects": 2, "slices": 1, "frames": 3, "voxel_size": [0.008, 0.008], "fov": 0.224, "coils": [1]}


class Watcher(nn.Module):
    neighbouring_slices, earlier_frames = 1, 2

    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, inputs):
        self.seen.append(inputs)
        return inputs[:, 4:5]


def assert_context(inputs):
    """`inputs` is `(slices, frames, 25, nx, ny)`: its own, the slices below and above, and the last two frames."""
    own, slices, frames = inputs[:, :, :5], len(inputs), inputs.shape[1]
    assert not torch.equal(own[0], own[1]) and not torch.equal(own[:, 0], own[:, 1])
    for index in range(slices):
        for frame in range(frames):
            places = [(max(0, index - 1), frame), (min(slices - 1, index + 1), frame)]
            places += [(index, max(0, frame - 1)), (index, max(0, frame - 2))]
            torch.testing.assert_close(inputs[index, frame, 5:], torch.cat([own[place] for place in places]))


@pytest.mark.slow
def test_a_reconstruction_gives_the_context_across_blocks(monkeypatch):
    simulated, network = mrdyn.simulate_scan(protocol={"matrix": 24, "coils": 1, "frames": 4, "slices": 3}), Watcher()
    monkeypatch.setattr("mrdyn.workflow.job.Extent.blocks", [range(2), range(2, 4)])
    mrdyn.reconstruct_series(simulated.scan, mrdyn.calibrate(simulated.prior), network=network, estimator="network")
    assert_context(torch.cat(network.seen).unflatten(0, (3, 4)))


def test_the_call_and_the_training_items_give_the_same_context():
    images, prior = torch.randn(3, 4, 16, 16, dtype=torch.complex64), torch.randn(3, 1, 16, 16, dtype=torch.complex64)
    field_map, network = torch.randn(3, 1, 16, 16), Watcher()
    mrdyn.update_field_map(images, prior, field_map, 0.03, network=network, estimator="network")
    inputs = torch.cat(network.seen).unflatten(0, (3, 4))
    assert_context(inputs)
    with pytest.raises(InputError, match=r"\(slices, frames, nx, ny\)"):
        mrdyn.update_field_map(images[0], prior[0], field_map[0], 0.03, network=network)

    shared = {"echo_time": torch.tensor(0.03), "brain": torch.ones(16, 16, dtype=bool), "frame": torch.arange(4)}
    shared |= {"k": torch.randn(40, 2), "times": torch.zeros(40), "fov": torch.ones(2), "scan": torch.tensor(0)}
    examples = [
        shared | {"images": own, "prior_image": before[0], "prior_field_map": field[0], "field_maps": own.real}
        for own, before, field in zip(images, prior, field_map)
    ]
    examples = [example | {"subject": torch.tensor(subject)} for subject in (0, 1) for example in examples]
    patches, slices = (Items(examples, DataSettings(), physics, None, Context.of(network)) for physics in (False, True))
    for subject in (0, 1):
        found = torch.stack([patches[12 * subject + number]["inputs"] for number in range(12)])
        torch.testing.assert_close(found, inputs.flatten(0, 1), atol=1e-4, rtol=0)
        torch.testing.assert_close(slices[3 * subject + 2]["context"], inputs[2, :, 5:])


@pytest.mark.slow
def test_a_network_with_context_trains_and_is_applied(tmp_path):
    population = [f"data.simulation.{key}={value}" for key, value in (TINY | {"slices": 6}).items()]
    settings = [
        *population,
        "network.neighbouring_slices=1",
        "network.earlier_frames=1",
        f"data.cache={tmp_path}/cache",
    ]
    settings += ["trainer.max_steps=2", "trainer.accelerator=cpu", "data.crop=24", f"output={tmp_path}/run"]
    for mend in ("adjacent", "continuous"):
        with pytest.raises(SystemExit, match=f"data.simulation.{mend}=true"):
            train(*settings)
        settings.append(f"data.simulation.{mend}=true")
    train(*settings)
    checkpoint = f"method.checkpoint={tmp_path}/run/network.safetensors"
    recon(*TINY_SCAN, checkpoint, f"output={tmp_path}/raw")
    magnitude, phase = (next((tmp_path / "raw").rglob(f"*part-{part}*.nii.gz")) for part in ("mag", "phase"))
    images = [f"data.magnitude={magnitude}", f"data.phase={phase}", "method.estimator=network", checkpoint]
    recon(*images, f"data.field_map={tmp_path}/raw/sourcedata/truth_prior_fieldmap.nii.gz", f"output={tmp_path}/images")
    for name in ("raw", "images"):
        assert volume(tmp_path / name, "*fieldmapnet_fieldmap.nii.gz").std(-1).max() > 0.5


def test_a_network_that_does_not_fit_its_input_is_named():
    images = torch.randn(2, 8, 8, dtype=torch.complex64)
    with pytest.raises(InputError, match=r"Conv2d failed .* on inputs of shape \(2, 5, 8, 8\).*neighbouring_slices"):
        mrdyn.update_field_map(
            images, images[0], images[0].real, 0.03, network=nn.Conv2d(15, 1, 1), estimator="network"
        )
    with pytest.raises(InputError, match=r"\(batch, 15, nx, ny\)"):
        FieldMapNet(neighbouring_slices=1)(torch.zeros(1, 5, 8, 8))


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return str(tmp_path_factory.mktemp("cache"))


@pytest.mark.slow
def test_the_test_subjects_are_others_and_their_score_does_not_depend_on_the_crop(cache):
    found = []
    for crop, batch_size in ((12, 2), (48, 16)):
        settings = DataSettings(
            labels="truth", simulation=Population(**TINY), cache=cache, crop=crop, batch_size=batch_size
        )
        data = ExampleData(settings)
        trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        found += trainer.test(Task(mrdyn.load_network(), TaskSettings()), datamodule=data, verbose=False)
    assert found[0] == pytest.approx(found[1], rel=1e-5)
    batch = next(iter(data.test_dataloader()))
    assert batch["frame"].tolist() == [0, 1, 2] and batch["slice"].tolist() == [0] * 3
    subjects = [
        data.subject_names[item["subject"]] for item in (data.training[0], data.validation[0], data.test_set()[0])
    ]
    assert subjects == ["1", "2", "200001"]


def test_a_users_loss_on_a_field_map_goes_through_the_physics(cache):
    def loss(network, batch):
        field_maps = network(batch["inputs"])[:, 0] / batch["echo_time"].float()
        assert field_maps.shape == batch["target"][:, 0].shape
        images = batch["prior_image"] * torch.exp(
            -2j * math.pi * batch["echo_time"].float() * (field_maps - batch["prior_field_map"])
        )
        return (batch["physics"].with_maps(field_map=field_maps)(images) - batch["kspace"]).norm() / batch[
            "kspace"
        ].norm()

    population = Population(**TINY, translation=0.0, rotation=0.0)
    item = ExampleData(DataSettings(labels="truth", simulation=population, cache=cache), True).datasets()[1][0]

    class Fixed(nn.Module):
        def __init__(self, maps):
            super().__init__()
            self.maps = nn.Parameter(maps.expand(3, -1, -1)[:, None] * float(item["echo_time"]))

        def forward(self, inputs):
            return self.maps

    networks = Fixed(item["field_maps"]), Fixed(item["prior_field_map"])
    right, static = (
        Task(network, TaskSettings(through_physics=True), loss)._score([item]).loss for network in networks
    )
    assert right < 0.4 * static
    static.backward()
    assert ((networks[0].maps - networks[1].maps) * networks[1].maps.grad).sum() < 0
