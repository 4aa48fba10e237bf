"""Broadcast leading axes over encodings: one for each trajectory and each group of slices on it."""

import copy
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading
from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.encoding.sampler import Samplers
from mrdyn.physics.normal.forms import FORMS, Normal, choose_form
from mrdyn.physics.precision import full_precision

_USUAL_ITERATIONS = 30


class Plan:
    """A frozen operator for given values of the maps, without autograd.

    Args:
        samplers: the trajectory's plans.
        rates: `(..., *grid.shape)`, complex128, in 1/s.
        coil_maps: `(..., coils, *grid.shape)`.
        mask: `(..., *grid.shape)`, boolean.
        normal_form: a key of `FORMS`, or "auto".
        memory_budget: bytes that the normal operators may keep.
    """

    def __init__(
        self,
        samplers: Samplers,
        rates: Tensor,
        coil_maps: Tensor,
        mask: Tensor,
        normal_form: str,
        memory_budget: float,
    ) -> None:
        self.samplers, self.grid = samplers, samplers.grid
        self.rates, self.coil_maps, self.mask = (part.detach().clone() for part in (rates, coil_maps, mask))
        self.normal_form, self.memory_budget = normal_form, memory_budget
        ndim = self.grid.ndim
        leading = {
            "trajectory": samplers.leading,
            "coil_maps": coil_maps.shape[: -ndim - 1],
            "mask": mask.shape[:-ndim],
        }
        self.groups = broadcast_leading(**leading)
        self.leading = broadcast_leading(maps=rates.shape[:-ndim], **leading)

        # Groups with an equal trajectory, and the same coil maps and mask, are frames of one encoding.
        members: dict[tuple[int, int, int], list[int]] = {}
        for group, (path, coils, support) in enumerate(
            zip(*(_numbers(part, self.groups) for part in leading.values()))
        ):
            members.setdefault((samplers.numbers[path], coils, support), []).append(group)
        # Slices that differ only in their coil maps and masks share an encoding, up to the device's group size.
        group_size = sizes_for(mask.device).slices_per_group
        alike: Counter[tuple[int, int]] = Counter()
        together: dict[tuple[int, ...], list[tuple[int, int, int]]] = {}
        for key, groups in members.items():
            kind = key[0], len(groups)
            together.setdefault((*kind, alike[kind] // group_size), []).append(key)
            alike[kind] += 1
        order = [group for keys in together.values() for key in keys for group in members[key]]
        self._sizes = [len(keys) * len(members[keys[0]]) for keys in together.values()]
        self._order = None if order == sorted(order) else self.mask.long().new_tensor(order)
        all_coil_maps, masks = self.coil_maps[None].flatten(0, -ndim - 2), self.mask[None].flatten(0, -ndim - 1)
        self.encodings = [
            Encoding(
                samplers.distinct[keys[0][0]],
                part[:, 0],
                torch.stack([all_coil_maps[coils] for _, coils, _ in keys]),
                torch.stack([masks[support] for *_, support in keys]),
            )
            for keys, part in zip(together.values(), self.split(self.rates, ndim, self.leading))
        ]
        self._normals: dict[int, tuple[int, float, list[Normal]]] = {}
        self.sample_weights: Tensor | None = None

    def weighted(self, sample_weights: Tensor, normal_form: str) -> "Plan":
        """The same operator, with `sample_weights`, `(samples,)`, between Aᴴ and A in its normal forms."""
        other = copy.copy(self)
        other.sample_weights, other.normal_form, other._normals = sample_weights.double(), normal_form, {}
        return other

    def weights_of(self, encoding: Encoding, time_power: int = 0) -> Tensor:
        """What the normal forms weight an encoding's samples by, `(samples,)`."""
        weights = encoding.sampler.times**time_power
        return weights if self.sample_weights is None else weights * self.sample_weights

    def forward(self, images: Tensor) -> Tensor:
        """A x."""
        return self.apply([encoding.forward for encoding in self.encodings], images, self.grid.ndim)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Aᴴ y."""
        return self.apply([encoding.adjoint for encoding in self.encodings], kspace, 2)

    def normal(self, images: Tensor, time_power: int = 0) -> Tensor:
        """Aᴴ diag(t ** time_power) A x."""
        return self.apply(self.normals(images.shape[: -self.grid.ndim], time_power), images, self.grid.ndim)

    @full_precision()
    def normals(self, leading: Sequence[int], time_power: int = 0, iterations: float | None = None) -> list[Normal]:
        """The normal operator of each encoding, in the best form for images with these leading axes.

        A solver says how many `iterations` it expects; any other caller takes the form that it chose.
        """
        copies = math.prod(self.batch_shape(leading)) // math.prod(self.leading)
        chosen_copies, chosen_iterations, normals = self._normals.get(time_power, (-1, 0.0, []))
        iterations = iterations or chosen_iterations or _USUAL_ITERATIONS
        # A form that was worth building for much work is kept for less.
        if not normals or copies * iterations > chosen_copies * chosen_iterations:
            settings = copies, iterations, self.normal_form, self.memory_budget / len(self.encodings)
            forms = [FORMS[choose_form(encoding, *settings)] for encoding in self.encodings]
            if [type(normal) for normal in normals] != forms:
                normals = [form(part, self.weights_of(part, time_power)) for form, part in zip(forms, self.encodings)]
            self._normals[time_power] = copies, iterations, normals
        return normals

    @full_precision()
    def apply(self, functions: Sequence[Apply], values: Tensor, trailing: int) -> Tensor:
        """Give each encoding's function its `(frames, copies, ...)` share of `values`, and reassemble."""
        batch = self.batch_shape(values.shape[:-trailing])
        results = [function(part) for function, part in zip(functions, self.split(values, trailing, batch))]
        stacked = results[0] if len(results) == 1 else torch.cat(results)
        stacked = stacked.unflatten(0, (math.prod(self.groups), -1))
        if self._order is not None:
            stacked = torch.empty_like(stacked).index_copy_(0, self._order, stacked)
        order = [axis for axes in self._axes(batch) for axis in axes]
        merged = stacked.reshape(*(batch[axis] for axis in order), *stacked.shape[3:])
        return merged.movedim(tuple(range(len(order))), tuple(order))

    def batch_shape(self, leading: Sequence[int]) -> tuple[int, ...]:
        """The leading axes of the result for an input with these."""
        return broadcast_leading(input=leading, maps=self.leading)

    def _axes(self, batch: tuple[int, ...]) -> list[list[int]]:
        """Leading axes along which the encodings, only the rates, or only the inputs differ."""
        groups, maps = ((1,) * (len(batch) - len(shape)) + shape for shape in (self.groups, self.leading))
        kinds = [0 if group > 1 else 1 if size > 1 else 2 for group, size in zip(groups, maps)]
        return [[axis for axis, kind in enumerate(kinds) if kind == wanted] for wanted in range(3)]

    def split(self, values: Tensor, trailing: int, batch: tuple[int, ...]) -> Sequence[Tensor]:
        """Each encoding's share of `values`, `(frames, copies, ...)`, with their leading axes broadcast to `batch`."""
        inner, axes = values.shape[values.ndim - trailing :], self._axes(batch)
        order = [axis for kind in axes for axis in kind]
        ordered = values.expand((*batch, *inner)).movedim(tuple(order), tuple(range(len(order))))
        grouped = ordered.reshape(*(math.prod(batch[axis] for axis in kind) for kind in axes), *inner)
        grouped = grouped if self._order is None else grouped.index_select(0, self._order)
        return [part.flatten(0, 1) for part in grouped.split(self._sizes)]


def _numbers(shape: Sequence[int], groups: tuple[int, ...]) -> list[int]:
    """For each group in turn, the flat index of its entry in leading axes of `shape`."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), groups).ravel().tolist()
