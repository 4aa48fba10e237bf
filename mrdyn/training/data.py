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

_BY_FRAME = ("images", "field_maps", "kspace", "reference")
_SHARED_AXES = {"k": 2, "times": 1}  # with one more, each frame has its own
_HELD_OUT_SHARE, _HELD_OUT_RUN = 0.2, (4, 16)
_CENTRE = 3.0  # cells of k-space that are never held out, since nothing else tells of them


class Items(Dataset):
    """Patches, or some frames of a slice with their physics. With a seed they are random and endless."""

    def __init__(self, examples: list[Example], settings: DataSettings, with_physics: bool, seed: int | None) -> None:
        self.examples, self.settings, self.with_physics, self.seed = examples, settings, with_physics, seed
        self.frames = [next(len(example[name]) for name in _BY_FRAME if name in example) for example in examples]
        self.pairs = [(index, frame) for index, count in enumerate(self.frames) for frame in range(count)]
        self.odds = None
        if settings.emphasis and not with_physics:
            changes = [(e["field_maps"] - e["prior_field_map"])[:, e["brain"]] for e in examples]
            errors = torch.cat([change.square().mean(1).nan_to_num().sqrt() for change in changes]).double()
            self.odds = (errors**settings.emphasis / (errors**settings.emphasis).sum()).numpy()

    def __len__(self) -> int:
        return len(self.examples if self.with_physics else self.pairs)

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        random = None if self.seed is None else np.random.default_rng([self.seed, number])
        index = number if random is None else int(random.choice(len(self), p=self.odds))
        if not self.with_physics:
            index, frame = self.pairs[index]
            return patch(self.examples[index], frame, self.settings.crop, random)
        order = np.arange(self.frames[index]) if random is None else random.permutation(self.frames[index])
        frames = order[: self.settings.frames_per_example].tolist()
        item = {
            name: values[frames] if name in _BY_FRAME or values.ndim > _SHARED_AXES.get(name, values.ndim) else values
            for name, values in self.examples[index].items()
        }
        return item | {"held_out": _held_out(item, random or np.random.default_rng(index))}


def _held_out(item: Example, random: np.random.Generator) -> Tensor:
    """Runs of samples for a self-supervised loss. Lone samples would follow from their neighbours on the readout."""
    radii = (item["k"] * item["fov"]).norm(dim=-1).reshape(-1, item["k"].shape[-2]).amin(0)
    length = int(random.integers(*_HELD_OUT_RUN))
    runs = random.random(len(radii) // length + 1) < _HELD_OUT_SHARE
    return torch.from_numpy(np.repeat(runs, length)[: len(radii)]) & (radii > _CENTRE)


class _Stream(Sampler[int]):
    """This device's share of each global batch, from the trainer's current step on."""

    def __init__(self, trainer: lightning.Trainer, batch_size: int) -> None:
        self.trainer, self.batch_size = trainer, batch_size

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches * self.batch_size + trainer.global_rank
        return iter(range(first, 2**62, trainer.world_size))


class ExampleData(lightning.LightningDataModule):
    """Builds the examples once, on one process, and splits them by subject.

    Args:
        settings: where they come from.
        with_physics: whether an item is a slice with its k-space, as `TaskSettings.uses_physics` says, or a patch.
        seed: of the training items.
    """

    def __init__(self, settings: DataSettings, with_physics: bool = False, seed: int = 0) -> None:
        super().__init__()
        self.settings, self.with_physics, self.seed = settings, with_physics, seed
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
        """The training and validation sets, for a loop of your own. Each `epoch` has other random training items."""
        self.prepare_data()
        subjects = [load_tree(path, "training set") for path in self.builders]
        parts = (subjects[: -self.held_out], subjects[-self.held_out :])
        training, validation = (
            Items([example for subject in part for example in subject], self.settings, self.with_physics, seed)
            for part, seed in zip(parts, (self.seed + 2**32 * epoch, None))
        )
        return training, validation

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size, devices = self.settings.batch_size, self.trainer.world_size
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
