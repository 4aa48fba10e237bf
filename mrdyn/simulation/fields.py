"""The B0 field of a head: susceptibility, shim and breathing. Lengths are in mm, fields in Hz."""

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.sampling.gradients import GYROMAGNETIC_RATIO
from mrdyn.simulation.anatomy import LATTICE_SIZE, LATTICE_STEP

_AIR_MINUS_TISSUE = 9.4e-6  # the difference in volume susceptibility, in SI units
_EDGE_WIDTH = 2.5  # mm over which air turns into tissue

# The centre and semi-axes in MNI space of the nasal cavity, the sphenoid and frontal sinuses, and the two mastoids.
_CAVITIES = (
    ((0, 40, -48), (15, 22, 17)),
    ((0, 14, -44), (12, 12, 10)),
    ((0, 76, -14), (14, 6, 9)),
    ((58, -22, -47), (13, 11, 9)),
    ((-58, -22, -47), (13, 11, 9)),
)


def air_fraction(points: Tensor, distance: Tensor, generator: torch.Generator) -> Tensor:
    """Return 1 in air and 0 in tissue at `points`, `(..., 3)` in MNI space, which lie at `distance` from the brain.

    The cavities' positions and sizes vary at random.
    """

    def ellipsoid(centre: Tensor, radii: Tensor) -> Tensor:
        return torch.sigmoid((1 - ((points - centre) / radii).norm(dim=-1)) * radii.min())

    face = ellipsoid(torch.tensor([0.0, 15, -65]), torch.tensor([72.0, 78, 70]))
    neck = ellipsoid(torch.tensor([0.0, -30, -130]), torch.tensor([62.0, 66, 130]))
    tissue = torch.stack([torch.sigmoid(17 - distance), face, neck]).amax(0)
    for centre, radii in _CAVITIES:
        shifted = torch.tensor(centre) + 2 * torch.randn(3, generator=generator)
        scaled = torch.tensor(radii) * (0.8 + 0.4 * torch.rand(3, generator=generator))
        tissue = tissue * (1 - ellipsoid(shifted, scaled) * torch.sigmoid(distance - 5))
    return 1 - tissue


def susceptibility_field(air: Tensor, field_strength: float) -> Tensor:
    """Return six maps in Hz that give the field of `air`, on the lattice, for B0 along any unit vector b.

    The dipole kernel 1/3 - (k . b)² / k² is quadratic in b, so there is one map for each of xx, xy, xz, yy, yz and zz.
    `direction_weights` combines them. `field_strength` is in T.
    """
    frequencies = torch.fft.fftfreq(LATTICE_SIZE, LATTICE_STEP)
    half = torch.fft.rfftfreq(LATTICE_SIZE, LATTICE_STEP)
    k = torch.stack(torch.meshgrid(frequencies, frequencies, half, indexing="ij"))
    squared = k.square().sum(0).clamp_min(1e-12)
    # The Lorentz term is left out: it is constant wherever there is tissue, and would only add a step at the skin.
    spectrum = torch.fft.rfftn(air) * torch.exp(-2 * (torch.pi * _EDGE_WIDTH) ** 2 * squared) / squared
    spectrum = spectrum * -_AIR_MINUS_TISSUE * GYROMAGNETIC_RATIO * field_strength
    pairs = torch.triu_indices(3, 3).T
    return torch.stack([torch.fft.irfftn(spectrum * k[i] * k[j], s=air.shape) for i, j in pairs])


def texture(distance: Tensor, generator: torch.Generator) -> Tensor:
    """Return the fine random field of veins, tissue and bone at 3 T, at `distance` from the brain.

    It is roughest at the brain's surface. Its size makes second differences between 3 mm voxels match those of measured
    maps.
    """
    noise = blur(torch.randn(2, *distance.shape, generator=generator), 1.0, 3)
    fine = noise[0] / noise[0].std()
    patches = blur(noise[1], 3.0, 3)
    return fine * torch.exp(0.6 * patches / patches.std()) * (1.0 + 7.5 * torch.exp(distance.clamp_max(0) / 6))


def direction_weights(direction: Tensor) -> Tensor:
    """Return the weights of the six maps of `susceptibility_field` for B0 along the unit vector `direction`."""
    rows, columns = torch.triu_indices(3, 3)
    # Each mixed term occurs twice in (k . b)².
    return direction[rows] * direction[columns] * (1 + (rows != columns))


def shim_basis(points: Tensor) -> Tensor:
    """Return the solid harmonics up to second order at `points`, `(..., 3)`, as `(..., 9)`."""
    x, y, z = (points / 100).unbind(-1)
    return torch.stack([x * 0 + 1, x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y], -1)


def breathing_pattern(points: Tensor) -> Tensor:
    """Return the lungs' field at `points`: that of a dipole below and in front of the head, and 1 at the isocentre."""
    chest = torch.tensor([0.0, 50, -330])

    def dipole(offset: Tensor) -> Tensor:
        distance = offset.norm(dim=-1)
        return (3 * (offset[..., 2] / distance) ** 2 - 1) / distance**3

    return dipole(points - chest) / dipole(-chest)
