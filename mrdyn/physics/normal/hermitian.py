"""Hermitian matrices in about half their memory, with products and Cholesky solves."""

from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor


class Hermitian:
    """Matrices `(count, size, size)` as strips of `height` rows, each from its diagonal block to the right.

    A strip fits the cache, so a product reads it once for both triangles. The factorisation is made of matrix
    products, which on AMD processors is nearly twice as fast as that of torch's LAPACK.

    Args:
        entries: `(count, Hermitian.length(size, height))`, the strips one after another.
        size: of a matrix.
        height: of a strip.
    """

    def __init__(self, entries: Tensor, size: int, height: int) -> None:
        self.entries, self.size, self.height = entries, size, height
        shapes = _shapes(size, height)
        parts = entries.split([rows * columns for rows, columns in shapes], 1)
        self._strips = [part.unflatten(1, shape) for part, shape in zip(parts, shapes)]

    @staticmethod
    def length(size: int, height: int) -> int:
        """How many entries are kept of one matrix."""
        return sum(rows * columns for rows, columns in _shapes(size, height))

    @classmethod
    def of(cls, matrices: Tensor, height: int) -> Self:
        """A copy of `(count, size, size)`."""
        size = matrices.shape[1]
        strips = [matrices[:, start : start + height, start:].flatten(1) for start in range(0, size, height)]
        return cls(torch.cat(strips, 1), size, height)

    def __iter__(self) -> Iterator[tuple[int, int, Tensor]]:
        """Each strip, with its first row and the row after its last."""
        return ((self.size - part.shape[2], self.size - part.shape[2] + part.shape[1], part) for part in self._strips)

    def whole(self) -> Tensor:
        """`(count, size, size)`."""
        matrices = self.entries.new_empty((len(self.entries), self.size, self.size))
        for start, stop, strip in self:
            matrices[:, start:, start:stop] = strip.mH
            matrices[:, start:stop, start:] = strip
        return matrices

    def times(self, rows: Tensor) -> Tensor:
        """Each matrix applied to its `rows`, `(count, vectors, size)`."""
        if len(self._strips) == 1:
            return rows @ self._strips[0].mT
        # The lower triangle acts on conjugates, since a product with a conjugated strip would copy it.
        conjugates, lower, upper = rows.conj().resolve_conj(), torch.zeros_like(rows), []
        for start, stop, strip in self:
            upper.append(rows[..., start:] @ strip.mT)
            lower[..., stop:].baddbmm_(conjugates[..., start:stop], strip[..., stop - start :])
        return torch.cat(upper, 2).add_(lower.conj())

    def places(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Where the entries at these indices lie in `entries`, and whether they are kept at all."""
        number = rows // self.height
        start = number * self.height
        before = start * self.size - self.height**2 * (number * (number - 1) // 2)
        return before + (rows - start) * (self.size - start) + (columns - start).clamp_min(0), columns >= start

    def factor_(self) -> Tensor:
        """Replace each matrix M by U, with UᴴU = M, and say of each whether it failed to be positive."""
        failures, strips = [], list(self)
        for number, (start, stop, strip) in enumerate(strips):
            corner, right = strip[..., : stop - start], strip[..., stop - start :]
            factor, failure = torch.linalg.cholesky_ex(corner, upper=True)
            corner.copy_(factor)
            failures.append(failure)
            if stop < self.size:
                right.copy_(torch.linalg.solve_triangular(factor.mH, right, upper=False))
                conjugate = right.mH.resolve_conj()
                for first, last, later in strips[number + 1 :]:
                    later.baddbmm_(conjugate[:, first - stop : last - stop], right[..., first - stop :], alpha=-1)
        return torch.stack(failures).any(0)

    def solve(self, rows: Tensor) -> Tensor:
        """After `factor_`: the inverse of each matrix applied to its `rows`, `(count, vectors, size)`."""
        values = rows.conj().clone(memory_format=torch.contiguous_format)
        for start, stop, strip in self:
            own = values[..., start:stop]
            own.copy_(torch.linalg.solve_triangular(strip[..., : stop - start], own, upper=True, left=False))
            if stop < self.size:
                values[..., stop:].baddbmm_(own, strip[..., stop - start :], alpha=-1)
        values = values.conj().resolve_conj()
        for start, stop, strip in reversed(list(self)):
            own = values[..., start:stop]
            if stop < self.size:
                own.baddbmm_(values[..., stop:], strip[..., stop - start :].mT, alpha=-1)
            own.copy_(torch.linalg.solve_triangular(strip[..., : stop - start].mT, own, upper=False, left=False))
        return values


def cholesky_inverse(make: Callable[[], Hermitian], tolerance: float) -> Callable[[Tensor], Tensor]:
    """`Hermitian.solve` of new matrices from `make`, whose entries err by `tolerance`.

    The diagonal is raised until the errors no longer make a matrix indefinite.
    """
    gain: Tensor | float = 1.0
    for _ in range(12):
        matrices = make()
        indices = torch.arange(matrices.size, device=matrices.entries.device)
        places = matrices.places(indices, indices)[0]
        diagonal = matrices.entries[:, places].real
        shift = max(tolerance, 1e-5) * (diagonal + diagonal.mean(1, keepdim=True) / 100)
        matrices.entries.index_add_(1, places, (gain * torch.where(shift > 0, shift, 1)).to(matrices.entries.dtype))
        failed = matrices.factor_()
        if not failed.any():
            break
        gain = gain + (3 * gain + 1) * failed[:, None]
    return matrices.solve


def _shapes(size: int, height: int) -> list[tuple[int, int]]:
    return [(min(height, size - start), size - start) for start in range(0, size, height)]
