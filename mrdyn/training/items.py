"""Make the items of a batch from stored examples: patches, or some frames of a slice with their k-space."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from mrdyn.networks.field_map_net import network_inputs
from mrdyn.networks.interface import Context
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.sampling.undersampling import undersampling_from
from mrdyn.training.augmentation import patch
from mrdyn.training.examples import Example
from mrdyn.training.settings import DataSettings

# The entries of an example whose first axis is the frame.
_BY_FRAME = ("images", "field_maps", "kspace", "reference", "frame")
# The number of axes that these entries have if all frames share them. With one more, each frame has its own.
_SHARED_AXES = {"k": 2, "times": 1, "prior_image": 2, "prior_field_map": 2}
_HELD_OUT_SHARE = 0.2  # the probability that a run of samples is held out for a self-supervised loss
_HELD_OUT_RUN = (4, 16)  # samples; the length of those runs is drawn from this range, without its upper end
_CENTRE_RADIUS = 3.0  # cycles per field of view; samples within it are never held out, since no others predict them
_SIDE_STEP = 16  # whole slices are padded to a multiple of this many voxels, which suits a UNet of four levels


def frames_of(example: Example) -> int:
    """How many frames an example has."""
    return next(len(example[name]) for name in _BY_FRAME if name in example)


class Items(Dataset):
    """A data set of patches or, `with_physics`, of some frames of a slice with their k-space and signal model.

    With a `seed`, any number indexes a random item. Without one, the items come in order and are not augmented, and
    a patch is the whole slice. `context` is what a field-map network asks for.
    """

    def __init__(
        self,
        examples: list[Example],
        settings: DataSettings,
        with_physics: bool,
        seed: int | None,
        context: Context = Context(),  # noqa: B008
    ) -> None:
        self.examples = examples
        self.settings = settings
        self.with_physics = with_physics
        self.seed = seed
        self.context = context
        self.undersampling = undersampling_from(settings.undersampling, settings.centre_share, settings.regular)
        self.frames = list(map(frames_of, examples))
        self.pairs = [(index, frame) for index, count in enumerate(self.frames) for frame in range(count)]
        self.side = settings.crop
        if seed is None and not with_physics:
            self.side = _SIDE_STEP * math.ceil(max(max(example["brain"].shape) for example in examples) / _SIDE_STEP)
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
        return self._with_physics(index, random) if self.with_physics else self._patch(*self.pairs[index], random)

    def _patch(self, index: int, frame: int, random: np.random.Generator | None) -> dict[str, Tensor]:
        example = self.examples[index]
        item = patch(example, frame, self.side, random, self._context_of(index, frame))
        item |= {name: example[name] for name in ("subject", "scan", "slice") if name in example}
        return item | ({"frame": example["frame"][frame]} if "frame" in example else {})

    def _with_physics(self, index: int, random: np.random.Generator | None) -> dict[str, Tensor]:
        order = np.arange(self.frames[index]) if random is None else random.permutation(self.frames[index])
        frames = order[: self.settings.frames_per_example].tolist()
        item = _some_frames(self.examples[index], frames)
        if self.context.offsets:
            item["context"] = torch.stack([_inputs_of(self._context_of(index, frame)) for frame in frames])
        random = random or np.random.default_rng(index)
        if self.undersampling is not None:
            kept = self.undersampling.kept_samples(Trajectory(item["k"], item["times"]), random)
            item |= {
                "k": item["k"][..., kept, :],
                "times": item["times"][..., kept],
                "kspace": item["kspace"][..., kept],
            }
        return item | {"held_out": _held_out(item, random)}

    def _context_of(self, index: int, frame: int) -> list[tuple[Example, int]]:
        """The example and the frame of each image of the context. The nearest stands in for one that is missing."""
        found = []
        for slice_offset, frame_offset in self.context.offsets:
            place, earlier, step = index, frame, int(np.sign(slice_offset))
            for _ in range(abs(slice_offset)):
                place += step * self._is_same_scan(index, place + step)
            # A slab holds its series twice, and the second does not follow on from the first.
            numbers = self.examples[index]["frame"]
            for _ in range(-frame_offset):
                earlier -= bool(earlier and numbers[earlier - 1] < numbers[earlier])
            found.append((self.examples[place], earlier))
        return found

    def _is_same_scan(self, index: int, other: int) -> bool:
        return 0 <= other < len(self.examples) and all(
            self.examples[index][name] == self.examples[other][name] for name in ("subject", "scan")
        )


def _some_frames(example: Example, frames: list[int]) -> Example:
    return {
        name: values[frames] if name in _BY_FRAME or values.ndim > _SHARED_AXES.get(name, values.ndim) else values
        for name, values in example.items()
    }


def _inputs_of(images: Sequence[tuple[Example, int]]) -> Tensor:
    """The network's inputs for each example and frame in turn, `(channels, nx, ny)`."""
    parts = [_some_frames(example, [frame]) for example, frame in images]
    cycles = [part["prior_field_map"] * float(part["echo_time"]) for part in parts]
    return torch.cat([network_inputs(part["images"], part["prior_image"], own)[0] for part, own in zip(parts, cycles)])


def _held_out(item: Example, random: np.random.Generator) -> Tensor:
    """Choose the samples that a self-supervised loss hides from the network, as a mask `(samples,)`.

    They come in runs, since a lone sample would follow from its neighbours on the readout.
    """
    radii = (item["k"] * item["fov"]).norm(dim=-1).reshape(-1, item["k"].shape[-2]).amin(0)
    length = int(random.integers(*_HELD_OUT_RUN))
    runs = random.random(len(radii) // length + 1) < _HELD_OUT_SHARE
    return torch.from_numpy(np.repeat(runs, length)[: len(radii)]) & (radii > _CENTRE_RADIUS)
