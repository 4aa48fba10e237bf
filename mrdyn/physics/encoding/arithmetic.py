"""The arithmetic of the signal model for slices or volumes on one trajectory, without autograd."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mrdyn.physics.encoding.sampler import Sampler
from mrdyn.physics.encoding.segmentation import Rectangle, Segmentation, exponential
from mrdyn.physics.encoding.separable import LineFactors, LineTransform
from mrdyn.physics.nufft.backends import Nufft
from mrdyn.sampling.grid import per_frame

_KEPT_FACTOR_BYTES = 2**27
_FEWEST_TRANSFORMS = 8  # at a time; fewer would leave vector lanes and threads idle
_LARGEST_BLOCK_BYTES = 2**27  # on the oversampled grid it is several times as large


class Encoding:
    """Frames in equal groups, each of which shares coil maps and a mask. Work is confined to a box round the masks.

    Images are `(frames, copies, *grid.shape)` and k-space is `(frames, copies, coils, samples)`;
    all copies of a frame have its rates.

    Args:
        sampler: the trajectory's plans.
        rates: z = R2* + i 2 pi f, `(frames, *grid.shape)`, complex128, in 1/s; one group after another.
        coil_maps: `(groups, coils, *grid.shape)`.
        masks: `(groups, *grid.shape)`, boolean.
    """

    def __init__(self, sampler: Sampler, rates: Tensor, coil_maps: Tensor, masks: Tensor) -> None:
        self.sampler, self.grid, self.masks = sampler, sampler.grid, masks
        self.groups, self.coils = coil_maps.shape[:2]
        # An empty mask keeps one voxel, which its zero coil maps silence.
        voxels = masks.any(0).nonzero()
        voxels = voxels if len(voxels) else voxels.new_zeros((1, self.grid.ndim))
        ends = torch.stack(voxels.aminmax(dim=0), 1).tolist()
        spans = [_span(pair, size, sampler.sizes.box_step) for pair, size in zip(ends, self.grid.shape)]
        self.crop: tuple[Any, ...] = (..., *spans)
        self.box = tuple(span.stop - span.start for span in spans)
        self.positions = voxels - voxels.new_tensor([span.start for span in spans])
        self.voxels, inside = flat_index(voxels, self.grid.shape), flat_index(self.positions, self.box)
        # Outside its mask a frame takes a rate from within, which widens no segmentation.
        own, rates = masks[self.crop][:, None], self.grouped(rates[self.crop])
        has_voxels, first = own.flatten(2).max(2, keepdim=True)
        filler = rates.flatten(2).take_along_dim(first, 2) * has_voxels
        self.rates = torch.where(own, rates, per_frame(filler[..., 0], self.grid.ndim)).flatten(0, 1)
        self.voxel_rates = self.rates.flatten(1).index_select(1, inside)
        self.coil_maps = (coil_maps[self.crop] * own).to(sampler.dtype)
        self.voxel_coil_maps = self.coil_maps.flatten(2).index_select(2, inside)
        self.rectangle = Rectangle.around(self.voxel_rates)
        self._nuffts: dict[tuple[str, tuple[int, ...]], Nufft] = {}

    def grouped(self, values: Tensor) -> Tensor:
        """`(frames, ...)` as `(groups, frames of a group, ...)`."""
        return values.unflatten(0, (self.groups, -1))

    def of_frames(self, values: Tensor, frames: slice) -> Tensor:
        """The entries of `(groups, ...)` that belong to some frames; a lone group's is left to broadcast."""
        return values if self.groups == 1 else values.index_select(0, self._group_numbers[frames])

    @cached_property
    def _group_numbers(self) -> Tensor:
        return torch.arange(len(self.rates), device=self.sampler.device) // (len(self.rates) // self.groups)

    @cached_property
    def mean_rates(self) -> Tensor:
        """Of each group's frames, `(groups, voxels)`."""
        return self.grouped(self.voxel_rates).mean(1)

    @cached_property
    def offsets(self) -> Tensor:
        """Each frame's rates less their mean, `(frames, voxels)`."""
        return (self.grouped(self.voxel_rates) - self.mean_rates[:, None]).flatten(0, 1)

    @cached_property
    def pair_rectangles(self) -> tuple[Rectangle, Rectangle]:
        """`Rectangle.around_pairs` of the rates, and of the offsets."""
        if len(self.rates) == self.groups:
            return Rectangle.around_pairs(self.voxel_rates)[0], Rectangle(0, 0, 0, 0)
        pairs, offsets = Rectangle.around_pairs(self.voxel_rates, self.offsets)
        return pairs, offsets

    def nufft(self, shape: tuple[int, ...], transforms: int) -> Nufft:
        """The transform of arrays of `shape`, about `transforms` at a time. Held here, as the sampler keeps few."""
        key = self.sampler.backend_for(shape, transforms), shape
        if key not in self._nuffts:
            self._nuffts[key] = self.sampler.nufft(*key)
        return self._nuffts[key]

    @cached_property
    def segmentation(self) -> Segmentation:
        """The time segmentation of forward and adjoint."""
        return self.sampler.segmentation(self.rectangle)

    @cached_property
    def _temporal(self) -> Tensor:
        return self._temporal_of(self.segmentation)

    def _temporal_of(self, segmentation: Segmentation) -> Tensor:
        """`(terms, samples)`, with the scale factor and the phase that moves the box to its place."""
        shift = [
            part.start + length // 2 - size // 2 for part, length, size in zip(self.crop[1:], self.box, self.grid.shape)
        ]
        angle = self.sampler.omega @ self.sampler.omega.new_tensor(shift)
        phase = torch.complex(angle.cos(), -angle.sin()) / math.sqrt(self.grid.size)
        return (segmentation.weights * phase).to(self.sampler.dtype)

    @cached_property
    def _spatial(self) -> "SpatialFactors":
        return SpatialFactors(self.segmentation.nodes, self.rates, self.sampler)

    def forward(self, images: Tensor) -> Tensor:
        """A x."""
        result = images.new_empty((*images.shape[:2], self.coils, len(self.sampler.times)))
        if self._takes_lines(images):
            for factors, block in self._line_blocks(images):
                result[block] = self._line_transform.forward(factors, images[self.crop][block])
            return result
        nufft = self._box_nufft(images, len(self._temporal))
        for (frames, copies, coils), all_terms in self._chunks(images, len(self._temporal)):
            total = nufft.arrange(torch.zeros_like(result[frames, copies, coils]))
            coil_maps = self.of_frames(self.coil_maps[:, None, None, coils], frames)
            for terms in all_terms:
                weighted = images[self.crop][frames, copies, None] * self._spatial[frames, terms][:, None]
                weighted = weighted[:, :, :, None] * coil_maps
                spectra = nufft.forward(weighted.flatten(0, 3)).unflatten(0, weighted.shape[:4])
                for term, temporal in enumerate(self._temporal[terms]):
                    total.addcmul_(spectra[:, :, term], temporal)
            result[frames, copies, coils] = total
        return result

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Aᴴ y."""
        result = kspace.new_zeros((*kspace.shape[:2], *self.grid.shape))
        if self._takes_lines(kspace):
            for factors, block in self._line_blocks(kspace):
                result[block][self.crop] = self._line_transform.adjoint(factors, kspace[block])
            return result
        for (frames, copies, terms), images in self._term_chunks(kspace, self._temporal):
            result[frames, copies][self.crop] += (images * self._spatial[frames, terms][:, None].conj()).sum(2)
        return result

    def time_segment_images(self, kspace: Tensor, segmentation: Segmentation) -> Tensor:
        """u, `(frames, copies, terms, voxels)`, with Aᴴ y = Σ conj(exp(-τ z)) u for rates that `segmentation` fits."""
        inside = flat_index(self.positions, self.box)
        result = kspace.new_zeros((*kspace.shape[:2], len(segmentation.nodes), len(inside)))
        for block, images in self._term_chunks(kspace, self._temporal_of(segmentation)):
            result[block] += images.flatten(3)[..., inside]
        return result

    def transform_costs(self, copies: int) -> tuple[float, float]:
        """Nanoseconds for A or Aᴴ on `copies` images a frame: by NUFFTs, and line by line."""
        sampler, lines, speeds = self.sampler, self.sampler.lines, self.sampler.speeds
        columns = len(self.rates) * copies * self.coils
        transforms = columns * self.rectangle.estimate_terms(sampler.duration, sampler.tolerance)
        by_nuffts = transforms * sampler.nufft_cost(self.box, transforms)
        if lines is None or sampler.backend != "auto":
            return by_nuffts, math.inf
        columns *= self.rectangle.estimate_terms(lines.duration, sampler.tolerance)
        hybrid, across = self.box[lines.axis] * len(lines.starts), self.box[1 - lines.axis]
        products = columns * hybrid * (speeds.product * (across + len(lines.offsets)) + 10 * speeds.stream)
        return by_nuffts, products + 8 * speeds.stream * len(self.rates) * hybrid * across

    def _takes_lines(self, values: Tensor) -> bool:
        if self.sampler.lines is None or not values.numel():
            return False
        by_nuffts, by_lines = self.transform_costs(values.shape[1])
        return by_lines < by_nuffts

    @cached_property
    def _line_transform(self) -> LineTransform:
        sampler, lines = self.sampler, self.sampler.lines
        assert lines is not None
        positions = [
            torch.arange(part.start, part.stop, device=sampler.device) - size // 2
            for part, size in zip(self.crop[1:], self.grid.shape)
        ]
        precision = sampler.dtype.to_real() if sampler.tolerance >= 1e-4 else torch.float64
        return LineTransform(lines, sampler.segmentation(self.rectangle, lines), positions, sampler.dtype, precision)

    def _line_blocks(self, values: Tensor) -> Iterator[tuple[LineFactors, tuple[slice, slice]]]:
        """Blocks of frames and copies, each with the factors of its frames."""
        transform, coil_maps = self._line_transform, self._line_coil_maps
        entries = len(transform.nodes) * self.coils + max(self.box) // values.shape[1]
        image_bytes = entries * max(math.prod(self.box), len(self.sampler.times)) * values.element_size()
        all_frames, all_copies = tiles(values.shape[:2], max(1, self.sampler.workspace // image_bytes))
        for frames in all_frames:
            factors = transform.factors(self.rates[frames], self.of_frames(coil_maps, frames))
            yield from ((factors, (frames, copies)) for copies in all_copies)

    @cached_property
    def _line_coil_maps(self) -> Tensor:
        return self._line_transform.arranged(self.coil_maps / math.sqrt(self.grid.size))

    def _term_chunks(self, kspace: Tensor, temporal: Tensor) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """Each chunk's adjoint transforms, summed over its coils: `(frames, copies, terms, *box)`."""
        nufft, conjugate_maps = self._box_nufft(kspace, len(temporal)), self.coil_maps.conj().resolve_conj()
        temporal = nufft.arrange(temporal.conj().resolve_conj())
        for (frames, copies, coils), all_terms in self._chunks(kspace, len(temporal)):
            data = nufft.arrange(kspace[frames, copies, coils])
            coil_maps = self.of_frames(conjugate_maps[:, None, None, coils], frames)
            for terms in all_terms:
                weighted = data[:, :, None] * temporal[terms, None]
                images = nufft.adjoint(weighted.flatten(0, 3)).unflatten(0, weighted.shape[:4])
                yield (frames, copies, terms), images.mul_(coil_maps).sum(3)

    def _box_nufft(self, values: Tensor, terms: int) -> Nufft:
        return self.nufft(self.box, math.prod(values.shape[:2]) * terms * self.coils)

    def _chunks(self, values: Tensor, count: int) -> Iterator[tuple[tuple[slice, ...], list[slice]]]:
        """Blocks of frames, copies and coils, each with the blocks of `count` terms to take in turn."""
        transform_bytes = (math.prod(self.box) + len(self.sampler.times)) * values.element_size()
        sizes = (*values.shape[:2], count, self.coils)
        fewest = min(_FEWEST_TRANSFORMS, _LARGEST_BLOCK_BYTES // transform_bytes)
        frames, copies, terms, coils = tiles(sizes, max(1, fewest, self.sampler.workspace // transform_bytes))
        return ((block, terms) for block in itertools.product(frames, copies, coils))


class SpatialFactors:
    """exp(-τ z), `(frames, terms, *box)`: stored if small, else made piece by piece when indexed."""

    def __init__(self, nodes: Tensor, rates: Tensor, sampler: Sampler) -> None:
        self.nodes, self.dtype = per_frame(nodes.to(sampler.phase_dtype), rates.ndim - 1), sampler.dtype
        self.rates = rates.to(sampler.phase_dtype.to_complex())
        self.stored: Tensor | None = None
        frame_bytes = len(nodes) * rates[0].numel() * self.dtype.itemsize
        if len(rates) * frame_bytes <= _KEPT_FACTOR_BYTES:
            (blocks,) = tiles((len(rates),), sampler.workspace // (4 * frame_bytes))
            self.stored = torch.cat([self[frames, :] for frames in blocks])

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        if self.stored is not None:
            return self.stored[key]
        return exponential(self.nodes[key[1]], self.rates[key[0], None]).to(self.dtype)


def _span(ends: list[int], size: int, step: int) -> slice:
    """Over both `ends` and on to a multiple of `step`, so that similar masks share their NUFFT tables."""
    first, last = ends
    length = min(size, math.ceil((last - first + 1) / step) * step)
    start = min(first, size - length)
    return slice(start, start + length)


def tiles(sizes: tuple[int, ...], limit: int) -> list[list[slice]]:
    """Cut each axis of `sizes` so that blocks have at most `limit` entries, filling the last axes first."""
    ranges = []
    for size in reversed(sizes):
        step = math.ceil(size / math.ceil(size / max(1, min(size, limit)))) if size else 1
        ranges.append([slice(start, start + step) for start in range(0, size, step)])
        limit //= step
    return ranges[::-1]


def flat_index(positions: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Row-major indices of `positions`, `(count, dims)`, in an array of `shape`."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return (positions * positions.new_tensor(strides)).sum(-1)
