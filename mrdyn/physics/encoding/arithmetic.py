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

_KEPT_FACTOR_BYTES = 2**27  # spatial factors exp(-τ z) of up to this size are stored; larger ones are recomputed
_FEWEST_TRANSFORMS = 8  # NUFFTs in one block; fewer would leave vector lanes and threads idle
# A block has fewer NUFFTs than that if it would exceed this size. On the oversampled grid it is several times as large.
_LARGEST_BLOCK_BYTES = 2**27
_WORKSPACES = 16  # that fit the memory budget
_LEAST_WORKSPACE = 2**20  # bytes
_SINGLE_PRECISION_TOLERANCE = 1e-4  # below this relative error, the line transform's phases are in double precision
# The line transform's work beside its matrix products, in units of `Speeds.stream`:
_HYBRID_ENTRY_COST = 10  # for each entry of an image in hybrid space (readout position by line)
_LINE_FACTOR_COST = 8  # for each pair of a voxel and a line, once a frame


class Encoding:
    """The operator A and its adjoint for a batch of frames on one trajectory.

    The frames come in groups of equal size, such as slices, and each group shares coil maps and a mask. Work is
    confined to a box round the masks.

    Images are `(frames, copies, *grid.shape)` and k-space is `(frames, copies, coils, samples)`. The copies of a frame
    are different images with the same rates. A "term" is one time segment.

    Args:
        sampler: the trajectory, with its NUFFT plans and time segmentations.
        rates: z = R2* + i 2 pi f, `(frames, *grid.shape)`, complex128, in 1/s; one group after another.
        coil_maps: `(groups, coils, *grid.shape)`.
        masks: `(groups, *grid.shape)`, boolean.
        memory_budget: bytes, which bound the temporary arrays and the NUFFT's tables.

    Attributes:
        workspace: the bytes of one block of images. Its arrays on the oversampled grid are several times as large.
        crop: the index that cuts the box out of an image.
        box: the shape of the box.
        voxels: the flat grid indices of the voxels that lie in any mask, `(voxels,)`.
        positions: their indices within the box, `(voxels, dims)`.
        rates: the rates within the box, `(frames, *box)`.
        voxel_rates: the rates at `voxels`, `(frames, voxels)`.
        coil_maps: the coil maps within the box, zero outside each mask, `(groups, coils, *box)`.
        voxel_coil_maps: the coil maps at `voxels`, `(groups, coils, voxels)`.
        rectangle: the bounds of the rates.
    """

    has_phase_terms = False

    def __init__(
        self, sampler: Sampler, rates: Tensor, coil_maps: Tensor, masks: Tensor, memory_budget: float = math.inf
    ) -> None:
        self.sampler = sampler
        self.memory_budget = memory_budget
        self.workspace = int(min(sampler.sizes.workspace_bytes, max(_LEAST_WORKSPACE, memory_budget / _WORKSPACES)))
        self.grid = sampler.grid
        self.masks = masks
        self.groups, self.coils = coil_maps.shape[:2]
        # If all masks are empty, one voxel is kept. Its coil maps are zero, so it gives no signal.
        voxels = masks.any(0).nonzero()
        voxels = voxels if len(voxels) else voxels.new_zeros((1, self.grid.ndim))
        ends = torch.stack(voxels.aminmax(dim=0), 1).tolist()
        spans = [_span(pair, size, sampler.sizes.box_step) for pair, size in zip(ends, self.grid.shape)]
        self.crop: tuple[Any, ...] = (..., *spans)
        self.box = tuple(span.stop - span.start for span in spans)
        self.positions = torch.stack([column - span.start for column, span in zip(voxels.unbind(1), spans)], 1)
        self.voxels = flat_index(voxels, self.grid.shape)
        inside = flat_index(self.positions, self.box)
        # Outside its mask a frame takes the rate of its first voxel inside, so that no more time segments are needed.
        in_mask = masks[self.crop][:, None]
        rates = self.grouped(rates[self.crop])
        has_voxels, first_voxel = in_mask.flatten(2).max(2, keepdim=True)
        filler = rates.flatten(2).take_along_dim(first_voxel, 2) * has_voxels
        self.rates = torch.where(in_mask, rates, per_frame(filler[..., 0], self.grid.ndim)).flatten(0, 1)
        self.voxel_rates = self.rates.flatten(1).index_select(1, inside)
        self.coil_maps = (coil_maps[self.crop] * in_mask).to(sampler.dtype)
        self.voxel_coil_maps = self.coil_maps.flatten(2).index_select(2, inside)
        self.rectangle = Rectangle.around(self.voxel_rates)
        self._nuffts: dict[tuple[str, tuple[int, ...]], Nufft] = {}

    def grouped(self, values: Tensor) -> Tensor:
        """Reshape `(frames, ...)` to `(groups, frames of a group, ...)`."""
        return values.unflatten(0, (self.groups, -1))

    def of_frames(self, values: Tensor, frames: slice) -> Tensor:
        """Pick from `values`, `(groups, ...)`, the entry of each of `frames`.

        If there is only one group, its entry is returned once and left to broadcast.
        """
        return values if self.groups == 1 else values.index_select(0, self._group_numbers[frames])

    @cached_property
    def _group_numbers(self) -> Tensor:
        """The group that each frame belongs to, `(frames,)`."""
        return torch.arange(len(self.rates), device=self.sampler.device) // (len(self.rates) // self.groups)

    @cached_property
    def mean_rates(self) -> Tensor:
        """The rates averaged over the frames of each group, `(groups, voxels)` in 1/s."""
        return self.grouped(self.voxel_rates).mean(1)

    @cached_property
    def offsets(self) -> Tensor:
        """Each frame's rates minus the mean rates of its group, `(frames, voxels)` in 1/s."""
        return (self.grouped(self.voxel_rates) - self.mean_rates[:, None]).flatten(0, 1)

    @cached_property
    def pair_rectangles(self) -> tuple[Rectangle, Rectangle]:
        """The bounds of conj(z_i) + z_j over pairs of voxels: first for the rates, then for their `offsets`."""
        if len(self.rates) == self.groups:
            return Rectangle.around_pairs(self.voxel_rates)[0], Rectangle(0, 0, 0, 0)
        pairs, offsets = Rectangle.around_pairs(self.voxel_rates, self.offsets)
        return pairs, offsets

    def nufft(self, shape: tuple[int, ...], transforms: int) -> Nufft:
        """Return the NUFFT for arrays of `shape`, chosen for about `transforms` of them at a time.

        The encoding keeps its own reference, since the sampler's cache holds only a few.
        """
        key = self.sampler.backend_for(shape, transforms, self.memory_budget), shape
        if key not in self._nuffts:
            self._nuffts[key] = self.sampler.nufft(*key, self.memory_budget)
        return self._nuffts[key]

    @cached_property
    def segmentation(self) -> Segmentation:
        """The time segmentation of forward and adjoint."""
        return self.sampler.segmentation(self.rectangle)

    @cached_property
    def _temporal(self) -> Tensor:
        return self._temporal_of(self.segmentation.weights)

    def _temporal_of(self, weights: Tensor) -> Tensor:
        """Return `weights`, `(terms, samples)`, times N^(-1/2) and the phase that moves the box to its place."""
        shift = [
            part.start + length // 2 - size // 2 for part, length, size in zip(self.crop[1:], self.box, self.grid.shape)
        ]
        angle = torch.stack([column * voxels for column, voxels in zip(self.sampler.omega.unbind(1), shift)]).sum(0)
        phase = torch.complex(angle.cos(), -angle.sin()) / math.sqrt(self.grid.size)
        return (weights * phase).to(self.sampler.dtype)

    @cached_property
    def _spatial(self) -> "SpatialFactors | Tensor":
        return SpatialFactors(self.segmentation.nodes, self.rates, self)

    def forward(self, images: Tensor) -> Tensor:
        """Return A x: images to k-space."""
        result = images.new_empty((*images.shape[:2], self.coils, len(self.sampler.times)))
        if self._takes_lines(images):
            for factors, block in self._line_blocks(images):
                result[block] = self._line_transform.forward(factors, images[self.crop][block])
            return result
        nufft = self._box_nufft(images, len(self._temporal))
        temporal = self._temporal = nufft.arrange(self._temporal)
        result.zero_()
        for (frames, copies, terms), all_coils in self._chunks(images, len(temporal)):
            decayed = images[self.crop][frames, copies, None] * self._spatial[frames, terms][:, None]
            for coils in all_coils:
                weighted = decayed[:, :, None] * self.of_frames(self.coil_maps[:, None, coils, None], frames)
                spectra = nufft.forward(weighted.flatten(0, 3)).unflatten(0, weighted.shape[:4])
                result[frames, copies, coils] += spectra.mul_(temporal[terms]).sum(3)
        return result

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Return Aᴴ y: k-space to images."""
        result = kspace.new_zeros((*kspace.shape[:2], *self.grid.shape))
        if self._takes_lines(kspace):
            for factors, block in self._line_blocks(kspace):
                result[block][self.crop] = self._line_transform.adjoint(factors, kspace[block])
            return result
        for (frames, copies, terms), images in self._term_chunks(kspace, self._temporal):
            result[frames, copies][self.crop] += (images * self._spatial[frames, terms][:, None].conj()).sum(2)
        return result

    def for_normal(self) -> "Encoding":
        """Return the encoding from which AᴴA is made. It may meet the tolerance for whole images only."""
        return self

    def time_segment_images(self, kspace: Tensor, segmentation: Segmentation) -> Tensor:
        """Return the time-segment images u of `kspace`, `(frames, copies, terms, voxels)`.

        For any rates z that `segmentation` fits, Aᴴ y = Σ_l conj(exp(-τ_l z)) u_l.
        """
        inside = flat_index(self.positions, self.box)
        result = kspace.new_zeros((*kspace.shape[:2], len(segmentation.nodes), len(inside)))
        for block, images in self._term_chunks(kspace, self._temporal_of(segmentation.weights)):
            result[block] = images.flatten(3)[..., inside]
        return result

    def transform_costs(self, copies: int) -> tuple[float, float]:
        """Estimate the nanoseconds that A or Aᴴ takes on `copies` images a frame: by NUFFTs, and line by line.

        The second is infinite if the trajectory is not made of parallel lines, or if the user chose a NUFFT library.
        """
        sampler = self.sampler
        lines = sampler.lines
        speeds = sampler.speeds
        columns = len(self.rates) * copies * self.coils
        transforms = columns * self.rectangle.estimate_terms(sampler.duration, sampler.tolerance)
        by_nuffts = transforms * sampler.nufft_cost(self.box, transforms)
        if lines is None or sampler.backend != "auto":
            return by_nuffts, math.inf
        columns *= self.rectangle.estimate_terms(lines.duration, sampler.tolerance)
        hybrid_entries = self.box[lines.axis] * len(lines.starts)
        phase_encode_size = self.box[1 - lines.axis]
        entry_cost = speeds.product * (phase_encode_size + len(lines.offsets)) + _HYBRID_ENTRY_COST * speeds.stream
        products = columns * hybrid_entries * entry_cost
        factors = _LINE_FACTOR_COST * speeds.stream * len(self.rates) * hybrid_entries * phase_encode_size
        return by_nuffts, products + factors

    def _takes_lines(self, values: Tensor) -> bool:
        """Tell whether `values` would be transformed faster line by line than by NUFFTs."""
        if self.sampler.lines is None or not values.numel():
            return False
        by_nuffts, by_lines = self.transform_costs(values.shape[1])
        return by_lines < by_nuffts

    @cached_property
    def _line_transform(self) -> LineTransform:
        sampler = self.sampler
        lines = sampler.lines
        assert lines is not None
        positions = [
            torch.arange(part.start, part.stop, device=sampler.device) - size // 2
            for part, size in zip(self.crop[1:], self.grid.shape)
        ]
        precision = sampler.dtype.to_real() if sampler.tolerance >= _SINGLE_PRECISION_TOLERANCE else torch.float64
        return LineTransform(lines, sampler.segmentation(self.rectangle, lines), positions, sampler.dtype, precision)

    def _line_blocks(self, values: Tensor) -> Iterator[tuple[LineFactors, tuple[slice, slice]]]:
        """Yield blocks of frames and copies that fit the workspace, each after the line factors of its frames."""
        transform = self._line_transform
        coil_maps = self._line_coil_maps
        entries = len(transform.nodes) * self.coils + max(self.box) // values.shape[1]
        image_bytes = entries * max(math.prod(self.box), len(self.sampler.times)) * values.element_size()
        all_frames, all_copies = tiles(values.shape[:2], max(1, self.workspace // image_bytes))
        for frames in all_frames:
            factors = transform.factors(self.rates[frames], self.of_frames(coil_maps, frames))
            yield from ((factors, (frames, copies)) for copies in all_copies)

    @cached_property
    def _line_coil_maps(self) -> Tensor:
        return self._line_transform.arranged(self.coil_maps / math.sqrt(self.grid.size))

    def _term_chunks(self, kspace: Tensor, temporal: Tensor) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """Yield the time-segment images of `kspace` block by block.

        Each item is the block's slices of frames, copies and terms, and its adjoint NUFFTs combined over the coils,
        `(frames, copies, terms, *box)`.
        """
        nufft = self._box_nufft(kspace, len(temporal))
        conjugate_maps = self.coil_maps.conj().resolve_conj()
        temporal = nufft.arrange(temporal.conj().resolve_conj())
        for (frames, copies, terms), all_coils in self._chunks(kspace, len(temporal)):
            total = kspace.new_zeros((*kspace[frames, copies].shape[:2], len(temporal[terms]), *self.box))
            for coils in all_coils:
                weighted = nufft.arrange(kspace[frames, copies, coils])[:, :, :, None] * temporal[terms]
                images = nufft.adjoint(weighted.flatten(0, 3)).unflatten(0, weighted.shape[:4])
                total += images.mul_(self.of_frames(conjugate_maps[:, None, coils, None], frames)).sum(2)
            yield (frames, copies, terms), total

    def _box_nufft(self, values: Tensor, terms: int) -> Nufft:
        return self.nufft(self.box, math.prod(values.shape[:2]) * terms * self.coils)

    def _chunks(self, values: Tensor, count: int) -> Iterator[tuple[tuple[slice, ...], list[slice]]]:
        """Cut the work on `values`, with `count` terms, into blocks of about the workspace's size.

        Each item is a block's slices of frames, copies and terms, and the slices of coils to take in turn for it.
        """
        transform_bytes = (math.prod(self.box) + len(self.sampler.times)) * values.element_size()
        sizes = (*values.shape[:2], self.coils, count)
        fewest = min(
            _FEWEST_TRANSFORMS, int(min(_LARGEST_BLOCK_BYTES, self.memory_budget / _WORKSPACES)) // transform_bytes
        )
        frames, copies, coils, terms = tiles(sizes, max(1, fewest, self.workspace // transform_bytes))
        return ((block, coils) for block in itertools.product(frames, copies, terms))


class SpatialFactors:
    """The spatial factors exp(-τ z) of a time segmentation, `(frames, terms, *box)`.

    Index it with a slice of frames and a slice of terms. The factors are stored if they are small enough, and otherwise
    computed at each indexing.
    """

    def __init__(self, nodes: Tensor, rates: Tensor, encoding: Encoding) -> None:
        sampler = encoding.sampler
        self.nodes = per_frame(nodes.to(sampler.phase_dtype), rates.ndim - 1)
        self.dtype = sampler.dtype
        self.rates = rates.to(sampler.phase_dtype.to_complex())
        self.stored: Tensor | None = None
        frame_bytes = len(nodes) * rates[0].numel() * self.dtype.itemsize
        if len(rates) * frame_bytes <= min(_KEPT_FACTOR_BYTES, encoding.memory_budget / 4):
            (blocks,) = tiles((len(rates),), encoding.workspace // (4 * frame_bytes))
            self.stored = torch.cat([self[frames, :] for frames in blocks])

    def __getitem__(self, key: tuple[slice, slice]) -> Tensor:
        if self.stored is not None:
            return self.stored[key]
        frames, terms = key
        return exponential(self.nodes[terms], self.rates[frames, None]).to(self.dtype)


def _span(ends: list[int], size: int, step: int) -> slice:
    """Return a slice of an axis of `size` voxels that includes both `ends`.

    Its length is rounded up to a multiple of `step`, so that similar masks share their NUFFT tables.
    """
    first, last = ends
    length = min(size, math.ceil((last - first + 1) / step) * step)
    start = min(first, size - length)
    return slice(start, start + length)


def tiles(sizes: tuple[int, ...], limit: int) -> list[list[slice]]:
    """Return slices for each axis of `sizes`, such that a block has at most `limit` entries.

    The last axes are kept whole first, and the slices of an axis are of about equal length.
    """
    ranges = []
    for size in reversed(sizes):
        if size:
            blocks = math.ceil(size / max(1, min(size, limit)))
            step = math.ceil(size / blocks)
        else:
            step = 1
        ranges.append([slice(start, start + step) for start in range(0, size, step)])
        limit //= step
    return ranges[::-1]


def flat_index(positions: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the row-major indices of `positions`, `(count, dims)`, in an array of `shape`."""
    index = positions[:, 0]
    for column, size in zip(positions.unbind(1)[1:], shape[1:]):
        index = index * size + column
    return index
