"""Nyquist ghosts: what sets the forward and the reversed lines of EPI apart.

A ghost is two numbers, `(..., 2)`. Samples come `delay` dwell times later on the gradient than the trajectory
says, and a line of polarity p has the extra phase p · `phase` / 2. At position x along the lines, the image of
the forward lines is then ahead of that of the reversed ones by θ(x) = phase - 4 pi delay · (k's step) · x.
"""

import math

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import Lines
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.solvers.scaling import typical

_MOST_SHIFT = 6.0  # between the two directions, in steps of 1 / fov
_ANGLES, _COILS, _PATCH, _MOST_PATCHES = 48, 6, 8, 64
_FLOOR = 0.02  # of the typical magnitude; what is weaker does not count as signal
_STEPS = (0.1, 0.05, 0.03, 0.02)  # radians, of the differences in Newton's method
_EDGE = 0.08  # of the field of view


def delayed(trajectory: Trajectory, lines: Lines, delay: Tensor) -> Trajectory:
    """Where the samples really lie."""
    k = trajectory.k.clone()
    k[..., lines.axis] += delay.to(k) * _velocity(lines.along(trajectory.k)).flatten(-2)
    return Trajectory(k, trajectory.times)


def evened(kspace: Tensor, lines: Lines, ghost: Tensor) -> Tensor:
    """`(frames, coils, samples)` without the `ghost` of each frame, whose delay must be well below a sample."""
    by_line, ghost = kspace.unflatten(-1, (-1, lines.length)), ghost.to(kspace.real)[..., None, None, None, :]
    if ghost[..., 0].any():
        frequencies = torch.fft.fftfreq(lines.length, device=kspace.device, dtype=ghost.dtype)
        by_line = torch.fft.ifft(torch.fft.fft(by_line) * torch.exp(-2j * math.pi * frequencies * ghost[..., 0]))
    return (by_line * torch.exp(-0.5j * lines.polarity.to(ghost)[..., None, :, None] * ghost[..., 1])).flatten(-2)


@full_precision()
def ghost_of_navigators(grid: Grid, k: Tensor, lines: Lines, navigators: Tensor, polarity: list[int]) -> Tensor:
    """Each frame's ghost from `(frames, coils, lines, samples)`, sampled like the lines of `k` of that `polarity`."""
    along, signs = lines.along(k).flatten(0, -2), lines.polarity.flatten().tolist()
    paths = torch.stack([along[signs.index(sign)] for sign in polarity])
    velocity, (x, rate) = _velocity(paths), _columns(grid, k, lines)
    ghosts = x.new_zeros(len(navigators), 2)

    def products() -> Tensor:
        """Forward times conjugate reversed, `(frames, x)`, that the ghosts so far leave."""
        moved = paths + ghosts[:, :1, None] * velocity
        waves = torch.exp(2j * math.pi * moved[..., None] * x) * velocity.abs()[..., None]
        profiles = list(torch.einsum("fcls,flsx->lfcx", navigators.to(waves), waves))
        # A line against the mean of its two neighbours is free of the phase that the field adds meanwhile.
        inner = [n for n in range(1, len(polarity) - 1) if polarity[n - 1] == polarity[n + 1] != polarity[n]]
        pairs = [(profiles[n], profiles[n - 1] + profiles[n + 1], polarity[n]) for n in inner] or [
            (profiles[n], profiles[n + 1], polarity[n])
            for n in range(len(polarity) - 1)
            if polarity[n] != polarity[n + 1]
        ]
        total = sum((one * other.conj() if sign > 0 else other * one.conj()).sum(1) for one, other, sign in pairs)
        return total * torch.exp(-1j * ghosts[:, 1:])

    delays = _delays(grid, lines, rate, x)
    peaks = products() @ torch.exp(1j * rate * x[:, None] * delays)
    best = peaks.abs().argmax(1, keepdim=True)
    ghosts = torch.cat([delays[best], peaks.gather(1, best).angle()], 1)
    for _ in range(3):
        left = products()
        ghosts = ghosts + _fitted(left.abs() * left.angle(), left.abs(), -rate * x)
    return ghosts


@full_precision()
def ghost_of_images(grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, start: Tensor | None = None) -> Tensor:
    """Each frame's ghost from its own `(frames, coils, samples)`, near `start`, `(2,)`, if that is given.

    Within a small patch the coils' images are one image, or a few if the scan is accelerated. A ghost adds more,
    and puts signal where there was none; so the sum of the patches' log-determinants is least without it.
    """
    x, rate = _columns(grid, k, lines)
    kspace = principal_coils(kspace, min(_COILS, kspace.shape[-2])).to(kspace) @ kspace
    if not kspace.any():
        return x.new_zeros(len(kspace), 2)
    kspace = kspace / kspace.abs().max()
    if start is None:
        first = (
            k[:1] if k.ndim > 2 else k,
            lines._replace(polarity=lines.polarity.reshape(-1, lines.polarity.shape[-1])[0]),
        )
        start = _searched(
            _Halves(grid, *first, kspace[:1], x.new_zeros(())),
            _delays(grid, lines, rate, x),
            rate * x,
            _is_folded(grid, k, lines),
        )
        start = ghost_of_images(grid, *first, kspace[:1], start)[0]
    halves, ghosts = _Halves(grid, k, lines, kspace, start[0]), start.expand(len(kspace), 2) * x.new_tensor([0, 1])
    for step in _STEPS:
        angles = ghosts[:, 1:] - rate * x * ghosts[:, :1]
        below, here, above = (halves.cost(angles + offset) for offset in (-step, 0, step))
        change = _fitted((below - above) / (2 * step), ((below + above - 2 * here) / step**2).clamp_min(0), -rate * x)
        reach = (change[:, 1:] - rate * x * change[:, :1]).abs().amax(1, keepdim=True)
        ghosts = ghosts + change / (reach / (4 * step)).clamp_min(1)
    return ghosts + start * x.new_tensor([1, 0])


class _Halves:
    """The images of the forward and of the reversed lines alone, and their Gram matrices in patches."""

    def __init__(self, grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, delay: Tensor) -> None:
        trajectory = delayed(Trajectory(k, torch.zeros_like(k[..., 0])), lines, delay)
        weights = (_velocity(lines.along(k)).abs() * grid.fov[lines.axis]).to(kspace.real)
        parts = [kspace * (weights * (lines.polarity == sign)[..., None]).flatten(-2)[..., None, :] for sign in (1, -1)]
        # The frames come last, where a trajectory for each of them has its axis.
        images = FieldCorrectedNufft(grid, trajectory).adjoint(torch.stack(parts).transpose(1, 2)[..., None, :])
        images = images.movedim(3 + lines.axis, 3).transpose(1, 2)
        self.images = images / typical(images.sum(0).norm(dim=1)).clamp_min(1e-30)  # (2, frames, coils, x, y, ...)
        size = min(_PATCH, images.shape[4])
        patches = self.images.movedim(4, -1).unfold(-1, size, size).flatten(4, -2).movedim(2, -2)
        forward, backward = patches[:, :, :, :: patches.shape[3] // _MOST_PATCHES + 1].to(torch.complex128)
        floor = size * _FLOOR**2 * torch.eye(images.shape[2], dtype=forward.dtype, device=forward.device)
        self.plain, self.cross = forward @ forward.mH + backward @ backward.mH + floor, forward @ backward.mH

    def cost(self, angles: Tensor) -> Tensor:
        """Of each frame and column, `(frames, x)`, with θ taken to be `angles`."""
        turned = self.cross * torch.exp(-1j * angles)[..., None, None, None]
        factors = torch.linalg.cholesky_ex(self.plain + turned + turned.mH).L
        return factors.diagonal(dim1=-2, dim2=-1).real.log().sum((-2, -1))

    def power_by_line(self, angles: Tensor) -> Tensor:
        """The first frame's power along the phase encoding."""
        turn = torch.exp(1j * angles).reshape(-1, *[1] * (self.images.ndim - 4))
        return squared_magnitude(self.images[0, 0] + self.images[1, 0] * turn).movedim(2, 0).flatten(1).sum(1)


def _searched(halves: _Halves, delays: Tensor, slopes: Tensor, is_folded: bool) -> Tensor:
    """The best ghost of a lattice, from a table of each column's cost by θ."""
    phases = torch.arange(_ANGLES, device=delays.device, dtype=delays.dtype) * (2 * math.pi / _ANGLES)
    table = torch.cat([halves.cost(phase.expand(1, len(slopes))) for phase in phases])
    places = (phases[:, None, None] - delays[:, None] * slopes) / phases[1]
    columns = torch.arange(len(slopes), device=delays.device)
    low, high = (table[(places.floor().long() + step) % _ANGLES, columns] for step in (0, 1))
    best = int(torch.lerp(low, high, places % 1).sum(2).argmin())
    delay, phase = delays[best % len(delays)], (phases[best // len(delays)] + math.pi / 2) % math.pi - math.pi / 2

    # Half a turn more swaps image and ghost at the same cost. The smaller phase is the likelier, unless it cuts
    # the object in two at the edge of the field of view, where only an accelerated scan should have signal.
    powers = [halves.power_by_line(phase + turn - delay * slopes) for turn in (0, math.pi)]
    width = max(1, round(_EDGE * len(powers[0])))
    near, far = (power[:width].sum() + power[-width:].sum() for power in powers)
    return torch.stack([delay, phase - math.pi * phase.sign() * ((near > 3 * far) & (not is_folded))])


def _is_folded(grid: Grid, k: Tensor, lines: Lines) -> bool:
    across = 1 - min(lines.axis, 1)
    steps = (k[(0,) * (k.ndim - 2)][lines.length // 2 :: lines.length, across] * grid.fov[across]).sort().values.diff()
    return bool((steps > 1.5).sum() > (steps > 0.5).sum() / 4)


def _fitted(targets: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
    """The `(frames, 2)` whose θ = slopes · delay + phase is nearest `targets / weights` under those weights."""
    basis = torch.stack([slopes, torch.ones_like(slopes)])
    gram = (basis * weights[:, None]) @ basis.T
    ridge = torch.diag_embed(1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-300)
    return torch.linalg.solve(gram + ridge, targets @ basis.T)


def _velocity(along: Tensor) -> Tensor:
    """The step of k at each sample of `(..., length)`."""
    steps = along.diff()
    return (torch.cat([steps[..., :1], steps], -1) + torch.cat([steps, steps[..., -1:]], -1)) / 2


def _columns(grid: Grid, k: Tensor, lines: Lines) -> tuple[Tensor, Tensor]:
    """The positions x along the lines in m, and the rate at which θ falls with delay · x."""
    size = grid.shape[lines.axis]
    x = (torch.arange(size, device=k.device, dtype=torch.float64) - size // 2) * grid.voxel_size[lines.axis]
    return x, 4 * math.pi * lines.along(k).diff().abs().max().double()


def _delays(grid: Grid, lines: Lines, rate: Tensor, x: Tensor) -> Tensor:
    """Those to search among."""
    shifts = torch.linspace(-_MOST_SHIFT, _MOST_SHIFT, 481, device=x.device, dtype=x.dtype)
    return shifts * 2 * math.pi / (rate * grid.fov[lines.axis])
