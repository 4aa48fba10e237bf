"""Hermitian matrices in about half their memory, with products and Cholesky solves."""

from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

_FACTOR_ATTEMPTS = 12  # most Cholesky factorisations that are tried, each with a larger diagonal shift
_SMALLEST_SHIFT = 1e-5  # the first shift is at least this share of the diagonal


class Hermitian:
    """Hermitian matrices, `(count, size, size)`, stored as strips of rows from the diagonal block rightwards.

    A strip fits the cache, so a product reads it once for both triangles. The factorisation is made of matrix
    products, which on AMD processors is nearly twice as fast as that of torch's LAPACK.

    Args:
        entries: `(count, Hermitian.length(size, height))`, the strips one after another.
        size: the number of rows of a matrix.
        height: the number of rows of a strip; the last strip may have fewer.
    """

    def __init__(self, entries: Tensor, size: int, height: int) -> None:
        self.entries = entries
        self.size = size
        self.height = height
        shapes = _shapes(size, height)
        parts = entries.split([rows * columns for rows, columns in shapes], 1)
        self._strips = [part.unflatten(1, shape) for part, shape in zip(parts, shapes)]

    @staticmethod
    def length(size: int, height: int) -> int:
        """Return how many entries are stored for one matrix."""
        return sum(rows * columns for rows, columns in _shapes(size, height))

    @classmethod
    def of(cls, matrices: Tensor, height: int) -> Self:
        """Copy full matrices, `(count, size, size)`, into strips."""
        size = matrices.shape[1]
        strips = [matrices[:, start : start + height, start:].flatten(1) for start in range(0, size, height)]
        return cls(torch.cat(strips, 1), size, height)

    def __iter__(self) -> Iterator[tuple[int, int, Tensor]]:
        """Yield `(start, stop, strip)` for each strip, which holds the rows `start:stop`."""
        for strip in self._strips:
            start = self.size - strip.shape[2]
            yield start, start + strip.shape[1], strip

    def whole(self) -> Tensor:
        """Return the full matrices, `(count, size, size)`."""
        matrices = self.entries.new_empty((len(self.entries), self.size, self.size))
        for start, stop, strip in self:
            matrices[:, start:, start:stop] = strip.mH
            matrices[:, start:stop, start:] = strip
        return matrices

    def times(self, rows: Tensor) -> Tensor:
        """Multiply each matrix by its own vectors, which are given and returned as `(count, vectors, size)`."""
        if len(self._strips) == 1:
            return rows @ self._strips[0].mT
        # The lower triangle acts on conjugates, since a product with a conjugated strip would copy it.
        conjugates = rows.conj().resolve_conj()
        lower = torch.zeros_like(rows)
        upper = []
        for start, stop, strip in self:
            upper.append(rows[..., start:] @ strip.mT)
            lower[..., stop:].baddbmm_(conjugates[..., start:stop], strip[..., stop - start :])
        return torch.cat(upper, 2).add_(lower.conj())

    def places(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return where the matrix elements at `rows` and `columns` lie in `entries`, and whether each is stored."""
        strip = rows // self.height
        start = strip * self.height
        entries_before = start * self.size - self.height**2 * (strip * (strip - 1) // 2)
        return entries_before + (rows - start) * (self.size - start) + (columns - start).clamp_min(0), columns >= start

    def factor_(self) -> Tensor:
        """Replace each matrix M by its Cholesky factor U, with UᴴU = M. Return which were not positive definite.

        The blocks on the diagonal are kept as their inverses, since a product is faster than a triangular solve.
        """
        failures = []
        strips = list(self)
        for number, (start, stop, strip) in enumerate(strips):
            corner = strip[..., : stop - start]
            right = strip[..., stop - start :]
            factor, failure = torch.linalg.cholesky_ex(corner, upper=True)
            identity = torch.eye(stop - start, dtype=factor.dtype, device=factor.device)
            corner.copy_(torch.linalg.solve_triangular(factor, identity, upper=True))
            failures.append(failure)
            if stop < self.size:
                right.copy_(torch.linalg.solve_triangular(factor.mH, right, upper=False))
                conjugate = right.mH.resolve_conj()
                for first, last, later in strips[number + 1 :]:
                    later.baddbmm_(conjugate[:, first - stop : last - stop], right[..., first - stop :], alpha=-1)
        return torch.stack(failures).any(0)

    def solve(self, rows: Tensor) -> Tensor:
        """Apply each matrix's inverse to its own vectors, `(count, vectors, size)`. Call `factor_` first."""
        # Forward substitution with Uᴴ works on conjugates; back substitution with U follows.
        values = rows.conj().clone(memory_format=torch.contiguous_format)
        for start, stop, strip in self:
            own = values[..., start:stop]
            own.copy_(own @ strip[..., : stop - start])
            if stop < self.size:
                values[..., stop:].baddbmm_(own, strip[..., stop - start :], alpha=-1)
        values = values.conj().resolve_conj()
        for start, stop, strip in reversed(list(self)):
            own = values[..., start:stop]
            if stop < self.size:
                own.baddbmm_(values[..., stop:], strip[..., stop - start :].mT, alpha=-1)
            own.copy_(own @ strip[..., : stop - start].mT)
        return values


def cholesky_inverse(make: Callable[[], Hermitian], tolerance: float) -> Callable[[Tensor], Tensor]:
    """Factor the matrices that `make` returns, and return the function that applies their inverses.

    Their entries have the relative error `tolerance`, so the diagonal is raised until the errors no longer make
    a matrix indefinite. Factoring overwrites the matrices, so `make` must return new ones for each attempt.
    """
    gain: Tensor | float = 1.0
    for _ in range(_FACTOR_ATTEMPTS):
        matrices = make()
        indices = torch.arange(matrices.size, device=matrices.entries.device)
        places = matrices.places(indices, indices)[0]
        diagonal = matrices.entries[:, places].real
        shift = max(tolerance, _SMALLEST_SHIFT) * (diagonal + diagonal.mean(1, keepdim=True) / 100)
        matrices.entries.index_add_(1, places, (gain * torch.where(shift > 0, shift, 1)).to(matrices.entries.dtype))
        failed = matrices.factor_()
        if not failed.any():
            break
        # Only the matrices that failed get a larger shift, of a little over four times the last.
        gain = gain + (3 * gain + 1) * failed[:, None]
    return matrices.solve


def _shapes(size: int, height: int) -> list[tuple[int, int]]:
    """Return the rows and columns of each strip."""
    return [(min(height, size - start), size - start) for start in range(0, size, height)]
