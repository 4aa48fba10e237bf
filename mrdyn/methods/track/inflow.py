"""Tell a change of the magnetisation, as from inflow, from one of R2*. That takes echoes that lie well apart.

A relative change w of the magnetisation alters the signal by w, and a change v of R2* by -t v. The fit of the rates
takes w for v = -w M₁ / M₂, where Mₚ is the sum of tᵖ |signal|² that a neighbourhood contributes. What it leaves of w
is fitted here, for each neighbourhood, and the false v is taken back. A true change of R2* leaves no w, and so keeps
its amplitude and its sharpness.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.methods.track.echoes import is_central
from mrdyn.physics.encoding.derivatives import Model
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude

_LEAST_SPREAD = 0.25  # of the echo times, as a share of the last; closer echoes would multiply the noise by over 7
# Where motion has changed the magnetisation by this share, half of the inflow is taken out. It was set on one head.
_DOUBTFUL_CHANGE = 0.2
_FLOOR = 2e-3  # of the typical determinant; where the echoes hold less, the magnetisation is taken as constant


class InflowFit(NamedTuple):
    """The relative change `gain` of the magnetisation, and what to add to the fitted `r2star` for it, in 1/s."""

    gain: Tensor
    r2star: Tensor

    def signal(self, model: Model, magnetization: Tensor) -> Tensor:
        """The k-space that the two add to that of `model`."""
        return model.forward(magnetization * self.gain) + model.signal_change(magnetization, self.r2star)


def echoes_show_inflow(k: Tensor, times: Tensor) -> bool:
    """Whether a readout, with `k` as `(samples, axes)`, passes the centre of k-space at times that lie well apart."""
    # A rewinder only darts through the centre, and an echo stays there for many samples.
    early, late = times.detach()[is_central(k)].quantile(times.new_tensor([0.2, 0.8]))
    return bool(late - early > _LEAST_SPREAD * late.abs())


class Inflow:
    """Fits smooth changes of the `magnetization` of a `baseline`, within a Gaussian of `width` voxels."""

    def __init__(self, baseline: Model, magnetization: Tensor, width: float) -> None:
        self.width = width
        self.baseline = baseline
        self.magnetization = magnetization
        times = baseline.timing(magnetization)
        self.times = times / times.detach().abs().max()
        self.moments = self._local_sums(baseline, magnetization, baseline.forward(magnetization), 3)
        self.power = self._local_power(baseline, magnetization)
        self.least_power = 0.01 * typical(self.power) + 1e-30
        zeroth, first, second = self.moments
        determinant = (zeroth * second - first.square()).clamp_min(0)
        self.determinant = determinant + _FLOOR * typical(determinant) + 1e-30
        ratio = first.clamp_min(0) / (second.clamp_min(0) + _FLOOR * typical(second) + 1e-30)
        self.false_rate = ratio / times.detach().abs().max()  # M₁ / M₂, in 1/s

    def __call__(self, model: Model, magnetization: Tensor, misfit: Tensor) -> InflowFit:
        """Fit the k-space `misfit` that `model` leaves after its rates were fitted."""
        plain, timed = self._local_sums(model, magnetization, misfit, 2)
        gain = (self.moments[2] * plain - self.moments[1] * timed) / self.determinant * model.plan.mask
        # The moments are those of the baseline, and the signal has changed since.
        gain = gain * (self.power + self.least_power) / (self._local_power(model, magnetization) + self.least_power)
        # The difference between two echoes magnifies their errors, which grow with what motion has changed of them.
        moved = self._local_power(self.baseline, magnetization - self.magnetization) / (self.power + self.least_power)
        gain = gain / (1 + (moved / _DOUBTFUL_CHANGE**2).square())
        return InflowFit(gain, gain * self.false_rate)

    def _local_power(self, model: Model, magnetization: Tensor) -> Tensor:
        decay = torch.exp(-2 * model.times.mean() * model.rates.real).to(magnetization.real.dtype)
        return blur(squared_magnitude(magnetization) * decay, self.width, magnetization.ndim)

    def _local_sums(self, model: Model, magnetization: Tensor, kspace: Tensor, powers: int) -> Tensor:
        """Each neighbourhood's part of Re <signal, tᵖ `kspace`>, for the first `powers` values of p."""
        images = model.adjoint(torch.stack([kspace * self.times**power for power in range(powers)]))
        return blur((magnetization.conj() * images).real, self.width, magnetization.ndim)
