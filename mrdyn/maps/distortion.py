"""The distortion of EPI: off-resonance f moves the signal from x to y = x + f T along the phase encoding.

A map from a GRE gives f at x, and so lies in the undistorted space. A map from the phase of the EPI itself gives f at
y, and lies in the distorted space. Volumes are `(..., nx, ny, nz)`, and maps are in Hz.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_positive
from mrdyn.maps.splines import spline_along_last, spline_of

DISTORTED, UNDISTORTED = "distorted", "undistorted"
# Where a map would fold the image, as in a region without signal, neighbours are kept this many voxels apart.
_LEAST_STEP = 0.3
_LONGEST_READOUT = 0.5  # s; a larger number is one of milliseconds


@dataclass(frozen=True)
class PhaseEncoding:
    """The phase encoding of an EPI image.

    Attributes:
        axis: of the volume: 0, 1 or 2.
        voxels_per_hertz: the shift along that axis, with its sign.
    """

    axis: int
    voxels_per_hertz: float

    @staticmethod
    def from_bids(direction: str, total_readout_time: float, lines: int) -> "PhaseEncoding":
        """From BIDS' `PhaseEncodingDirection`, and its `TotalReadoutTime` in s of so many reconstructed `lines`."""
        require_positive(total_readout_time=total_readout_time)
        if total_readout_time > _LONGEST_READOUT:
            raise InputError(f"A total readout time of {total_readout_time:g} s looks like ms; give it in seconds.")
        if lines < 2:
            raise InputError(
                f"The images have one voxel along {direction}, so that is not the phase encoding; check it."
            )
        # BIDS counts from the middle of the first line to that of the last, and the shift goes with the whole train.
        duration = total_readout_time * lines / (lines - 1)
        return PhaseEncoding(axis_of(direction), -duration if direction.strip().endswith("-") else duration)

    @property
    def dim(self) -> int:
        """The axis, counted from the end."""
        return self.axis - 3

    def reversed(self) -> "PhaseEncoding":
        """The opposite polarity."""
        return PhaseEncoding(self.axis, -self.voxels_per_hertz)

    def jacobian(self, field_map: Tensor) -> Tensor:
        """dy/dx for an undistorted map: the factor by which the image was stretched, and so darkened."""
        return (1 + self.voxels_per_hertz * torch.gradient(field_map, dim=self.dim)[0]).clamp_min(0)

    def unfolded(self, field_map: Tensor) -> Tensor:
        """An undistorted map, flattened where it would fold the image. There several voxels would get one signal."""
        shifts = _unfolded(self.voxels_per_hertz * field_map.movedim(self.dim, -1))
        return shifts.movedim(-1, self.dim) / self.voxels_per_hertz

    def undistorted(self, field_map: Tensor) -> Tensor:
        """A map of the distorted space in the undistorted one."""
        return _carried(field_map, -self.voxels_per_hertz, self.dim)

    def distorted(self, field_map: Tensor) -> Tensor:
        """A map of the undistorted space in the distorted one."""
        return _carried(field_map, self.voxels_per_hertz, self.dim)

    def pulled_back(self, images: Tensor, field_map: Tensor) -> Tensor:
        """Real `images` at y, for each x of the undistorted `field_map`, by cubic splines and without the Jacobian."""
        lines, shifts = images.movedim(self.dim, -1), self.voxels_per_hertz * field_map.movedim(self.dim, -1)
        places = shifts + torch.arange(lines.shape[-1], device=lines.device)
        return spline_along_last(spline_of(lines, 1), places).movedim(-1, self.dim)

    def unwarped(self, images: Tensor, field_map: Tensor) -> Tensor:
        """Real `images` with the distortion of an undistorted `field_map` undone, in place and in brightness."""
        return self.pulled_back(images, field_map) * self.jacobian(field_map)


def axis_of(direction: str) -> int:
    """The axis that a `PhaseEncodingDirection` such as "j-" names."""
    letter = direction.strip().lower().removesuffix("-")
    if letter not in ("i", "j", "k"):
        raise InputError(
            f"The phase-encoding direction is {direction[:20]!r}; give i, j or k for the image's first, second or "
            "third axis, followed by - if it runs backwards."
        )
    return "ijk".index(letter)


def _unfolded(shifts: Tensor) -> Tensor:
    """Shifts in voxels along the last axis, changed as little as keeps the voxels in their order."""
    ramp = (1 - _LEAST_STEP) * torch.arange(shifts.shape[-1], device=shifts.device, dtype=shifts.dtype)
    places = ramp + shifts
    # Going up the line, and going down it, each flatten a fold to one side. Their mean favours neither.
    rising = (places.cummax(-1).values + places.flip(-1).cummin(-1).values.flip(-1)) / 2
    return shifts + (rising - places)


def _carried(field_map: Tensor, voxels_per_hertz: float, dim: int) -> Tensor:
    """Move each value of a map by its own shift, and interpolate the result linearly at the voxels."""
    shifts = _unfolded(voxels_per_hertz * field_map.movedim(dim, -1)).contiguous()
    voxels = torch.arange(shifts.shape[-1], device=shifts.device, dtype=shifts.dtype).expand(shifts.shape).contiguous()
    places = voxels + shifts
    above = torch.searchsorted(places.detach(), voxels).clamp(1, shifts.shape[-1] - 1)
    low, high = places.gather(-1, above - 1), places.gather(-1, above)
    carried = torch.lerp(
        shifts.gather(-1, above - 1), shifts.gather(-1, above), ((voxels - low) / (high - low)).clamp(0, 1)
    )
    return carried.movedim(-1, dim) / voxels_per_hertz
