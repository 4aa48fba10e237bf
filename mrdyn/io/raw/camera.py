"""Trajectories that a field camera measured: k0, then kx, ky and kz, then higher orders and concomitant terms.

The linear terms within the slice become the scan's trajectory. The phase at each slice's centre is taken out of its
k-space as it is read. What is left varies over the slice, and goes into the operator as further phase terms.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.io.remarks import MissingSettingsError
from mrdyn.sampling.grid import Grid

if TYPE_CHECKING:
    from mrdyn.io.raw.data import RawData

# For each known number of columns, how many are solid harmonics. Four concomitant terms may follow those.
_HARMONICS = {4: 4, 8: 4, 9: 9, 13: 9, 16: 16, 20: 16}
_SMALLEST_RATIO = 4  # a camera's linear terms, in rad/m, swing at least this many times as far as its k0, in rad
_THROUGH_PLANE = 0.2  # the largest swing of the linear term across a slice, as a share of that within it


class Camera(NamedTuple):
    """A camera's coefficients, and where the slices lie in its coordinates.

    Attributes:
        load: from a slice and a range of frames to `(frames, echoes, columns, samples)`, in rad per m to each order.
        axes: `(3, 3)`, whose columns are the directions of the image's axes.
        centres: `(slices, 3)` in m.
    """

    load: Callable[[int, range], np.ndarray]
    axes: np.ndarray
    centres: np.ndarray

    def phase_terms(self, grid: Grid, index: int, frames: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The coefficients, `(echoes, frames, samples, terms)` in cycles, and their basis, `(terms, *grid.shape)`.

        The frames' axis is left out if they are all alike.
        """
        coefficients = np.concatenate([self.load(index, range(frame, frame + 1)).real for frame in frames])
        coefficients = coefficients.transpose(1, 0, 3, 2)[..., 4:].astype(float) / math.tau
        coefficients = coefficients[:, 0] if (coefficients == coefficients[:, :1]).all() else coefficients
        columns = coefficients.shape[-1] + 4
        points = self.centres[index] + grid.coordinates(device="cpu").numpy() @ self.axes[:, : grid.ndim].T
        basis = (_basis(points, columns) - _basis(self.centres[index], columns))[..., 4:]
        return torch.from_numpy(coefficients), torch.from_numpy(basis).movedim(-1, 0)

    def phase_at_centre(self, ndim: int, index: int, frames: range) -> np.ndarray:
        """In radians, `(frames, echoes, 1, samples)`."""
        coefficients = self.load(index, frames).real
        centre = self.centres[index]
        basis = _basis(centre, coefficients.shape[2])
        # The scanner has moved the field of view to the slice's centre, which undoes the linear terms within the slice.
        basis[1:4] = self.axes[:, ndim:] @ (centre @ self.axes[:, ndim:])
        return basis[None] @ coefficients


def is_from_camera(stored: np.ndarray) -> bool:
    """Whether a trajectory, `(samples, columns)`, starts with k0. Any other starts with kx, which swings like ky."""
    if stored.shape[1] < 4:
        return False
    swings = np.minimum(stored.max(0), -stored.min(0)).clip(0)
    if not np.sort(swings[1:4])[1] > _SMALLEST_RATIO * swings[0]:
        return False
    if stored.shape[1] not in _HARMONICS:
        raise InputError(
            f"The trajectory looks like a field camera's, with k0 first, but has {stored.shape[1]} columns; give 4, 9 "
            "or 16 solid harmonics, and after them the 4 concomitant terms or none."
        )
    return True


def camera_axes(directions: np.ndarray, choice: str | None) -> np.ndarray:
    """The image's axes in the camera's coordinates, from their `directions` in the file's and `data.camera_axes`."""
    require_choice("data.camera_axes", choice, (None, "patient", "image"))
    if choice is None and not np.allclose(directions, np.eye(3), atol=1e-3):
        raise MissingSettingsError(
            "The trajectory is a field camera's and the slices are turned, but the file does not say whether the "
            "camera's x, y and z are the patient's axes (left, posterior, head) or the image's (read, phase, slice)",
            ["data.camera_axes=patient|image"],
        )
    return directions if choice == "patient" else np.eye(3)


def linear_terms(stored: np.ndarray, axes: np.ndarray, ndim: int) -> np.ndarray:
    """The trajectory along the image's axes, `(..., ndim)` in cycles/m, from a camera's `(..., columns)`."""
    return stored[..., 1:4] @ axes[:, :ndim] / math.tau


def camera_notes(stored: np.ndarray, axes: np.ndarray, ndim: int, unit: str) -> list[str]:
    """Refuse a camera's trajectory, `(samples, columns)`, that cannot be this image's; else say how it is read."""
    if not np.isfinite(stored).all():
        raise InputError("The trajectory holds NaN or infinite values; export it again.")
    if unit not in ("auto", "rad/m"):
        raise InputError(f"A field camera's coefficients are read in radians and metres; leave out the unit {unit}.")
    swings = np.ptp(stored[:, 1:4] @ axes, axis=0)
    if ndim == 2 and swings[2] > _THROUGH_PLANE * swings[:2].max():
        raise InputError(
            "The field camera's kx, ky and kz do not lie in the slice; check data.camera_axes, or turn the "
            "coefficients into the image's axes."
        )
    return [
        f"The trajectory's {stored.shape[1]} columns are read as a field camera's, in radians: k0, kx, ky, kz and then "
        "any higher orders. The data is taken to hold k0, and to be shifted to each slice's centre."
    ]


def with_camera(scan: "RawData", camera: Camera) -> "RawData":
    """`scan` without the phase at each slice's centre, and with the `camera` if that has higher orders."""

    def load(index: int, frames: range) -> np.ndarray:
        phase = camera.phase_at_centre(scan.geometry.grid.ndim, index, frames)
        # `RawData.read` conjugates the product later, so the factor must be in the file's convention.
        return np.asarray(scan.load(index, frames)) * np.exp((-1j if scan.is_conjugate else 1j) * phase)

    has_higher_orders = camera.load(0, range(1)).shape[2] > 4
    return dataclasses.replace(scan, load=load, camera=camera if has_higher_orders else None)


def _basis(points: np.ndarray, columns: int) -> np.ndarray:
    """The function of each column at `points`, `(..., 3)` in m, as `(..., columns)`. The order is Skope's."""
    x, y, z = np.moveaxis(points, -1, 0)
    squared = x * x + y * y + z * z
    cone, saddle = 5 * z * z - squared, x * x - y * y
    second = [x * y, z * y, 3 * z * z - squared, x * z, saddle]
    third = [y * (3 * x * x - y * y), x * y * z, cone * y, z * (5 * z * z - 3 * squared), cone * x, z * saddle]
    harmonics = [np.ones_like(x), x, y, z, *second, *third, x * (x * x - 3 * y * y)][: _HARMONICS[columns]]
    return np.stack([*harmonics, z * z, x * x + y * y, x * z, y * z][:columns], -1)
