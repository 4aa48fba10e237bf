"""Nyquist ghosts: what sets the forward and the reversed lines of EPI apart.

A ghost is two numbers, `(..., 2)`. Samples come `delay` dwell times later on the gradient than the trajectory
says, and a line of polarity p has the extra phase p · `phase` / 2. At position x along the lines, the image of
the forward lines is then ahead of that of the reversed ones by θ(x) = phase - 4 pi delay · (k's step) · x.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.precision import full_precision, squared_magnitude
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import Lines
from mrdyn.sampling.trajectory import Trajectory, first_of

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

    def products(ghosts: Tensor) -> Tensor:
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

    return _linear_phase(products, x, rate, _delays(grid, lines, rate, x), len(navigators))


@full_precision()
def ghost_of_images(
    grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, start: Tensor | None = None, coil_maps: Tensor | None = None
) -> Tensor:
    """Each frame's ghost from its own `(frames, coils, samples)`, near `start`, `(2,)`, if that is given.

    Within a small patch the coils' images are one image. A ghost adds another, and puts signal where there was
    none; so the sum of the patches' log-determinants is least without it. An accelerated scan has too little
    empty room for that, and is judged by what its `coil_maps` cannot explain, if it has any.
    """
    x, rate = _columns(grid, k, lines)
    if not kspace.any():
        return x.new_zeros(len(kspace), 2)
    factor = acceleration(grid, k, lines)
    if coil_maps is not None and 1 < factor < len(coil_maps):
        products = _unexplained_products(grid, k, lines, kspace, coil_maps, factor)
        return _linear_phase(products, x, rate, _delays(grid, lines, rate, x), len(kspace))
    kspace = principal_coils(kspace, min(_COILS, kspace.shape[-2])).to(kspace) @ kspace
    if start is None:
        first = first_of(_untimed(k)).k, lines._replace(polarity=lines.polarity[None].flatten(0, -2)[0])
        patches = _Patches(_halves(grid, *first, kspace[:1], x.new_zeros(())))
        start = _searched(patches, _delays(grid, lines, rate, x), rate * x, factor > 1)
        start = ghost_of_images(grid, *first, kspace[:1], start)[0]
    halves, ghosts = (
        _Patches(_halves(grid, k, lines, kspace, start[0])),
        start.expand(len(kspace), 2) * x.new_tensor([0, 1]),
    )
    for step in _STEPS:
        angles = ghosts[:, 1:] - rate * x * ghosts[:, :1]
        below, here, above = (halves.cost(angles + offset) for offset in (-step, 0, step))
        change = _fitted((below - above) / (2 * step), ((below + above - 2 * here) / step**2).clamp_min(0), -rate * x)
        reach = (change[:, 1:] - rate * x * change[:, :1]).abs().amax(1, keepdim=True)
        ghosts = ghosts + change / (reach / (4 * step)).clamp_min(1)
    return ghosts + start * x.new_tensor([1, 0])


def acceleration(grid: Grid, k: Tensor, lines: Lines) -> int:
    """How many lines of the grid lie from one acquired line to the next."""
    across = 1 - min(lines.axis, 1)
    places = first_of(_untimed(k)).k[lines.length // 2 :: lines.length, across] * grid.fov[across]
    steps = places.sort().values.diff()
    return max(1, round(float(steps[steps > 0.5].median().nan_to_num(1))))


def _untimed(k: Tensor) -> Trajectory:
    return Trajectory(k, torch.zeros_like(k[..., 0]))


def _halves(grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, delay: Tensor) -> Tensor:
    """The images of the forward and of the reversed lines alone, `(2, frames, coils, x, y, ...)`, of level 1."""
    weights = (_velocity(lines.along(k)).abs() * grid.fov[lines.axis]).to(kspace.real) / kspace.abs().max()
    parts = [kspace * (weights * (lines.polarity == sign)[..., None]).flatten(-2)[..., None, :] for sign in (1, -1)]
    # The frames come last, where a trajectory for each of them has its axis.
    operator = FieldCorrectedNufft(grid, delayed(_untimed(k), lines, delay))
    images = (
        operator.adjoint(torch.stack(parts).transpose(1, 2)[..., None, :]).movedim(3 + lines.axis, 3).transpose(1, 2)
    )
    return images / typical(images.sum(0).norm(dim=1)).clamp_min(1e-30)


def _unexplained_products(
    grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, coil_maps: Tensor, factor: int
) -> Callable[[Tensor], Tensor]:
    """What no voxels that fold together can explain of the two halves must cancel; its product has the phase θ."""
    maps = coil_maps.to(kspace).movedim(1 + lines.axis, 1)
    folded = torch.stack([maps.roll(round(copy * maps.shape[2] / factor), 2) for copy in range(factor)], -1)
    basis = torch.linalg.qr(folded.movedim(0, -2)).Q
    x, rate = _columns(grid, k, lines)

    def products(ghosts: Tensor) -> Tensor:
        halves = _halves(grid, k, lines, kspace, ghosts[0, 0]).movedim(2, -1)[..., None]
        forward, backward = halves - basis @ (basis.mH @ halves)
        turn = torch.exp(-1j * (ghosts[:, 1:] - rate * x * (ghosts[:, :1] - ghosts[0, 0])))
        return -(forward * backward.conj()).flatten(2).sum(2) * turn

    return products


def _linear_phase(products: Callable[[Tensor], Tensor], x: Tensor, rate: Tensor, delays: Tensor, frames: int) -> Tensor:
    """The ghosts that leave no phase in `products(ghosts)`, `(frames, x)`."""
    peaks = products(x.new_zeros(frames, 2)) @ torch.exp(1j * rate * x[:, None] * delays)
    best = peaks.abs().argmax(1, keepdim=True)
    ghosts = torch.cat([delays[best], peaks.gather(1, best).angle()], 1)
    for _ in range(3):
        left = products(ghosts)
        ghosts = ghosts + _fitted(left.imag, left.abs(), -rate * x)
    return ghosts


class _Patches:
    """The Gram matrices of the two halves' coils, in patches along the phase encoding."""

    def __init__(self, images: Tensor) -> None:
        self.images = images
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


def _searched(halves: _Patches, delays: Tensor, slopes: Tensor, is_folded: bool) -> Tensor:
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
