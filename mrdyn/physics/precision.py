"""Keep the physics in full precision whatever the surrounding program has chosen."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

import torch
from torch import Tensor, nn


def complex_dtype(values: Tensor) -> torch.dtype:
    """Return complex128 for double-precision `values`, and complex64 for any others."""
    return torch.complex128 if values.dtype in (torch.float64, torch.complex128) else torch.complex64


def as_complex(values: Tensor) -> Tensor:
    """Return `values` as a complex tensor of the same precision, and at least single."""
    return values.to(complex_dtype(values))


def squared_magnitude(values: Tensor) -> Tensor:
    """Return |values|², without the square root that `abs` takes."""
    return values.real.square().addcmul(values.imag, values.imag) if values.is_complex() else values.square()


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast and TF32 (or bfloat16) matrix products, and put both back afterwards."""
    with ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        reduced = [backend for backend in backends if backend.fp32_precision not in ("none", "ieee")]
        for backend in reduced:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        if reduced:
            # `set_float32_matmul_precision` is torch's older switch for the same thing. Reading it raises if it
            # disagrees with the backends' own settings, and then those are set directly.
            try:
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
            except RuntimeError:
                for backend in reduced:
                    backend.fp32_precision = "ieee"
        yield


class PhysicsModule(nn.Module):
    """A module whose real tensors stay real and whose complex ones stay complex under any cast.

    They also keep at least single precision.
    """

    def _hold(self, name: str, values: Tensor | None) -> None:
        """Keep `values` as a parameter if it is one, else as an attribute that follows `to`.

        It is not registered as a buffer, since DistributedDataParallel would overwrite each rank's with that of rank 0.
        """
        self._held: tuple[str, ...] = tuple(dict.fromkeys([*vars(self).get("_held", ()), name]))
        self._parameters.pop(name, None)  # torch would refuse a plain tensor in the place of a parameter
        setattr(self, name, values)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(values: Tensor) -> Tensor:
            if not (values.is_floating_point() or values.is_complex()):
                return fn(values)
            # torch would drop imaginary parts in .to(float64) and skip complex tensors in .double(). So the cast is
            # tried on an empty real tensor, only to learn its device and precision.
            probe = fn(values.new_empty(0, dtype=values.dtype.to_real()))
            dtype = complex_dtype(probe)
            return values.to(probe.device, dtype if values.is_complex() else dtype.to_real())

        attributes = vars(self)
        for name in attributes.get("_held", ()):
            if attributes.get(name) is not None:
                attributes[name] = convert(attributes[name])
        return super()._apply(convert, recurse)
