"""A simulated head: its tissue, relaxation and B0 field in any slice and pose."""

from typing import NamedTuple

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from mrdyn.simulation import anatomy, fields
from mrdyn.simulation.anatomy import Volume

ISOCENTRE = (0.0, -18.0, 10.0)  # in MNI space, mm

# The four tissues are grey matter, white matter, cerebrospinal fluid, and scalp with its fat suppressed.
_DENSITY = (0.85, 0.68, 1.0, 0.22)  # magnetisation relative to that of cerebrospinal fluid
_R2STAR = (17.0, 21.0, 5.0, 35.0)  # 1/s at 3 T

_DEPHASING_TIME = 0.03  # s: the typical echo time at which a decay rate matches the through-slice dephasing
_MAX_DEPHASING = 60.0  # 1/s: the most that through-slice dephasing adds to R2*


class Tissue(NamedTuple):
    """The maps of one slice. `r2star` is in 1/s and `field_map` in Hz; `brain` and `active` are fractions of 1."""

    magnetization: Tensor
    r2star: Tensor
    field_map: Tensor
    brain: Tensor
    active: Tensor


class Head:
    """The MNI head, deformed at random, with its own air cavities, field and shim.

    Args:
        seed: picks the subject.
        field_strength: in T.
    """

    def __init__(self, seed: int, field_strength: float = 3.0) -> None:
        generator = torch.Generator().manual_seed(seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(*shape, generator=generator)

        # The scale of 1.07 shrinks the anatomy, because the template is larger than most heads.
        self._linear = rotation_of(normal(3) * torch.tensor([0.09, 0.04, 0.05])) * (1.07 + 0.035 * normal(3))
        self._offset = torch.tensor(ISOCENTRE) + 3 * normal(3)
        warp = functional.interpolate(2.5 * normal(1, 3, 11, 11, 11), size=(31, 31, 31), mode="trilinear")
        self._warp = Volume(functional.avg_pool3d(warp, 3, 1, 1)[0], (-165.0,) * 3, (11.0,) * 3)
        self._density = torch.tensor(_DENSITY) * (1 + 0.06 * normal(4))
        self._r2star = torch.tensor(_R2STAR) * (1 + 0.08 * normal(4))
        self._transmit_phase = 0.3 * normal(9)

        points = anatomy.lattice() - torch.tensor(ISOCENTRE)
        template = self._to_template(points)
        distance = anatomy.distance_from_brain().at(template)[0]
        maps = fields.susceptibility_field(fields.air_fraction(template, distance, generator), field_strength)
        self._field = anatomy.on_lattice(maps)
        # The shim is a least-squares fit over the brain to the field for B0 along z (the last of the six maps), with a
        # small error. It stays with the scanner when the head moves.
        inside = distance < 0
        basis = fields.shim_basis(points[inside]).double()
        fit = torch.linalg.solve(basis.T @ basis, basis.T @ maps[5][inside].double()).float()
        self._shim = fit + 3 * normal(9)
        self._texture = anatomy.on_lattice(fields.texture(distance, generator)[None] * field_strength / 3)

    def slice_at(self, points: Tensor, thickness: float, pose: Tensor) -> Tissue:
        """Return the maps at `points`, `(nx, ny, 3)` in mm from the isocentre, for a slice of `thickness` mm in z.

        `pose` is the head's translation in mm and its rotation vector in radians, `(6,)`.
        """
        layers, in_head = in_head_frame(points, thickness, pose)
        template = self._to_template(in_head)
        field = self._field.at(in_head + torch.tensor(ISOCENTRE))
        field = torch.tensordot(fields.direction_weights(rotation_of(pose[3:])[2]), field, 1)
        field = field + self._texture.at(in_head + torch.tensor(ISOCENTRE))[0] - fields.shim_basis(layers) @ self._shim

        grey, white = anatomy.tissues().at(template)
        distance = anatomy.distance_from_brain().at(template)[0]
        inside = ((2.5 - distance) / 2).clamp(0, 1)
        above_skull_base = ((template[..., 2] - 0.45 * template[..., 1] + 10) / 10).clamp(0, 1)
        scalp = (2.5 - (distance - 9).abs()).clamp(0, 1) * above_skull_base
        amounts = torch.stack([grey * inside, white * inside, (1 - grey - white).clamp_min(0) * inside, scalp], -1)
        amounts = amounts.mean(0) * self._density
        density = amounts.sum(-1)
        r2star = (amounts @ self._r2star + 1e-3 * 20) / (density + 1e-3) + dephasing(field)
        phase = fields.shim_basis(in_head[1]) @ self._transmit_phase
        brain = (-distance[1]).clamp(0, 1)
        active = task_region(template[1], (-38.0, -22.0)) * brain
        return Tissue(torch.polar(density, phase), r2star, field[1], brain, active)

    def _to_template(self, points: Tensor) -> Tensor:
        """Map points of this head, in mm from the isocentre, into MNI space."""
        return points @ self._linear.T + self._offset + self._warp.at(points).movedim(0, -1)


def in_head_frame(points: Tensor, thickness: float, pose: Tensor) -> tuple[Tensor, Tensor]:
    """Return three layers of points through a slice's thickness, `(3, nx, ny, 3)` in mm, in two frames of reference.

    The first is the scanner's, and the second that of the head at `pose`.
    """
    layers = points + torch.tensor([-1 / 3, 0, 1 / 3]).reshape(3, 1, 1, 1) * torch.tensor([0, 0, thickness])
    return layers, (layers - pose[:3]) @ rotation_of(pose[3:])


def dephasing(layers: Tensor) -> Tensor:
    """Return the R2* in 1/s that stands for through-slice dephasing, from the field in Hz on three `layers`.

    At a typical echo time, its decay matches the sinc that the field's slope across the slice causes.
    """
    return ((torch.pi * 1.5 * (layers[2] - layers[0])) ** 2 * _DEPHASING_TIME / 6).clamp_max(_MAX_DEPHASING)


def task_region(points: Tensor, centre: tuple[float, float]) -> Tensor:
    """Return the share of each point that responds to the task.

    The region is a column through the left hemisphere's hand area at `centre`, (x, y) in mm, so most slices cut it.
    """
    return ((17 - (points[..., :2] - torch.tensor(centre)).norm(dim=-1)) / 3).clamp(0, 1)


def rotation_of(vector: Tensor) -> Tensor:
    """Return the matrix of a rotation vector in radians. SciPy makes it, to share no code with the motion estimate."""
    return torch.from_numpy(Rotation.from_rotvec(vector.tolist()).as_matrix()).float()
