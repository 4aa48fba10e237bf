"""Estimate and remove Nyquist ghosts, which arise where the forward and the reversed lines of EPI disagree.

A ghost is described by two numbers, `(..., 2)`: a `delay` in dwell times and a `phase` in radians. Samples are taken
`delay` later on the gradient than the trajectory says, and a line of polarity p has the extra phase p · `phase` / 2.
At position x along the lines, the image of the forward lines then leads that of the reversed ones by the phase

    θ(x) = phase - rate · delay · x,    where rate = 4 pi · (the step of k between samples).

A column is the set of voxels with the same x, and `columns` in a shape is their number.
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

_MOST_SHIFT = 6.0  # the largest shift in k between forward and reversed lines that is searched, in steps of 1 / fov
_SEARCH_DELAYS = 481  # evenly spaced delays that the search tries within that shift
_SEARCH_PHASES = 48  # evenly spaced phases that the search tries within a full turn
_REFINEMENTS = 3  # straight-line fits to the remaining phase that follow the search for a linear phase
_MOST_COILS = 6  # the patches are compared on at most this many virtual coils
_PATCH_LENGTH = 8  # voxels along the phase encoding
_MOST_PATCHES = 64  # the most patches that are used in one column
_SIGNAL_FLOOR = 0.02  # a share of the typical magnitude; what is weaker does not count as signal
_NEWTON_STEPS = (0.1, 0.05, 0.03, 0.02)  # radians: the finite-difference step in each iteration of Newton's method
_EDGE_WIDTH = 0.08  # the share of the field of view, at each end of the phase encoding, that counts as its edge


def delayed(trajectory: Trajectory, lines: Lines, delay: Tensor) -> Trajectory:
    """Return the trajectory with its samples moved along the lines by a gradient `delay`, in dwell times."""
    k = trajectory.k.clone()
    k[..., lines.axis] += delay.to(k) * _k_steps(lines.along(trajectory.k)).flatten(-2)
    return Trajectory(k, trajectory.times)


def evened(kspace: Tensor, lines: Lines, ghost: Tensor) -> Tensor:
    """Remove each frame's `ghost`, `(frames, 2)`, from k-space, `(frames, coils, samples)`.

    The delay is removed by shifting each line's samples, so it must be well below one dwell time.
    """
    by_line = kspace.unflatten(-1, (-1, lines.length))
    ghost = ghost.to(kspace.real)[..., None, None, None, :]
    if ghost[..., 0].any():
        frequencies = torch.fft.fftfreq(lines.length, device=kspace.device, dtype=ghost.dtype)
        by_line = torch.fft.ifft(torch.fft.fft(by_line) * torch.exp(-2j * math.pi * frequencies * ghost[..., 0]))
    return (by_line * torch.exp(-0.5j * lines.polarity.to(ghost)[..., None, :, None] * ghost[..., 1])).flatten(-2)


@full_precision()
def ghost_of_navigators(grid: Grid, k: Tensor, lines: Lines, navigators: Tensor, polarity: list[int]) -> Tensor:
    """Estimate each frame's ghost, `(frames, 2)`, from its navigator lines, `(frames, coils, lines, samples)`.

    `polarity` is +1 or -1 for each navigator line, which is taken to be sampled like a line of `k` of that polarity.
    """
    along = lines.along(k).flatten(0, -2)
    signs = lines.polarity.flatten().tolist()
    paths = torch.stack([along[signs.index(sign)] for sign in polarity])
    k_steps = _k_steps(paths)
    x, rate = _columns(grid, k, lines)

    def products(ghosts: Tensor) -> Tensor:
        """Correct for `ghosts`, and multiply forward by conjugate reversed profiles: `(frames, columns)`."""
        moved = paths + ghosts[:, :1, None] * k_steps
        waves = torch.exp(2j * math.pi * moved[..., None] * x) * k_steps.abs()[..., None]
        profiles = list(torch.einsum("fcls,flsx->lfcx", navigators.to(waves), waves))
        # Comparing a line with the mean of its two neighbours cancels the phase that off-resonance adds between lines.
        inner = [n for n in range(1, len(polarity) - 1) if polarity[n - 1] == polarity[n + 1] != polarity[n]]
        if inner:
            pairs = [(profiles[n], profiles[n - 1] + profiles[n + 1], polarity[n]) for n in inner]
        else:
            reversals = [n for n in range(len(polarity) - 1) if polarity[n] != polarity[n + 1]]
            pairs = [(profiles[n], profiles[n + 1], polarity[n]) for n in reversals]
        total = sum((one * other.conj() if sign > 0 else other * one.conj()).sum(1) for one, other, sign in pairs)
        return total * torch.exp(-1j * ghosts[:, 1:])

    return _fit_linear_phase(products, x, rate, _candidate_delays(grid, lines, rate, x), len(navigators))


@full_precision()
def ghost_of_images(
    grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, start: Tensor | None = None, coil_maps: Tensor | None = None
) -> Tensor:
    """Estimate each frame's ghost, `(frames, 2)`, from its own k-space, `(frames, coils, samples)`.

    Within a small patch, the coils' images are all multiples of one image. A ghost adds a second image, and puts
    signal where there was none. So the log-determinants of the patches' coil Gram matrices have their least sum when
    the ghost is removed. The fit begins at `start`, `(2,)`, or else with a search on the first frame.

    An accelerated scan has too little empty room for that. If it has `coil_maps`, the estimate instead minimises the
    signal that those cannot explain.
    """
    x, rate = _columns(grid, k, lines)
    if not kspace.any():
        return x.new_zeros(len(kspace), 2)
    factor = acceleration(grid, k, lines)
    if coil_maps is not None and 1 < factor < len(coil_maps):
        products = _unexplained_products(grid, k, lines, kspace, coil_maps, factor)
        return _fit_linear_phase(products, x, rate, _candidate_delays(grid, lines, rate, x), len(kspace))
    kspace = principal_coils(kspace, min(_MOST_COILS, kspace.shape[-2])).to(kspace) @ kspace
    if start is None:
        first_k = first_of(_without_times(k)).k
        first_lines = lines._replace(polarity=lines.polarity[None].flatten(0, -2)[0])
        patches = _Patches(_polarity_images(grid, first_k, first_lines, kspace[:1], x.new_zeros(())))
        start = _search_ghost(patches, _candidate_delays(grid, lines, rate, x), rate * x, factor > 1)
        start = ghost_of_images(grid, first_k, first_lines, kspace[:1], start)[0]
    # The starting delay goes into the images, so `ghosts` holds only the delay that remains.
    patches = _Patches(_polarity_images(grid, k, lines, kspace, start[0]))
    ghosts = start.expand(len(kspace), 2) * x.new_tensor([0, 1])
    for step in _NEWTON_STEPS:
        angles = ghosts[:, 1:] - rate * x * ghosts[:, :1]
        below, here, above = (patches.cost(angles + offset) for offset in (-step, 0, step))
        descent = (below - above) / (2 * step)
        curvature = ((below + above - 2 * here) / step**2).clamp_min(0)
        change = _fit_line(descent, curvature, -rate * x)
        # The differences describe the cost only nearby, so θ may move by at most four steps in any column.
        largest_turn = (change[:, 1:] - rate * x * change[:, :1]).abs().amax(1, keepdim=True)
        ghosts = ghosts + change / (largest_turn / (4 * step)).clamp_min(1)
    return ghosts + start * x.new_tensor([1, 0])


@full_precision()
def ghost_of_products(grid: Grid, k: Tensor, lines: Lines, products: Tensor) -> Tensor:
    """Return each frame's ghost, `(frames, 2)`, from `products`, `(frames, columns)`, that have the phase θ."""
    x, rate = _columns(grid, k, lines)

    def remaining(ghosts: Tensor) -> Tensor:
        return products * torch.exp(-1j * (ghosts[:, 1:] - rate * x * ghosts[:, :1]))

    return _fit_linear_phase(remaining, x, rate, _candidate_delays(grid, lines, rate, x), len(products))


def acceleration(grid: Grid, k: Tensor, lines: Lines) -> int:
    """Return the acceleration factor: the median distance between acquired lines, in steps of 1 / fov."""
    phase_axis = 1 - min(lines.axis, 1)
    line_centres = first_of(_without_times(k)).k[lines.length // 2 :: lines.length, phase_axis] * grid.fov[phase_axis]
    steps = line_centres.sort().values.diff()
    return max(1, round(float(steps[steps > 0.5].median().nan_to_num(1))))


def skips_partitions(grid: Grid, k: Tensor, lines: Lines) -> bool:
    """Return whether a 3D scan is accelerated along its partitions, so that its slices fold onto each other."""
    if grid.ndim < 3 or lines.axis == 2:
        return False
    cells = first_of(_without_times(k)).k[lines.length // 2 :: lines.length] * k.new_tensor(grid.fov)
    across = cells[:, 1 - lines.axis]
    steps = cells[(across - across[across.abs().argmin()]).abs() < 0.5, 2].sort().values.diff()
    return float(steps.median()) > 1.5


def _without_times(k: Tensor) -> Trajectory:
    return Trajectory(k, torch.zeros_like(k[..., 0]))


def _polarity_images(grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, delay: Tensor) -> Tensor:
    """Return the images of the forward lines alone and of the reversed lines alone, corrected for `delay`.

    They are `(2, frames, coils, columns, phase encoding, ...)`, scaled so that their sum has a typical magnitude of 1.
    """
    weights = (_k_steps(lines.along(k)).abs() * grid.fov[lines.axis]).to(kspace.real) / kspace.abs().max()
    parts = [kspace * (weights * (lines.polarity == sign)[..., None]).flatten(-2)[..., None, :] for sign in (1, -1)]
    operator = FieldCorrectedNufft(grid, delayed(_without_times(k), lines, delay))
    # The frames must be the last leading axis, to broadcast against a trajectory that differs between them.
    images = operator.adjoint(torch.stack(parts).transpose(1, 2)[..., None, :])
    images = images.movedim(3 + lines.axis, 3).transpose(1, 2)
    return images / typical(images.sum(0).norm(dim=1)).clamp_min(1e-30)


def _unexplained_products(
    grid: Grid, k: Tensor, lines: Lines, kspace: Tensor, coil_maps: Tensor, factor: int
) -> Callable[[Tensor], Tensor]:
    """Return the `products` function of `_fit_linear_phase` for a scan that is accelerated by `factor`.

    The coil maps of the voxels that fold together explain only part of each polarity's image. Without a ghost, the two
    unexplained parts cancel. So minus the forward part times the conjugate of the reversed part has the phase θ.
    """
    maps = coil_maps.to(kspace).movedim(1 + lines.axis, 1)
    folded = torch.stack([maps.roll(round(copy * maps.shape[2] / factor), 2) for copy in range(factor)], -1)
    basis = torch.linalg.qr(folded.movedim(0, -2)).Q
    x, rate = _columns(grid, k, lines)

    def products(ghosts: Tensor) -> Tensor:
        images = _polarity_images(grid, k, lines, kspace, ghosts[0, 0]).movedim(2, -1)[..., None]
        forward, backward = images - basis @ (basis.mH @ images)
        turn = torch.exp(-1j * (ghosts[:, 1:] - rate * x * (ghosts[:, :1] - ghosts[0, 0])))
        return -(forward * backward.conj()).flatten(2).sum(2) * turn

    return products


def _fit_linear_phase(
    products: Callable[[Tensor], Tensor], x: Tensor, rate: Tensor, delays: Tensor, frames: int
) -> Tensor:
    """Return the ghosts, `(frames, 2)`, that leave no phase in `products(ghosts)`, which is `(frames, columns)`.

    The best of the candidate `delays` gives a first estimate, and straight-line fits to the remaining phase refine it.
    """
    peaks = products(x.new_zeros(frames, 2)) @ torch.exp(1j * rate * x[:, None] * delays)
    best = peaks.abs().argmax(1, keepdim=True)
    ghosts = torch.cat([delays[best], peaks.gather(1, best).angle()], 1)
    for _ in range(_REFINEMENTS):
        remaining = products(ghosts)
        ghosts = ghosts + _fit_line(remaining.imag, remaining.abs(), -rate * x)
    return ghosts


class _Patches:
    """The coil Gram matrices of the two `_polarity_images`, in patches along the phase encoding.

    The Gram matrix of the combined image is `plain`, which does not depend on θ, plus `cross` · exp(-iθ) and its
    conjugate transpose.
    """

    def __init__(self, images: Tensor) -> None:
        self.images = images
        size = min(_PATCH_LENGTH, images.shape[4])
        patches = self.images.movedim(4, -1).unfold(-1, size, size).flatten(4, -2).movedim(2, -2)
        stride = patches.shape[3] // _MOST_PATCHES + 1
        forward, backward = patches[:, :, :, ::stride].to(torch.complex128)
        floor = size * _SIGNAL_FLOOR**2 * torch.eye(images.shape[2], dtype=forward.dtype, device=forward.device)
        self.plain = forward @ forward.mH + backward @ backward.mH + floor
        self.cross = forward @ backward.mH

    def cost(self, angles: Tensor) -> Tensor:
        """Return half the sum of the patches' log-determinants, `(frames, columns)`, if θ is `angles`."""
        turned = self.cross * torch.exp(-1j * angles)[..., None, None, None]
        factors = torch.linalg.cholesky_ex(self.plain + turned + turned.mH).L
        return factors.diagonal(dim1=-2, dim2=-1).real.log().sum((-2, -1))

    def power_by_line(self, angles: Tensor) -> Tensor:
        """Return the first frame's power at each position along the phase encoding, if θ is `angles`."""
        turn = torch.exp(1j * angles).reshape(-1, *[1] * (self.images.ndim - 4))
        return squared_magnitude(self.images[0, 0] + self.images[1, 0] * turn).movedim(2, 0).flatten(1).sum(1)


def _search_ghost(patches: _Patches, delays: Tensor, slopes: Tensor, is_folded: bool) -> Tensor:
    """Return the ghost, `(2,)`, with the least cost among all pairs of a candidate delay and a phase.

    The cost of a pair is interpolated from a table of each column's cost against θ. `slopes` is rate · x for each
    column, and `is_folded` says whether the scan is accelerated.
    """
    phases = torch.arange(_SEARCH_PHASES, device=delays.device, dtype=delays.dtype) * (2 * math.pi / _SEARCH_PHASES)
    table = torch.cat([patches.cost(phase.expand(1, len(slopes))) for phase in phases])
    places = (phases[:, None, None] - delays[:, None] * slopes) / phases[1]
    columns = torch.arange(len(slopes), device=delays.device)
    low, high = (table[(places.floor().long() + step) % _SEARCH_PHASES, columns] for step in (0, 1))
    best = int(torch.lerp(low, high, places % 1).sum(2).argmin())
    delay = delays[best % len(delays)]
    phase = (phases[best // len(delays)] + math.pi / 2) % math.pi - math.pi / 2

    # Half a turn more swaps image and ghost at the same cost. The smaller phase is the likelier, unless it cuts
    # the object in two at the edge of the field of view, where only an accelerated scan should have signal.
    powers = [patches.power_by_line(phase + turn - delay * slopes) for turn in (0, math.pi)]
    width = max(1, round(_EDGE_WIDTH * len(powers[0])))
    edge_power, swapped_edge_power = (power[:width].sum() + power[-width:].sum() for power in powers)
    should_swap = (edge_power > 3 * swapped_edge_power) & (not is_folded)
    return torch.stack([delay, phase - math.pi * phase.sign() * should_swap])


def _fit_line(targets: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
    """Fit θ = slopes · delay + phase to `targets / weights` by weighted least squares; return `(frames, 2)`.

    `targets` and `weights` are `(frames, columns)`.
    """
    basis = torch.stack([slopes, torch.ones_like(slopes)])
    gram = (basis * weights[:, None]) @ basis.T
    ridge = torch.diag_embed(1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-300)
    return torch.linalg.solve(gram + ridge, targets @ basis.T)


def _k_steps(along: Tensor) -> Tensor:
    """Return the change of k in one dwell time at each sample of the lines `along`, `(..., length)`."""
    steps = along.diff()
    return (torch.cat([steps[..., :1], steps], -1) + torch.cat([steps, steps[..., -1:]], -1)) / 2


def _columns(grid: Grid, k: Tensor, lines: Lines) -> tuple[Tensor, Tensor]:
    """Return the columns' positions x in m, and the rate in rad/m at which θ falls with delay · x."""
    size = grid.shape[lines.axis]
    x = (torch.arange(size, device=k.device, dtype=torch.float64) - size // 2) * grid.voxel_size[lines.axis]
    return x, 4 * math.pi * lines.along(k).diff().abs().max().double()


def _candidate_delays(grid: Grid, lines: Lines, rate: Tensor, x: Tensor) -> Tensor:
    """Return the delays that the search tries, in dwell times."""
    shifts = torch.linspace(-_MOST_SHIFT, _MOST_SHIFT, _SEARCH_DELAYS, device=x.device, dtype=x.dtype)
    return shifts * 2 * math.pi / (rate * grid.fov[lines.axis])
