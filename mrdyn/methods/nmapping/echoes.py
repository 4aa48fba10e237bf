"""Combine several echoes for each parcel, by what each still holds of it.

A change of R2* alters a sample in proportion to its time. So each echo has a decoder of its own, which expects that
contrast, and all give a parcel's relative change as it would be at `CONTRAST_TIME`. A late echo has the most contrast,
and an early one still holds the parcels that the static field has dephased by then.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.methods.nmapping.reliability import Response

CONTRAST_TIME = 0.03  # s; the usual echo time of BOLD, which a calibration series is taken to have
# For the course of R2*, the magnetisation is allowed to fluctuate twice as much as the BOLD signal, so that it is kept
# out wherever two echoes hold the parcel.
_INFLOW_SHARE = 4.0
# Of a parcel's variance. Each echo is taken to err by this beyond what the probes show, as a wrong map makes it do.
# It was set on a simulation with the field of the measured head sub-02.
_LEAST_ERROR = 0.01
_LEAST_GAIN = 0.2  # a course that keeps less is mostly error, and is not raised further


@dataclass(frozen=True)
class EchoCombination:
    """From each echo's decoded values to the parcels' courses. Unless stated, the tensors are `(echoes, parcels)`.

    Attributes:
        at_rest: the decoded values of the first good frames.
        levels: the parcel means of the mean image, in the units of those values.
        weights: of each echo's relative change in the time course.
        r2star_weights: likewise in the course of R2*.
        r2star: `(parcels,)`, at rest in 1/s; zeros if the reference scan does not give it.
    """

    at_rest: Tensor
    levels: Tensor
    weights: Tensor
    r2star_weights: Tensor
    r2star: Tensor

    def courses(self, decoded: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the R2* in 1/s, each `(frames, parcels)`, from `decoded`, `(frames, echoes, parcels)`."""
        changes = (decoded - self.at_rest) / self.levels
        values = self.levels[0] * (1 + (self.weights * changes).sum(1))
        return values, self.r2star - (self.r2star_weights * changes).sum(1) / CONTRAST_TIME


def combined(
    responses: Sequence[Response], at_rest: Tensor, offsets: Tensor, levels: Tensor, r2star: Tensor
) -> tuple[EchoCombination, Tensor]:
    """The combination with the least expected error, and the reliability of its time courses, `(parcels,)`.

    `offsets` are what each decoder adds to its values. The rest of `at_rest` scales with the magnetisation.
    """
    variance, gain, leaks, noise = (torch.stack(parts) for parts in zip(*responses))
    levels = levels.double().clamp_min(1e-6 * levels.max())
    variance, leaks, noise = (variance / levels.square()).mean(0), leaks / levels[:, None], noise / levels.square()
    errors = torch.einsum("eip,fip->pef", leaks, leaks) / leaks.shape[1] + noise.T.diag_embed()
    of_r2star, of_magnetization = (own.T[:, :, None] * own.T[:, None] for own in (gain, (at_rest - offsets) / levels))
    floor = _LEAST_ERROR * torch.eye(len(gain), device=gain.device)
    covariance = of_r2star + errors / variance[:, None, None] + floor
    weights, r2star_weights = (
        torch.linalg.solve(own, gain.T).T for own in (covariance, covariance + _INFLOW_SHARE * of_magnetization)
    )
    # The weights of least error shrink a noisy course. R2* has a unit, so it gets its amplitude back.
    r2star_weights = r2star_weights / (r2star_weights * gain).sum(0).clamp_min(_LEAST_GAIN)
    parts = (own.to(at_rest) for own in (levels, weights, r2star_weights, r2star))
    # The probes that chose the weights would flatter the combination, so its best echo speaks for it.
    return EchoCombination(at_rest, *parts), torch.stack([own.reliability for own in responses]).amax(0)
