"""Serve examples to Lightning.

The n-th training item depends only on the seed and n. A resumed run, and a run on any number of
devices, therefore sees exactly the batches of an uninterrupted run on one.
"""

from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from mrdyn.checks import InputError
from mrdyn.storage import load_tree
from mrdyn.training.augmentation import patch
from mrdyn.training.cache import build_cache, subject_builders
from mrdyn.training.examples import HOST, Example
from mrdyn.training.settings import DataSettings

_BY_FRAME = ("images", "field_maps", "kspace", "reference")  # the entries of an example whose first axis is the frame
# The number of axes that these entries have if all frames share them. With one more, each frame has its own.
_SHARED_AXES = {"k": 2, "times": 1}
_HELD_OUT_SHARE = 0.2  # the probability that a run of samples is held out for a self-supervised loss
_HELD_OUT_RUN = (4, 16)  # samples; the length of those runs is drawn from this range, without its upper end
_CENTRE_RADIUS = 3.0  # cycles per field of view; samples within it are never held out, since no others predict them


class Items(Dataset):
    """A data set of patches or, `with_physics`, of some frames of a slice with their k-space and signal model.

    With a `seed`, any number indexes a random item. Without one, the items come in order and are not augmented.
    """

    def __init__(self, examples: list[Example], settings: DataSettings, with_physics: bool, seed: int | None) -> None:
        self.examples = examples
        self.settings = settings
        self.with_physics = with_physics
        self.seed = seed
        self.frames = [next(len(example[name]) for name in _BY_FRAME if name in example) for example in examples]
        self.pairs = [(index, frame) for index, count in enumerate(self.frames) for frame in range(count)]
        self.probabilities = None
        if settings.emphasis and not with_physics:
            # Frames are drawn more often where the reference scan's field map has a large RMS error in the brain.
            changes = [
                (example["field_maps"] - example["prior_field_map"])[:, example["brain"]] for example in examples
            ]
            errors = torch.cat([change.square().mean(1).nan_to_num().sqrt() for change in changes]).double()
            self.probabilities = (errors**settings.emphasis / (errors**settings.emphasis).sum()).numpy()

    def __len__(self) -> int:
        return len(self.examples if self.with_physics else self.pairs)

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        random = None if self.seed is None else np.random.default_rng([self.seed, number])
        index = number if random is None else int(random.choice(len(self), p=self.probabilities))
        if not self.with_physics:
            index, frame = self.pairs[index]
            return patch(self.examples[index], frame, self.settings.crop, random)
        order = np.arange(self.frames[index]) if random is None else random.permutation(self.frames[index])
        frames = order[: self.settings.frames_per_example].tolist()
        item = {}
        for name, values in self.examples[index].items():
            has_frames = name in _BY_FRAME or (name in _SHARED_AXES and values.ndim > _SHARED_AXES[name])
            item[name] = values[frames] if has_frames else values
        return item | {"held_out": _held_out(item, random or np.random.default_rng(index))}


def _held_out(item: Example, random: np.random.Generator) -> Tensor:
    """Choose the samples that a self-supervised loss hides from the network, as a mask `(samples,)`.

    They come in runs, since a lone sample would follow from its neighbours on the readout.
    """
    radii = (item["k"] * item["fov"]).norm(dim=-1).reshape(-1, item["k"].shape[-2]).amin(0)
    length = int(random.integers(*_HELD_OUT_RUN))
    runs = random.random(len(radii) // length + 1) < _HELD_OUT_SHARE
    return torch.from_numpy(np.repeat(runs, length)[: len(radii)]) & (radii > _CENTRE_RADIUS)


class _Stream(Sampler[int]):
    """Yields the item numbers of this device's share of each global batch, from the trainer's current step on."""

    def __init__(self, trainer: lightning.Trainer, batch_size: int) -> None:
        self.trainer = trainer
        self.batch_size = batch_size

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches * self.batch_size + trainer.global_rank
        return iter(range(first, 2**62, trainer.world_size))


class ExampleData(lightning.LightningDataModule):
    """Builds the examples once, on one process, and splits them by subject.

    Args:
        settings: where the examples come from and how they are served.
        with_physics: whether an item is a slice with its k-space, as `TaskSettings.uses_physics` says, or a patch.
        seed: the seed from which the training items are drawn.
    """

    def __init__(self, settings: DataSettings, with_physics: bool = False, seed: int = 0) -> None:
        super().__init__()
        self.settings = settings
        self.with_physics = with_physics
        self.seed = seed
        if not with_physics and settings.labels not in ("echoes", "truth"):
            raise InputError(
                f"Patches need a map as their label, which labels={settings.labels} lacks; set with_physics=True."
            )
        self.builders = subject_builders(settings, with_physics)
        self.held_out = max(1, round(settings.validation_share * len(self.builders)))
        if self.held_out >= len(self.builders):
            raise InputError(
                f"There are {len(self.builders)} subject(s), and {self.held_out} must be kept for validation; "
                "give at least two, and keep data.validation_share low enough to leave one for training."
            )

    def prepare_data(self) -> None:
        build_cache(self.builders, self.with_physics, self._device())

    def setup(self, stage: str) -> None:
        self.training, self.validation = self.datasets()

    def datasets(self, epoch: int = 0) -> tuple[Dataset, Dataset]:
        """Return the training and validation sets, for a loop of your own. Each `epoch` has other training items."""
        self.prepare_data()
        subjects = [load_tree(path, "training set") for path in self.builders]
        training = [example for subject in subjects[: -self.held_out] for example in subject]
        validation = [example for subject in subjects[-self.held_out :] for example in subject]
        return (
            Items(training, self.settings, self.with_physics, self.seed + 2**32 * epoch),
            Items(validation, self.settings, self.with_physics, None),
        )

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size = self.settings.batch_size
        devices = self.trainer.world_size
        if size < 1 or size % devices:
            raise InputError(f"data.batch_size={size} is for all devices together; make it a multiple of {devices}.")
        return self._loader(self.training, size // devices, _Stream(self.trainer, size))

    def val_dataloader(self) -> DataLoader:
        # Every device scores the whole set, so that none waits and no item counts twice.
        return self._loader(self.validation, self.settings.batch_size, None)

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()

    def _device(self) -> torch.device:
        return HOST if self.trainer is None else self.trainer.strategy.root_device

    def _loader(self, items: Dataset, batch_size: int, sampler: Any) -> DataLoader:
        # Slices differ in size and coils, so with their physics a batch is a list.
        collate = list if self.with_physics else None
        options: dict[str, Any] = {"num_workers": self.settings.workers, "pin_memory": self._device().type == "cuda"}
        return DataLoader(items, batch_size, sampler=sampler, collate_fn=collate, **options)
