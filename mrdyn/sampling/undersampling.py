"""Leave out lines or shots of a fully sampled trajectory, as a faster scan would."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import Trajectory, first_of

# The centre is this share of the lines that are kept. That is fastMRI's: 8 % of all at fourfold, and 4 % at eightfold.
_CENTRE_OF_KEPT = 0.32


@dataclass(frozen=True)
class Undersampling:
    """A way to undersample.

    Attributes:
        factor: all lines or shots over those that are kept, the centre included.
        centre_share: the share of all Cartesian lines that is always kept, around the centre of k-space.
        regular: whether the others are evenly spaced from a random start, and not drawn at random.
    """

    factor: float
    centre_share: float | None = None
    regular: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.factor < np.inf:
            raise InputError(f"data.undersampling is {self.factor}; give a factor from 1 up, such as 4.")
        if self.centre_share is not None and not 0 <= self.centre_share < 1 / self.factor:
            raise InputError(
                f"data.centre_share is {self.centre_share}; give a share from 0 to below 1 / undersampling."
            )

    def kept_samples(self, trajectory: Trajectory, random: np.random.Generator) -> Tensor:
        """Draw the indices of the samples to keep, in ascending order. All frames keep the same."""
        parts, distances = _lines_or_shots(first_of(trajectory))
        count = max(1, round(len(parts) / self.factor))
        centre = np.zeros(0, int)
        if distances is not None:
            share = _CENTRE_OF_KEPT / self.factor if self.centre_share is None else self.centre_share
            centre = np.argsort(np.abs(distances), kind="stable")[: min(count, round(share * len(parts)))]
        in_order = np.arange(len(parts)) if distances is None else np.argsort(distances, kind="stable")
        others, count = in_order[~np.isin(in_order, centre)], count - len(centre)
        if self.regular:
            drawn = others[((np.arange(count) + random.random()) * len(others) / max(1, count)).astype(int)]
        else:
            drawn = random.choice(others, count, replace=False)
        return torch.cat([parts[number] for number in sorted([*centre, *drawn])])


def undersampling_from(factor: float, centre_share: float | None, regular: bool) -> Undersampling | None:
    """The undersampling that these settings ask for; None for a factor of 1."""
    if factor == 1 and (centre_share is not None or regular):
        raise InputError("data.centre_share and data.regular have no effect without data.undersampling; set that too.")
    return None if factor == 1 else Undersampling(factor, centre_share, regular)


def _lines_or_shots(trajectory: Trajectory) -> tuple[list[Tensor], np.ndarray | None]:
    """The samples of each line or shot and, for lines, the k of each across them."""
    k, samples = trajectory.k.cpu(), torch.arange(len(trajectory.k), device="cpu")
    lines = find_lines(k)
    if lines is not None and not lines.alternate and k.shape[1] == 2:
        return list(samples.split(lines.length)), k[:: lines.length, 1 - lines.axis].numpy()
    shots = samples.tensor_split((trajectory.times.cpu().diff() <= 0).nonzero().flatten() + 1)
    if len(shots) < 2:
        raise InputError(
            "data.undersampling leaves out Cartesian lines or whole shots, and this scan has one shot; give scans of "
            "several, or undersampled ones to experiment=ssdu."
        )
    return list(shots), None


def with_samples(trajectory: Trajectory, samples: Tensor | slice) -> Trajectory:
    """The part of `trajectory` at the indices `samples`."""
    return Trajectory(trajectory.k[..., samples, :], trajectory.times[..., samples])
