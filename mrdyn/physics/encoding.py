"""The arithmetic of the signal model for one slice or volume, without autograd."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mrdyn.physics.nufft import Nufft
from mrdyn.physics.sampler import Sampler
from mrdyn.physics.segmentation import Rectangle, Segmentation, exponential
from mrdyn.physics.separable import LineTransform
from mrdyn.sampling.grid import per_frame

_KEPT_FACTOR_BYTES = 2**27
_FEWEST_TRANSFORMS = 8  # at a time; fewer would leave vector lanes and threads idle
_LARGEST_BLOCK_BYTES = 2**27  # on the oversampled grid it is several times as large


class Encoding:
    """Frames that share coil maps and a mask. Work is confined to the mask's bounding box.

    Images are `(frames, copies, *grid.shape)` and k-space is `(frames, copies, coils, samples)`;
    all copies of a frame have its rates.

    Args:
        sampler: the trajectory's plans.
        rates: z = R2* + i 2 pi f, `(frames, *grid.shape)`, complex128, in 1/s.
        coil_maps: `(coils, *grid.shape)`.
        mask: `grid.shape`, boolean.
    """

    def __init__(self, sampler: Sampler, rates: Tensor, coil_maps: Tensor, mask: Tensor) -> None:
        self.sampler, self.grid, self.mask = sampler, sampler.grid, mask
        # An empty mask keeps one voxel, which its zero coil maps silence.
        voxels = mask.nonzero() if mask.any() else mask.new_zeros((1, mask.ndim), dtype=torch.long)
        low, high = voxels.amin(0), voxels.amax(0)
        self.crop: tuple[Any, ...] = (
            ...,
            *(slice(first, last + 1) for first, last in zip(low.tolist(), high.tolist())),
        )
        self.box = tuple((high - low + 1).tolist())
        self.positions = voxels - low
        self.voxels = flat_index(voxels, self.grid.shape)
        self.voxel_rates = rates.flatten(1)[:, self.voxels]
        filler = per_frame(self.voxel_rates[:, 0], mask.ndim)
        self.rates = torch.where(mask[self.crop], rates[self.crop], filler)
        self.coil_maps = (coil_maps[self.crop] * mask[self.crop]).to(sampler.dtype)
        self.voxel_coil_maps = self.coil_maps.flatten(1)[:, flat_index(self.positions, self.box)]
        self.rectangle = Rectangle.around(self.voxel_rates)
        self._nuffts: dict[tuple[str, tuple[int, ...]], Nufft] = {}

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
        """`(terms, samples)`, with the scale factor and the phase that moves the box to its place."""
        shift = [
            part.start + length // 2 - size // 2 for part, length, size in zip(self.crop[1:], self.box, self.grid.shape)
        ]
        angle = self.sampler.omega @ self.sampler.omega.new_tensor(shift)
        phase = torch.complex(angle.cos(), -angle.sin()) / math.sqrt(self.grid.size)
        return (self.segmentation.weights * phase).to(self.sampler.dtype)

    @cached_property
    def _spatial(self) -> "SpatialFactors":
        return SpatialFactors(self.segmentation.nodes, self.rates, self.sampler.dtype)

    def forward(self, images: Tensor) -> Tensor:
        """A x."""
        if self._takes_lines(images):
            result = images.new_empty((*images.shape[:2], len(self.coil_maps), len(self.sampler.times)))
            for factors, block in self._line_blocks(images):
                result[block] = self._line_transform.forward(factors, images[self.crop][block])
            return result
        nufft, samples = self._box_nufft(images), len(self.sampler.times)
        result = images.new_empty((*images.shape[:2], len(self.coil_maps), samples))
        for (frames, copies, coils), all_terms in self._chunks(images):
            total = nufft.arrange(torch.zeros_like(result[frames, copies, coils]))
            for terms in all_terms:
                weighted = images[self.crop][frames, copies, None] * self._spatial[frames, terms][:, None]
                weighted = weighted[:, :, :, None] * self.coil_maps[coils]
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
        conjugate_maps = self.coil_maps.conj().resolve_conj()
        for (frames, copies, terms, coils), images in self._term_images(kspace):
            combined = images.mul_(conjugate_maps[coils]).sum(3)
            result[frames, copies][self.crop] += (combined * self._spatial[frames, terms][:, None].conj()).sum(2)
        return result

    def transform_costs(self, copies: int) -> tuple[float, float]:
        """Nanoseconds for A or Aᴴ on `copies` images a frame: by NUFFTs, and line by line."""
        sampler, lines, speeds = self.sampler, self.sampler.lines, self.sampler.speeds
        columns = len(self.rates) * copies * len(self.coil_maps)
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
        coil_maps = self.coil_maps / math.sqrt(self.grid.size)
        return LineTransform(lines, sampler.segmentation(self.rectangle, lines), positions, coil_maps, precision)

    def _line_blocks(self, values: Tensor) -> Iterator[tuple[tuple[Tensor, Tensor], tuple[slice, slice]]]:
        """Blocks of frames and copies, each with the factors of its frames."""
        transform = self._line_transform
        entries = len(transform.nodes) * len(self.coil_maps) + max(self.box) // values.shape[1]
        image_bytes = entries * max(math.prod(self.box), len(self.sampler.times)) * values.element_size()
        all_frames, all_copies = tiles(values.shape[:2], max(1, self.sampler.workspace // image_bytes))
        for frames in all_frames:
            factors = transform.factors(self.rates[frames])
            yield from ((factors, (frames, copies)) for copies in all_copies)

    def _term_images(self, kspace: Tensor) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """Each chunk with its adjoint transforms, `(frames, copies, terms, coils, *box)`."""
        nufft = self._box_nufft(kspace)
        temporal = nufft.arrange(self._temporal.conj().resolve_conj())
        for (frames, copies, coils), all_terms in self._chunks(kspace):
            data = nufft.arrange(kspace[frames, copies, coils])
            for terms in all_terms:
                weighted = data[:, :, None] * temporal[terms, None]
                images = nufft.adjoint(weighted.flatten(0, 3)).unflatten(0, weighted.shape[:4])
                yield (frames, copies, terms, coils), images

    def _box_nufft(self, values: Tensor) -> Nufft:
        return self.nufft(self.box, math.prod(values.shape[:2]) * len(self._temporal) * len(self.coil_maps))

    def _chunks(self, values: Tensor) -> Iterator[tuple[tuple[slice, ...], list[slice]]]:
        """Blocks of frames, copies and coils, each with the blocks of terms to take in turn."""
        transform_bytes = (math.prod(self.box) + len(self.sampler.times)) * values.element_size()
        sizes = (*values.shape[:2], len(self._temporal), len(self.coil_maps))
        fewest = min(_FEWEST_TRANSFORMS, _LARGEST_BLOCK_BYTES // transform_bytes)
        frames, copies, terms, coils = tiles(sizes, max(1, fewest, self.sampler.workspace // transform_bytes))
        return ((block, terms) for block in itertools.product(frames, copies, coils))


class SpatialFactors:
    """exp(-τ z), `(frames, terms, *box)`: stored if small, else made piece by piece when indexed."""

    def __init__(self, nodes: Tensor, rates: Tensor, dtype: torch.dtype) -> None:
        self.nodes, self.rates, self.dtype = per_frame(nodes, rates.ndim - 1), rates, dtype
        self.stored: Tensor | None = None
        if len(nodes) * rates.numel() * dtype.itemsize <= _KEPT_FACTOR_BYTES:
            self.stored = torch.cat([self[slice(frame, frame + 1), :] for frame in range(len(rates))])

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        if self.stored is not None:
            return self.stored[key]
        return exponential(self.nodes[key[1]], self.rates[key[0], None]).to(self.dtype)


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
