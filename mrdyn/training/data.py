"""Serve examples to Lightning.

The n-th training item depends only on the seed and n. A resumed run, and a run on any number of
devices, therefore sees exactly the batches of an uninterrupted run on one.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Sampler

from mrdyn.checks import InputError
from mrdyn.networks.interface import Context
from mrdyn.storage import load_tree
from mrdyn.training.cache import build_cache, simulated_subject, subjects_in
from mrdyn.training.examples import HOST, Example, origin
from mrdyn.training.items import Items, frames_of
from mrdyn.training.settings import DataSettings, Population
from mrdyn.training.subjects import split_subjects

# Simulated test subjects are the population's from this number on, which no training set reaches.
_FIRST_TEST_SUBJECT = 200_000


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
        network: the one to be trained, if it may ask for neighbouring slices or earlier frames.

    Attributes:
        subject_names: what the number under `subject` in a batch stands for.
    """

    def __init__(
        self, settings: DataSettings, with_physics: bool = False, seed: int = 0, *, network: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.settings = settings
        self.with_physics = with_physics
        self.seed = seed
        self.context = Context.of(network)
        if not with_physics and settings.labels not in ("echoes", "truth"):
            raise InputError(
                f"Patches need a map as their label, which labels={settings.labels} lacks; set with_physics=True."
            )
        if not settings.files:
            _require_context(self.context, settings.simulation)
        self.subjects = subjects_in(settings, with_physics)
        self.builders = {subject.path: subject.build for subject in self.subjects}
        self.split = split_subjects(self.subjects, settings)
        if not settings.files and not self.split.test:
            for number in range(len(self.split.validation)):
                self.split.test.append(len(self.subjects))
                self.subjects.append(simulated_subject(settings, with_physics, _FIRST_TEST_SUBJECT + number))
        self.subject_names = [subject.name for subject in self.subjects]

    @property
    def trained_on(self) -> list[str]:
        """The marks of the subjects that training and validation see."""
        return [mark for place in self.split.training + self.split.validation for mark in self.subjects[place].marks]

    def prepare_data(self) -> None:
        self._build(self.split.training + self.split.validation)

    def setup(self, stage: str) -> None:
        self.training, self.validation = self.datasets()

    def datasets(self, epoch: int = 0) -> tuple[Dataset, Dataset]:
        """Return the training and validation sets, for a loop of your own. Each `epoch` has other training items."""
        return self._items(self.split.training, self.seed + 2**32 * epoch), self._items(self.split.validation, None)

    def test_set(self) -> Dataset:
        """Return the test set, whose subjects neither training nor validation sees."""
        if not self.split.test:
            warnings.warn(
                "No data.test_subjects are named, so these are the validation subjects' scores.", stacklevel=2
            )
        return self._items(self.split.test or self.split.validation, None)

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
        return self._loader(self.test_set(), self.settings.batch_size, None)

    def _build(self, places: list[int]) -> None:
        build_cache([self.subjects[place] for place in places], self.with_physics, self._device())

    def _items(self, places: list[int], seed: int | None) -> Items:
        self._build(places)
        examples = [example for place in places for example in self._examples(place)]
        return Items(examples, self.settings, self.with_physics, seed, self.context)

    def _examples(self, place: int) -> list[Example]:
        """A subject's examples, each of which says where it comes from."""
        path, population = self.subjects[place].path, self.settings.simulation
        examples = load_tree(path, "training set")
        for position, example in enumerate(examples):
            frames = torch.arange(frames_of(example))
            if not self.settings.files:
                # A slab lacks its first slice, and holds each frame twice.
                example |= origin(0, position + population.adjacent, frames % population.frames)
            elif "slice" not in example and self.context.offsets:
                raise InputError(f"{path} is from an earlier release and does not number its slices; delete it.")
            elif "slice" not in example:
                example |= origin(-1, -1, frames * 0 - 1)
            example["subject"] = torch.tensor(place)
        return examples

    def _device(self) -> torch.device:
        return HOST if self.trainer is None else self.trainer.strategy.root_device

    def _loader(self, items: Dataset, batch_size: int, sampler: Any) -> DataLoader:
        # Slices differ in size and coils, so with their physics a batch is a list.
        collate = list if self.with_physics else None
        options: dict[str, Any] = {"num_workers": self.settings.workers, "pin_memory": self._device().type == "cuda"}
        return DataLoader(items, batch_size, sampler=sampler, collate_fn=collate, **options)


def _require_context(context: Context, population: Population) -> None:
    """Refuse a simulation whose slices or frames have nothing to do with their neighbours, if a network needs those."""
    if context.neighbouring_slices and not population.adjacent:
        raise InputError(
            "The network asks for neighbouring slices, and the simulated ones lie far apart; set "
            "data.simulation.adjacent=true data.simulation.slices=8."
        )
    if context.earlier_frames and not population.continuous:
        raise InputError(
            "The network asks for earlier frames, and the simulated ones are independent of each other; set "
            "data.simulation.continuous=true."
        )
