"""Broadcast leading axes over encodings: one for each set of coil maps and mask."""

import math
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading
from mrdyn.physics.encoding import Encoding
from mrdyn.physics.normal import FORMS, ComposedNormal, Normal, choose_form
from mrdyn.physics.precision import full_precision
from mrdyn.physics.sampler import Sampler

Apply = Callable[[Tensor], Tensor]
_USUAL_ITERATIONS = 30


class Plan:
    """A frozen operator for given values of the maps, without autograd.

    Args:
        sampler: the trajectory's plans.
        rates: `(..., *grid.shape)`, complex128, in 1/s.
        coil_maps: `(..., coils, *grid.shape)`.
        mask: `(..., *grid.shape)`, boolean.
        normal_form: a key of `FORMS`, or "auto".
        memory_budget: bytes that the normal operators may keep.
    """

    def __init__(
        self,
        sampler: Sampler,
        rates: Tensor,
        coil_maps: Tensor,
        mask: Tensor,
        normal_form: str,
        memory_budget: float,
    ) -> None:
        self.sampler, self.grid = sampler, sampler.grid
        self.rates, self.coil_maps, self.mask = (part.detach().clone() for part in (rates, coil_maps, mask))
        self.normal_form, self.memory_budget = normal_form, memory_budget
        ndim = self.grid.ndim
        self.groups = broadcast_leading(coil_maps=coil_maps.shape[: -ndim - 1], mask=mask.shape[:-ndim])
        self.leading = broadcast_leading(maps=rates.shape[:-ndim], coil_maps_and_mask=self.groups)
        parts = (
            self.split(self.rates, ndim, self.leading)[:, :, 0],
            self.coil_maps.expand(*self.groups, *coil_maps.shape[-ndim - 1 :]).reshape(
                -1, *coil_maps.shape[-ndim - 1 :]
            ),
            self.mask.expand(*self.groups, *self.grid.shape).reshape(-1, *self.grid.shape),
        )
        self.encodings = [Encoding(sampler, *maps) for maps in zip(*parts)]
        self._normals: dict[int, tuple[int, float, list[Normal]]] = {}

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
                weights = self.sampler.times**time_power
                normals = [form(encoding, weights) for form, encoding in zip(forms, self.encodings)]
            self._normals[time_power] = copies, iterations, normals
        return normals

    def abandon(self, forms: tuple[type, ...]) -> bool:
        """If one of `forms` was chosen automatically, take forward then adjoint from now on, and say so."""
        if self.normal_form != "auto" or not any(isinstance(normal, forms) for normal in self._normals[0][2]):
            return False
        weights = torch.ones_like(self.sampler.times)
        self._normals[0] = sys.maxsize, math.inf, [ComposedNormal(encoding, weights) for encoding in self.encodings]
        return True

    @full_precision()
    def coil_gradient(self, images: Tensor, kspace: Tensor) -> Tensor:
        """The gradient of Re <kspace, A images> by the coil maps, in their shape."""
        batch = self.batch_shape(torch.broadcast_shapes(images.shape[: -self.grid.ndim], kspace.shape[:-2]))
        pairs = zip(self.encodings, self.split(images, self.grid.ndim, batch), self.split(kspace, 2, batch))
        gradients = torch.stack([encoding.coil_gradient(*pair) for encoding, *pair in pairs])
        return gradients.reshape(*self.groups, *gradients.shape[1:]).sum_to_size(self.coil_maps.shape)

    @full_precision()
    def apply(self, functions: Sequence[Apply], values: Tensor, trailing: int) -> Tensor:
        """Give each encoding's function its `(frames, copies, ...)` share of `values`, and reassemble."""
        batch = self.batch_shape(values.shape[:-trailing])
        results = [function(part) for function, part in zip(functions, self.split(values, trailing, batch))]
        stacked = results[0][None] if len(results) == 1 else torch.stack(results)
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

    def split(self, values: Tensor, trailing: int, batch: tuple[int, ...]) -> Tensor:
        """`values` as `(encodings, frames, copies, ...)`, after broadcasting their leading axes to `batch`."""
        inner, axes = values.shape[values.ndim - trailing :], self._axes(batch)
        order = [axis for kind in axes for axis in kind]
        ordered = values.expand((*batch, *inner)).movedim(tuple(order), tuple(range(len(order))))
        return ordered.reshape(*(math.prod(batch[axis] for axis in kind) for kind in axes), *inner)
