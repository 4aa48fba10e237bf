"""The first frame as an image for each echo, so that the signal that the baseline maps miss can move with the head.

One magnetisation, R2* and field for each voxel cannot hold what lies within it, least of all at the rim of the brain.
An echo's own image holds all that the echo has measured, and is band-limited, so it can be moved without loss.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.encoding.data_term import data_term_of
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.encoding.planner import Planner, Source
from mrdyn.physics.encoding.segmentation import exponential
from mrdyn.sampling.grid import per_frame
from mrdyn.solvers.regularization import Regularization

_CENTRE = 0.01  # of the largest |k|: samples this near the innermost are at the centre of k-space
_CLOSEST_ECHOES = 0.004  # s; passes through the centre that follow each other faster count as one echo
_WEIGHT = 0.002  # of the roughness penalty; on one measured head, a sixth of this did as well and ten times did worse
_LOOSENING = 10  # multiplies the operator's tolerance, since what the baseline misses is a small part of the signal
_LOOSEST = 1e-2


class Echo(NamedTuple):
    """The `time` in s at which an echo passes the centre of k-space, and the indices of its `samples`."""

    time: float
    samples: Tensor


def is_central(k: Tensor) -> Tensor:
    """Whether each sample of `k`, `(samples, axes)`, lies at the centre of k-space."""
    radius = k.detach().norm(dim=1)
    return radius <= radius.min() + _CENTRE * radius.max()


def echoes_of(k: Tensor, times: Tensor) -> list[Echo]:
    """Split a readout, with `k` as `(samples, axes)`, at its outermost sample between two passes through the centre."""
    times, order = times.detach().sort(stable=True)
    radius = k.detach().norm(dim=1)[order]
    central = is_central(k)[order].nonzero()[:, 0]
    passes = central.tensor_split(((times[central].diff() > _CLOSEST_ECHOES).nonzero()[:, 0] + 1).tolist())
    between = [(int(first[-1]) + 1, int(second[0]) + 1) for first, second in itertools.pairwise(passes)]
    starts = [start + int(radius[start:stop].argmax()) for start, stop in between]
    return [Echo(float(times[own].median()), samples) for own, samples in zip(passes, order.tensor_split(starts))]


class EchoSignals(NamedTuple):
    """The k-space, `(coils, samples)`, of the echoes' images: the `whole`, and the part `missed` by the baseline."""

    whole: Tensor
    missed: Tensor


class EchoImages:
    """Goes between the k-space of a `baseline` and an image for each of its echoes, `(echoes, *grid.shape)`.

    Attributes:
        times: of the echoes and their images, `(echoes,)` in s.
    """

    def __init__(self, baseline: Model) -> None:
        echoes, planner = echoes_of(baseline.k[:, : baseline.ndim], baseline.times), baseline.source.planner
        tolerance, backend = planner.accuracy
        loosened = max(tolerance, min(_LOOSENING * tolerance, _LOOSEST))
        self.times = baseline.times.new_tensor([echo.time for echo in echoes])
        self._baseline = baseline
        self._samples = [echo.samples for echo in echoes]
        self._places = torch.cat(self._samples).argsort()
        self._models = [
            baseline._replace(
                source=Source(Planner(planner.grid, loosened, backend, *planner.forms)),
                k=baseline.k[echo.samples],
                times=baseline.times[echo.samples] - echo.time,
            )
            for echo in echoes
        ]

    def reconstruct(self, kspace: Tensor, magnetization: Tensor, tolerance: float) -> Tensor:
        """The images of a frame's `kspace`. What that does not determine comes from the baseline's `magnetization`."""
        solver, missed = Regularization(_WEIGHT, tolerance), kspace - self._baseline.forward(magnetization)
        additions = [
            solver.minimise(data_term_of(model.with_maps(), model.coil_maps, missed[:, samples], None)).value
            for model, samples in zip(self._models, self._samples)
        ]
        return self._decayed(magnetization, self._baseline.rates) + torch.stack(additions)

    def signals(self, images: Tensor, magnetization: Tensor, rates: Tensor) -> EchoSignals:
        """The k-space of `images`, where the baseline is this `magnetization` with these `rates`."""
        pairs = torch.stack([images, images - self._decayed(magnetization, rates)], 1)
        rates = rates.to(self._baseline.rates)
        parts = [model.with_maps(rates=rates).forward(pair) for model, pair in zip(self._models, pairs)]
        return EchoSignals(*torch.cat(parts, 2)[..., self._places])

    def _decayed(self, magnetization: Tensor, rates: Tensor) -> Tensor:
        return magnetization * exponential(per_frame(self.times, rates.ndim), rates).to(magnetization)
