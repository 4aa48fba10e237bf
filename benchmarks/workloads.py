"""The problems on which speed is measured. Their data only has to be realistic, since accuracy is judged
against the exact minimiser of the same cost."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from mrdyn import (
    FieldCorrectedNufft,
    Grid,
    LinearOperator,
    Multiband,
    Proximity,
    Roughness,
    ScanFile,
    Trajectory,
    calibrate,
    reconstruct,
    spiral,
    yarn_ball,
)
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator import mean_diagonal
from mrdyn.sampling.lines import echo_planar
from mrdyn.simulation.coils import CoilArray
from mrdyn.simulation.head import Head


@dataclass
class Problem:
    """`field_maps` and `kspace` have frames first. Each shot's times start at 0, as some peers need.

    With `band_phases`, `(bands, samples)`, it is a multiband scan, and its maps and images have an axis of bands.
    """

    grid: Grid
    trajectory: Trajectory
    shots: int
    field_maps: Tensor
    coil_maps: Tensor
    mask: Tensor
    kspace: Tensor
    weight: float = 0.01
    delta: float | None = None
    order: int = 2
    is_cartesian: bool = False
    band_phases: Tensor | None = None

    @property
    def has_field(self) -> bool:
        """Whether there is any off-resonance to model."""
        return bool(self.field_maps.any())

    def band(self, index: int) -> "Problem":
        """One slice of a multiband scan."""
        maps = {"field_maps": self.field_maps[:, index], "coil_maps": self.coil_maps[index]}
        return dataclasses.replace(self, **maps, band_phases=None)

    def to(self, device: torch.device) -> "Problem":
        """The same problem on another device."""
        return dataclasses.replace(
            self, **{name: part.to(device) for name, part in vars(self).items() if hasattr(part, "to")}
        )

    def frames(self, chosen: slice | list[int]) -> "Problem":
        """Some of the frames."""
        return dataclasses.replace(self, field_maps=self.field_maps[chosen], kspace=self.kspace[chosen])

    def operator(self, **options: float | str) -> LinearOperator:
        """mrdyn's operator."""
        maps = {"field_map": self.field_maps, "coil_maps": self.coil_maps, "mask": self.mask}
        operator = FieldCorrectedNufft(self.grid, self.trajectory, **maps, **options)
        return operator if self.band_phases is None else Multiband(operator, self.band_phases)

    def penalty(self) -> Roughness | Proximity:
        """Differences of this `order`, where 0 is Tikhonov's penalty; `weight` is relative to the diagonal of AᴴA."""
        single_band = self if self.band_phases is None else self.band(0)
        weight = self.weight * float(mean_diagonal(single_band.operator()))
        if not self.order:
            return Proximity(weight, torch.zeros(self.grid.shape))
        return Roughness(weight, order=self.order, potential="fair" if self.delta else "quadratic", delta=self.delta)

    def exact(self, tolerance: float = 1e-6) -> Tensor:
        """The minimiser in float64. The tests hold the operator to the direct sum at this tolerance."""
        operator = self.operator(tolerance=tolerance, memory_budget=2**33)
        solution = reconstruct(
            operator, self.kspace.cdouble(), penalty=self.penalty(), tolerance=tolerance, max_iterations=500
        )
        assert solution.converged.all()
        return solution.value


def paper_slice(frames: int = 65, size: int = 80, coils: int = 32, spread: float = 5.0) -> Problem:
    """By default 80 x 80, 32 coils, about 2,790 voxels in the mask, a 27 ms spiral-in, and a field of -60 to
    175 Hz whose frames differ by up to `spread` Hz."""
    grid, shots = Grid((size, size), (0.24, 0.24)), math.ceil((size / 80) ** 1.5)
    trajectory = spiral(grid, direction="in", max_slew=150, shots=shots)
    points = torch.cat([grid.coordinates(dtype=torch.float32) * 1e3, torch.zeros(size, size, 1)], -1)
    image = Head(100000).slice_at(points, 3.0, torch.zeros(6)).magnetization
    mask = (points[..., :2] / torch.tensor([80.0, 100.0])).norm(dim=-1) <= 1
    return _simulated(grid, trajectory, shots, points, image, mask, (-60, 175), frames, coils, spread)


def echo_planar_slice() -> Problem:
    """The paper's slice with a 40 ms EPI train in place of the spiral."""
    spiral_slice = paper_slice()
    grid = spiral_slice.grid
    train = echo_planar(grid, 0.03, 5e-4, 1)
    return _resampled(spiral_slice, train.shifted(float(train.times.min())))


def turning(problem: Problem) -> Problem:
    """With the spiral turned by the golden angle from each frame to the next."""
    angles = math.radians(137.508) * torch.arange(len(problem.kspace), dtype=torch.float64)
    k = torch.view_as_complex(problem.trajectory.k.contiguous()) * torch.exp(1j * angles)[:, None].to(
        problem.mask.device
    )
    return _resampled(problem, Trajectory(torch.view_as_real(k), problem.trajectory.times))


def _resampled(problem: Problem, trajectory: Trajectory) -> Problem:
    """The same head, with noise of the same strength."""
    first = problem.frames([0])
    image = reconstruct(first.operator(), first.kspace, penalty=first.penalty()).value[0]
    other = dataclasses.replace(problem, trajectory=trajectory)
    signal = other.operator()(image)
    noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(0))
    other.kspace = signal + 0.01 * noise.to(signal.device)
    return other


def volume() -> Problem:
    """64 x 64 x 48, 16 coils, a yarn ball of 60 ms, and a field of -25 to 45 Hz."""
    grid, points, image, mask = _ball()
    problem = _simulated(grid, yarn_ball(radius=143.0, turns=80.3), 1, points, image, mask, (-25, 45), 1, 16, 0)
    return dataclasses.replace(problem, weight=0.1)


def large_spiral(has_field: bool) -> Problem:
    """220 x 220, 16 coils and four spirals of 40 ms. Without a field it has Tikhonov's penalty, as BART has."""
    grid = Grid((220, 220), (0.22, 0.22))
    trajectory = spiral(grid, direction="out", shots=4, max_slew=100)
    points = torch.cat([grid.coordinates(dtype=torch.float32) * 1e3, torch.zeros(220, 220, 1)], -1)
    image = Head(100000).slice_at(points, 3.0, torch.zeros(6)).magnetization
    mask = (points[..., :2] / torch.tensor([80.0, 100.0])).norm(dim=-1) <= 1
    problem = _simulated(grid, trajectory, 4, points, image, mask, (-60, 175) if has_field else (0, 0), 1, 16, 0)
    return problem if has_field else dataclasses.replace(problem, order=0, weight=0.1)


def cartesian_volume() -> Problem:
    """The volume's head with every second line along both phase encodings, and no field; Tikhonov's penalty."""
    grid, points, image, mask = _ball()
    x, y, z = (torch.arange(0, size, step) - size // 2 for size, step in zip(grid.shape, (1, 2, 2)))
    k = torch.cartesian_prod(z, y, x).flip(1).double() / torch.tensor(grid.fov, dtype=torch.float64)
    trajectory = Trajectory(k, 1e-5 * (x - x[0]).double().repeat(len(y) * len(z)))
    problem = _simulated(grid, trajectory, len(y) * len(z), points, image, mask, (0, 0), 1, 16, 0)
    return dataclasses.replace(problem, order=0, is_cartesian=True)


def multiband_set() -> Problem:
    """Three slices 30 mm apart under one EPI train of 40 ms, with a CAIPI shift of a third and 16 coils."""
    grid = Grid((80, 80), (0.24, 0.24))
    train = echo_planar(grid, 0.03, 5e-4, 1)
    train, plane = train.shifted(float(train.times.min())), grid.coordinates(dtype=torch.float32) * 1e3
    mask, bands = (plane / torch.tensor([80.0, 100.0])).norm(dim=-1) <= 1, []
    for height in (-30.0, 0.0, 30.0):
        points = torch.cat([plane, torch.full((80, 80, 1), height)], -1)
        image = Head(100000).slice_at(points, 3.0, torch.zeros(6)).magnetization
        bands.append(_simulated(grid, train, 1, points, image, mask, (-40, 80 - height), 1, 16, 0))
    phases = 2 * math.pi / 3 * torch.arange(3.0)[:, None] * (torch.arange(80 * 80) // 80)
    return dataclasses.replace(
        bands[0],
        field_maps=torch.stack([band.field_maps for band in bands], 1),
        coil_maps=torch.stack([band.coil_maps for band in bands]),
        kspace=sum(band.kspace * torch.exp(1j * phase) for band, phase in zip(bands, phases)),
        band_phases=phases,
        weight=0.05,
    )


def _ball() -> tuple[Grid, Tensor, Tensor, Tensor]:
    """A grid of 64 x 64 x 48, its points in mm, a textured ellipsoid, and a mask round it."""
    grid = Grid((64, 64, 48), (0.224, 0.224, 0.168))
    points = grid.coordinates(dtype=torch.float32) * 1e3
    radius = (points / torch.tensor([80.0, 100.0, 75.0])).norm(dim=-1)
    texture = 1 + 0.3 * torch.cos(points[..., 0] / 8) * torch.cos(points[..., 2] / 11)
    return grid, points, torch.sigmoid((0.9 - radius) * 40) * texture, radius <= 1


def phantom_settings(folder: Path) -> dict[str, object]:
    """What the spiral phantom's arrays do not say of themselves, the echo time aside."""
    geometry = {"matrix": [192, 192], "fov": [0.384, 0.384], "dwell_time": 1e-5}
    return geometry | {"axes": ["samples", "shots", "coils"], "trajectory": str(folder / "ktraj.npy")}


def measured_phantom(data: Path) -> Problem:
    """The 192 x 192, 20-coil spiral phantom with its field map."""
    folder = data / "spiral-phantom"
    scan = ScanFile(folder / "rawdata_spiral.mat", **phantom_settings(folder), echo_times=[0.0])
    field_map = scan.read_field_map(folder / "fieldmap_unwrapped.nii.gz", unit="rad/s", flip=[1])
    calibration = calibrate(scan, field_map=field_map, mask_threshold=0.3, mask_margin=6)
    kspace = scan.kspace()[:, 0] / typical(calibration.image.abs())
    return Problem(
        scan.grid, scan.trajectories[0], 54, field_map, calibration.coil_maps[0], calibration.mask[0], kspace
    )


def _simulated(
    grid: Grid,
    trajectory: Trajectory,
    shots: int,
    points: Tensor,
    image: Tensor,
    mask: Tensor,
    field_range: tuple[float, float],
    frames: int,
    coils: int,
    spread: float,
) -> Problem:
    generator = torch.Generator().manual_seed(0)
    shape = (
        torch.exp(-((points - torch.tensor([0.0, 55, 0])) / 32).square().sum(-1)) - 0.3 * (points[..., 0] / 80).square()
    )
    shape = ((shape - shape[mask].min()) / (shape[mask].max() - shape[mask].min())).clamp(0, 1)
    # Breathing tilts the field from front to back; motion scales its bump.
    patterns = torch.stack([0.5 + points[..., 1] / 200, shape])
    amounts = spread / 2 * (2 * torch.rand(frames, 2, generator=generator) - 1)
    field_maps = field_range[0] + shape * (field_range[1] - field_range[0]) + torch.tensordot(amounts, patterns, 1)
    coil_maps = CoilArray(coils).maps(points)
    problem = Problem(grid, trajectory, shots, field_maps, coil_maps / coil_maps.norm(dim=0), mask, torch.zeros(0))
    signal = problem.operator()(image)
    problem.kspace = signal + 0.01 * torch.randn(signal.shape, dtype=signal.dtype, generator=generator)
    return problem
