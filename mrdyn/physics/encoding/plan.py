"""Share out the leading axes of the maps and the data among `Encoding`s, and put the results together again."""

import copy
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading
from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.encoding.phase_terms import PhaseTermEncoding
from mrdyn.physics.encoding.sampler import Samplers
from mrdyn.physics.normal.forms import FORMS, Normal, choose_form
from mrdyn.physics.precision import full_precision

_USUAL_ITERATIONS = 30  # the applications of AᴴA that its form is chosen for when no solver has given a number


class Plan:
    """The operator for fixed values of the maps, without autograd.

    A "group" is one entry of the leading axes of the trajectory, the coil maps and the mask. Each distinct trajectory
    has one or more `Encoding`s, which take its groups.

    Args:
        samplers: the trajectories, with their NUFFT plans and time segmentations.
        rates: z = R2* + i 2 pi f, `(..., *grid.shape)`, complex128, in 1/s.
        coil_maps: `(..., coils, *grid.shape)`.
        mask: `(..., *grid.shape)`, boolean.
        basis: of the phase terms, `(terms, *grid.shape)`, float64; there may be none.
        normal_form: a key of `FORMS`, or "auto".
        memory_budget: bytes that the normal operators may keep. It bounds the workspace and the NUFFT's tables too.
    """

    def __init__(
        self,
        samplers: Samplers,
        rates: Tensor,
        coil_maps: Tensor,
        mask: Tensor,
        basis: Tensor,
        normal_form: str,
        memory_budget: float,
    ) -> None:
        self.samplers = samplers
        self.grid = samplers.grid
        self.rates = rates.detach().clone()
        self.coil_maps = coil_maps.detach().clone()
        self.mask = mask.detach().clone()
        self.basis = basis.detach().clone()
        self.normal_form = normal_form
        self.memory_budget = memory_budget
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
        indices = [_entry_indices(shape, self.groups) for shape in leading.values()]
        for group, (trajectory, coils, support) in enumerate(zip(*indices)):
            members.setdefault((samplers.numbers[trajectory], coils, support), []).append(group)
        # Slices that differ only in their coil maps and masks share an encoding, up to the device's group size.
        group_size = sizes_for(mask.device).slices_per_group
        seen: Counter[tuple[int, int]] = Counter()
        by_encoding: dict[tuple[int, ...], list[tuple[int, int, int]]] = {}
        for key, groups in members.items():
            kind = key[0], len(groups)  # they must agree in their trajectory and their number of frames
            by_encoding.setdefault((*kind, seen[kind] // group_size), []).append(key)
            seen[kind] += 1
        # `_order` lists the groups as the encodings take them, and `_sizes` says how many each takes.
        order = [group for keys in by_encoding.values() for key in keys for group in members[key]]
        self._sizes = [len(keys) * len(members[keys[0]]) for keys in by_encoding.values()]
        self._order = None if order == sorted(order) else self.mask.long().new_tensor(order)
        all_coil_maps = self.coil_maps[None].flatten(0, -ndim - 2)
        masks = self.mask[None].flatten(0, -ndim - 1)
        encoding = partial(PhaseTermEncoding, basis=self.basis) if len(basis) else Encoding
        self.encodings: list[Encoding] = [
            encoding(
                samplers.distinct[keys[0][0]],
                part[:, 0],
                torch.stack([all_coil_maps[coils] for _, coils, _ in keys]),
                torch.stack([masks[support] for *_, support in keys]),
                memory_budget,
            )
            for keys, part in zip(by_encoding.values(), self.split(self.rates, ndim, self.leading))
        ]
        # For each power of time: the copies and iterations that the forms were chosen for, and the operators.
        self._normals: dict[int, tuple[int, float, list[Normal]]] = {}
        self.sample_weights: Tensor | None = None

    def weighted(self, sample_weights: Tensor, normal_form: str) -> "Plan":
        """Return the same operator, with `sample_weights`, `(samples,)`, between Aᴴ and A in its normal forms."""
        other = copy.copy(self)
        other.sample_weights = sample_weights.double()
        other.normal_form = normal_form
        other._normals = {}
        return other

    def weights_of(self, encoding: Encoding, time_power: int = 0) -> Tensor:
        """Return the diagonal W of an encoding's AᴴWA, `(samples,)`: t ** time_power, times any `sample_weights`."""
        weights = encoding.sampler.times**time_power
        return weights if self.sample_weights is None else weights * self.sample_weights

    def forward(self, images: Tensor) -> Tensor:
        """Return A x."""
        return self.apply([encoding.forward for encoding in self.encodings], images, self.grid.ndim)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Return Aᴴ y."""
        return self.apply([encoding.adjoint for encoding in self.encodings], kspace, 2)

    def normal(self, images: Tensor, time_power: int = 0) -> Tensor:
        """Return Aᴴ diag(t ** time_power) A x."""
        return self.apply(self.normals(images.shape[: -self.grid.ndim], time_power), images, self.grid.ndim)

    @full_precision()
    def normals(self, leading: Sequence[int], time_power: int = 0, iterations: float | None = None) -> list[Normal]:
        """Return the normal operator of each encoding, in the best form for images with these leading axes.

        A solver says how many `iterations` it expects. A caller that does not say gets the form chosen for the solver.
        """
        copies = math.prod(self.batch_shape(leading)) // math.prod(self.leading)
        chosen_copies, chosen_iterations, normals = self._normals.get(time_power, (-1, 0.0, []))
        iterations = iterations or chosen_iterations or _USUAL_ITERATIONS
        # The choice is made again only for more work than before: a form that is already built also serves for less.
        if not normals or copies * iterations > chosen_copies * chosen_iterations:
            settings = copies, iterations, self.normal_form, self.memory_budget / len(self.encodings)
            forms = [FORMS[choose_form(encoding, *settings)] for encoding in self.encodings]
            if [type(normal) for normal in normals] != forms:
                normals = [form(part, self.weights_of(part, time_power)) for form, part in zip(forms, self.encodings)]
            self._normals[time_power] = copies, iterations, normals
        return normals

    @full_precision()
    def apply(self, functions: Sequence[Apply], values: Tensor, trailing: int) -> Tensor:
        """Give each encoding's function its `(frames, copies, ...)` share of `values`, and reassemble the results.

        `trailing` is the number of axes of `values` that follow the leading ones.
        """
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
        """Return the leading axes of the result for an input whose leading axes are `leading`."""
        return broadcast_leading(input=leading, maps=self.leading)

    def _axes(self, batch: tuple[int, ...]) -> list[list[int]]:
        """Sort the axes of `batch` into three lists: those of the groups, the frames and the copies.

        Along the first the trajectory, coil maps or mask differ, along the second only the rates, and along the third
        only the inputs.
        """
        groups, maps = ((1,) * (len(batch) - len(shape)) + shape for shape in (self.groups, self.leading))
        group_axes, frame_axes, copy_axes = [], [], []
        for axis, (group_size, map_size) in enumerate(zip(groups, maps)):
            if group_size > 1:
                group_axes.append(axis)
            elif map_size > 1:
                frame_axes.append(axis)
            else:
                copy_axes.append(axis)
        return [group_axes, frame_axes, copy_axes]

    def split(self, values: Tensor, trailing: int, batch: tuple[int, ...]) -> Sequence[Tensor]:
        """Broadcast the leading axes of `values` to `batch`, and return each encoding's `(frames, copies, ...)`."""
        inner = values.shape[values.ndim - trailing :]
        axes = self._axes(batch)
        order = [axis for kind in axes for axis in kind]
        ordered = values.expand((*batch, *inner)).movedim(tuple(order), tuple(range(len(order))))
        grouped = ordered.reshape(*(math.prod(batch[axis] for axis in kind) for kind in axes), *inner)
        grouped = grouped if self._order is None else grouped.index_select(0, self._order)
        return [part.flatten(0, 1) for part in grouped.split(self._sizes)]


def _entry_indices(shape: Sequence[int], groups: tuple[int, ...]) -> list[int]:
    """Return, for each group in turn, the flat index of its entry in a tensor whose leading axes are `shape`."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), groups).ravel().tolist()
