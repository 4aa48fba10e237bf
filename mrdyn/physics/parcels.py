"""Encoding of parcel coefficients instead of voxels."""

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite, require_trailing
from mrdyn.physics.direct_sum import DirectSum
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import PhysicsModule, as_complex, full_precision
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, require_shared


class ParcelEncoder(PhysicsModule):
    """E x = A(Σ_p x[p] w_p): the signal of an image that is uniform, or of known shape, in each parcel.

    Gradients reach the coefficients, soft labels, the weighting, the maps and the trajectory.

    Args:
        grid: the atlas's grid.
        trajectory: sample positions and times; several echoes are one concatenated trajectory.
        labels: whole numbers, `grid.shape`, with 0 for background; or soft weights that may overlap,
            `(parcels, *grid.shape)`.
        weighting: `grid.shape`; multiplies every parcel, as the mean image would.
        field_map: `grid.shape` in Hz.
        r2star: `grid.shape` in 1/s.
        coil_maps: `(coils, *grid.shape)`.
        tolerance: relative error of forward and adjoint.

    Attributes:
        parcels: the label of each coefficient, ascending; 1, 2, ... for soft weights.
        operator: A, the signal model from voxels to k-space.
        grid: the atlas's grid.
    """

    parcels: Tensor
    weighting: Tensor | None
    soft_labels: Tensor | None
    _index: Tensor

    @public
    def __init__(
        self,
        grid: Grid,
        trajectory: Trajectory,
        labels: Tensor,
        *,
        weighting: Tensor | None = None,
        field_map: Tensor | None = None,
        r2star: Tensor | None = None,
        coil_maps: Tensor | None = None,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__()
        require_shared(trajectory, "ParcelEncoder")
        maps = {
            "labels": labels,
            "weighting": weighting,
            "field_map": field_map,
            "r2star": r2star,
            "coil_maps": coil_maps,
        }
        for name, values in maps.items():
            if values is not None:
                require_trailing(name, values, grid.shape, "the grid")
                require_finite(name, values)
                leading_axes = 1 if name in ("labels", "coil_maps") else 0
                if values.ndim > grid.ndim + leading_axes:
                    raise InputError(f"{name} has shape {tuple(values.shape)}; give one map for all frames.")
        self.grid = grid
        self.operator = FieldCorrectedNufft(
            grid, trajectory, field_map=field_map, r2star=r2star, coil_maps=coil_maps, tolerance=tolerance
        )
        self._hold("weighting", weighting)
        self._hold("soft_labels", labels if labels.ndim > grid.ndim else None)
        if labels.ndim > grid.ndim:
            self._hold("parcels", torch.arange(1, len(labels) + 1, device=labels.device))
            return
        if labels.requires_grad or (labels != labels.long()).any() or (labels < 0).any() or not labels.any():
            raise InputError(
                "The labels must be whole numbers from 0 up, not all 0. Resample an atlas by nearest neighbour, "
                "or give soft weights as (parcels, *grid.shape)."
            )
        self._hold("parcels", labels[labels > 0].long().unique())
        # Each voxel's parcel is counted from 1, which leaves index 0 for the background.
        self._hold("_index", torch.searchsorted(self.parcels, labels.long().flatten(), right=True))

    @public
    def forward(self, coefficients: Tensor) -> Tensor:
        """Encode coefficients, `(..., parcels)`, as k-space, `(..., coils, samples)`."""
        return self.operator(self.paint(coefficients))

    @public
    def adjoint(self, kspace: Tensor) -> Tensor:
        """Apply Eᴴ to k-space, `(..., coils, samples)`, which gives `(..., parcels)`."""
        return self._collect(self.operator.adjoint(kspace))

    @public
    @full_precision()
    def paint(self, coefficients: Tensor) -> Tensor:
        """Fill each parcel with its coefficient: `(..., parcels)` to a complex image, `(..., *grid.shape)`."""
        require_trailing("The coefficients", coefficients, (len(self.parcels),), "parcels")
        values = as_complex(coefficients)
        if self.soft_labels is None:
            padded = torch.cat([torch.zeros_like(values[..., :1]), values], -1)
            image = padded.index_select(-1, self._index.to(values.device))
        else:
            image = values @ self.soft_labels.flatten(1).to(values)
        image = image.unflatten(-1, self.grid.shape)
        return image if self.weighting is None else image * self.weighting.to(image)

    @public
    @full_precision()
    def project(self, image: Tensor) -> Tensor:
        """Return the coefficients, `(..., parcels)`, for which `paint` is closest to `image`.

        For whole-number labels without a weighting, these are the image's parcel means.
        """
        require_trailing("The image", image, self.grid.shape, "the grid")
        sums = self._collect(as_complex(image))
        coefficients = sums @ inverse_overlap(self, sums).T
        is_complex = image.is_complex() or (self.weighting is not None and self.weighting.is_complex())
        return coefficients if is_complex else coefficients.real

    def matrix(self, *, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Compute E as a matrix, `(coils * samples, parcels)`, by the exact sum over a few voxels at a time."""
        return encoding_matrix(self, coil_maps_of(self, dtype)).flatten(0, 1)

    @full_precision()
    def _collect(self, image: Tensor) -> Tensor:
        """Sum an image over each parcel, which is the adjoint of `paint`."""
        flat = (image if self.weighting is None else image * self.weighting.to(image).conj()).flatten(-self.grid.ndim)
        if self.soft_labels is not None:
            return flat @ self.soft_labels.flatten(1).to(flat).mH
        sums = flat.new_zeros((*flat.shape[:-1], len(self.parcels) + 1))
        return sums.index_add(-1, self._index.to(flat.device), flat)[..., 1:]


def inverse_overlap(encoder: ParcelEncoder, like: Tensor) -> Tensor:
    """Return (WᴴW)⁻¹, `(parcels, parcels)`, where W is `encoder.paint`, in the dtype and on the device of `like`."""
    if encoder.soft_labels is None:
        # Parcels of whole-number labels do not overlap, so WᴴW is diagonal.
        return torch.diag(1 / encoder._collect(encoder.paint(like.new_ones(len(encoder.parcels)))))
    identity = torch.eye(len(encoder.parcels), dtype=like.dtype, device=like.device)
    return torch.linalg.inv(torch.cat([encoder._collect(encoder.paint(rows)) for rows in identity.split(8)]).T)


@full_precision()
def encoding_matrix(encoder: ParcelEncoder, gains: Tensor, samples: Tensor | slice = slice(None)) -> Tensor:
    """Compute the signal of each parcel at the chosen `samples`, as `(count, samples, parcels)`.

    `gains`, `(count, *grid.shape)`, take the place of the operator's coil maps.
    """
    direct = DirectSum(encoder.operator, samples, gains)
    gains = (gains if encoder.weighting is None else gains * encoder.weighting.to(gains)).flatten(1)
    if encoder.soft_labels is None:
        # These are the voxels of each parcel; the first group is the background, and is dropped.
        groups = encoder._index.argsort(stable=True).split(torch.bincount(encoder._index).tolist())[1:]
        columns = torch.stack([direct(members, lambda chosen: gains[:, chosen]) for members in groups], -1)
    else:
        soft = encoder.soft_labels.flatten(1)
        # Voxels of zero weight add no signal, but they do have a gradient.
        used = ((soft != 0).any(0) | soft.requires_grad).nonzero().flatten()
        columns = direct(used, lambda chosen: (gains[:, None, chosen] * soft[:, chosen].to(gains)).flatten(0, 1))
        columns = columns.unflatten(1, (len(gains), -1))
    return columns.transpose(0, 1)


def coil_maps_of(encoder: ParcelEncoder, dtype: torch.dtype) -> Tensor:
    """Return the coil maps, `(coils, *grid.shape)`, on the labels' device; one uniform coil if there are none."""
    maps = encoder.operator.coil_maps
    device = encoder.parcels.device
    return torch.ones((1, *encoder.grid.shape), dtype=dtype, device=device) if maps is None else maps.to(device, dtype)
