"""Independent truth: the signal model as a dense float64 matrix, and small test objects."""

import math

import torch

from mrdyn import Grid, Trajectory, spiral


def error(value, reference):
    return float((value.detach() - reference.detach()).norm() / reference.detach().norm())


def positions(grid, device="cpu"):
    axes = [(torch.arange(n, device=device).double() - n // 2) * fov / n for n, fov in zip(grid.shape, grid.fov)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def direct_matrix(grid, k, times, field_map=None, r2star=None, coil_maps=None, mask=None):
    """(coils, samples, voxels), differentiable."""
    r = positions(grid, k.device).reshape(-1, grid.ndim)
    exponent = -2j * math.pi * (k.double() @ r.T)
    if field_map is not None:
        exponent = exponent - 2j * math.pi * times.double()[:, None] * field_map.double().flatten()
    if r2star is not None:
        exponent = exponent - times.double()[:, None] * r2star.double().flatten()
    matrix = exponent.exp()[None] / math.sqrt(len(r))
    if coil_maps is not None:
        matrix = matrix * coil_maps.flatten(1)[:, None]
    return matrix if mask is None else matrix * mask.flatten()


def direct_sum(grid, trajectory, image, coil_maps=None, **maps):
    """A x for one image, with no coils x samples x voxels array."""
    weighted = (image[None] if coil_maps is None else coil_maps * image).flatten(1).to(torch.complex128)
    pieces = zip(trajectory.k.split(1024), trajectory.times.split(1024))
    return torch.cat([weighted @ direct_matrix(grid, k, times, **maps)[0].T for k, times in pieces], dim=1)


def difference_matrix(mask, order):
    stencil = {1: [-1, 1], 2: [1, -2, 1]}[order]
    index, rows = torch.arange(mask.numel()).reshape(mask.shape), []
    for axis in range(mask.ndim):
        for taps in index.unfold(axis, order + 1, 1).reshape(-1, order + 1):
            if mask.flatten()[taps].all():
                row = torch.zeros(mask.numel(), dtype=torch.complex128)
                row[taps] = torch.tensor(stencil, dtype=torch.complex128)
                rows.append(row)
    return torch.stack(rows).to(mask.device)


def random_complex(*shape, device="cpu"):
    return torch.randn(*shape, dtype=torch.complex128).to(device)


def make_case(name, device="cpu"):
    """A grid, a trajectory and rough random maps."""
    if name == "3d":
        grid = Grid((7, 6, 5), (0.21, 0.2, 0.12))
        k = (torch.rand(500, 3).double() - 0.5) / torch.tensor(grid.voxel_size)
        trajectory = Trajectory(k, torch.linspace(0.004, 0.03, 500).double())
    else:
        grid = {"in": Grid((15, 12), (0.24, 0.2)), "out": Grid((12, 17), (0.2, 0.22))}[name]
        trajectory = spiral(grid, direction=name, echo_time=0.025, max_slew=3, dwell_time=5e-5)
    mask = (positions(grid) / torch.tensor(grid.fov) - 0.04).norm(dim=-1) < 0.45
    maps = {
        "field_map": torch.rand(grid.shape).double() * 235 - 60,
        "r2star": torch.rand(grid.shape).double() * 40 + 10,
        "coil_maps": random_complex(3, *grid.shape),
        "mask": mask,
    }
    return grid, trajectory.to(device), {name: values.to(device) for name, values in maps.items()}


def phantom(grid, coils=4):
    """A smooth-edged disc with two inserts, smooth coils, a field with a bump, and R2*."""
    u = positions(grid) / torch.tensor(grid.fov)

    def disc(centre, radius):
        distance = (u[..., :2] - torch.tensor(centre)).norm(dim=-1)
        return torch.sigmoid((radius - distance) * 3 * max(grid.shape))

    image = disc([0, 0], 0.37) - 0.4 * disc([0.12, -0.08], 0.1) + 0.3 * disc([-0.15, 0.1], 0.07)
    angles = 2 * math.pi * torch.arange(coils).double() / coils
    centres = 0.6 * torch.stack([angles.cos(), angles.sin()], -1).reshape(coils, *[1] * grid.ndim, 2)
    offsets = u[..., :2] - centres
    coil_maps = torch.exp(-2 * offsets.square().sum(-1) + 1j * (offsets * centres.flip(-1)).sum(-1) * 3)
    bump = torch.exp(-((u[..., 0] - 0.05) ** 2 + (u[..., 1] - 0.2) ** 2) / 0.03)
    return {
        "image": image * torch.exp(1j * (u[..., 0] + 0.5)),
        "coil_maps": coil_maps / coil_maps.norm(dim=0),
        "field_map": 70 * bump + 40 * u[..., 0] - 10,
        "r2star": 20 + 8 * disc([0.12, -0.08], 0.1),
        "mask": u[..., :2].norm(dim=-1) < 0.46,
        "inside": u[..., :2].norm(dim=-1) < 0.33,
    }


def camera_basis(x, y, z):
    """A field camera's 16 solid harmonics and 4 concomitant terms."""
    r2 = x**2 + y**2 + z**2
    first = [x * 0 + 1, x, y, z, x * y, z * y, 3 * z**2 - r2, x * z, x**2 - y**2]
    third = [3 * y * x**2 - y**3, x * y * z, (5 * z**2 - r2) * y, 5 * z**3 - 3 * z * r2, (5 * z**2 - r2) * x]
    return torch.stack([*first, *third, z * (x**2 - y**2), x**3 - 3 * x * y**2, z**2, x**2 + y**2, x * z, y * z])
