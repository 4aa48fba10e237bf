"""Choose the fastest form of the normal operator that fits in memory."""

from typing import Protocol

from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.normal.cartesian import CartesianNormal, is_plain_cartesian
from mrdyn.physics.normal.costs import costs
from mrdyn.physics.normal.dense import DenseNormal
from mrdyn.physics.normal.toeplitz import ToeplitzNormal


class Normal(Protocol):
    """The normal operator AᴴWA of one encoding, in any of its forms."""

    encoding: Encoding

    def __call__(self, images: Tensor) -> Tensor:
        """Apply AᴴWA to `images`, `(frames, copies, *grid.shape)`."""


class ComposedNormal:
    """Applies AᴴWA as the forward operator and then the adjoint, for sample weights W, `(samples,)`."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding.for_normal()
        self.sample_weights = sample_weights.to(encoding.sampler.dtype.to_real())
        self._cartesian = CartesianNormal(encoding, sample_weights) if is_plain_cartesian(encoding) else None

    def __call__(self, images: Tensor) -> Tensor:
        """Apply AᴴWA to `images`, `(frames, copies, *grid.shape)`."""
        if self._cartesian is not None:
            return self._cartesian(images)
        return self.encoding.adjoint(self.encoding.forward(images).mul_(self.sample_weights))


FORMS: dict[str, type[ComposedNormal | ToeplitzNormal | DenseNormal]] = {
    "forward_adjoint": ComposedNormal,
    "toeplitz": ToeplitzNormal,
    "dense": DenseNormal,
}


def choose_form(encoding: Encoding, copies: int, iterations: float, requested: str, memory_budget: float) -> str:
    """Return the key in `FORMS` of the form to use for `iterations` steps on `copies` images a frame.

    If `requested` is "auto", this is the fastest form that fits in `memory_budget` bytes. Otherwise it is `requested`,
    which is refused if it does not fit.
    """
    if encoding.has_phase_terms:
        if requested not in ("auto", "forward_adjoint"):
            raise InputError(f"The {requested} normal operator has no phase terms; leave normal_form at 'auto'.")
        return "forward_adjoint"
    by_form = costs(encoding, copies, iterations)
    if requested == "auto":
        return min((cost.time, form) for form, cost in by_form.items() if cost.memory <= memory_budget)[1]
    if by_form[requested].memory > memory_budget:
        raise InputError(
            f"The {requested} normal operator needs {by_form[requested].memory / 2**30:.1f} GiB; "
            "raise memory_budget, use a tighter mask, or leave normal_form at 'auto'."
        )
    return requested
