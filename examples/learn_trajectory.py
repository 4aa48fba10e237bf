"""Learn a trajectory under slew and gradient limits, by gradient descent through `reconstruct`."""

import torch
from matplotlib.figure import Figure
from scene import DEVICE, GRID, MASK, random_phantom, save
from torch import Tensor
from torch.nn import functional

from mrdyn import FieldCorrectedNufft, Roughness, Trajectory, reconstruct, spiral

GAMMA, MAX_GRADIENT, MAX_SLEW, DWELL = 42.577478e6, 0.04, 150.0, 1e-5  # Hz/T, T/m, T/m/s, s

torch.manual_seed(0)
start = spiral(GRID, undersampling=2.0, max_slew=MAX_SLEW, dwell_time=DWELL).to(DEVICE)
knots = torch.zeros(1, 2, len(start.k) // 12, 1, dtype=torch.float64, device=DEVICE, requires_grad=True)


def excess(k: Tensor) -> Tensor:
    """The larger of gradient and slew at each sample, as a share of its limit."""
    gradient = k.diff(dim=0) / (GAMMA * DWELL)
    slew = gradient.diff(dim=0, prepend=k.new_zeros(1, 2)) / DWELL
    return torch.maximum(gradient.norm(dim=1) / MAX_GRADIENT, slew.norm(dim=1) / MAX_SLEW)


def playable() -> Trajectory:
    """The spiral with a smooth change of radius and angle, scaled so that it just meets the limits."""
    change = functional.interpolate(knots, (4 * knots.shape[2], 1), mode="bicubic")
    change = functional.interpolate(change, (len(start.k), 1), mode="bicubic")[0, :, :, 0]
    k = torch.view_as_real(torch.view_as_complex(start.k) * torch.complex(*change.cumsum(1) / 100).exp())
    return Trajectory(k / excess(k).max(), start.times)


def error(trajectory: Trajectory, images: Tensor) -> Tensor:
    """The relative error of a noisy scan's reconstruction."""
    A = FieldCorrectedNufft(GRID, trajectory, mask=MASK)
    kspace = A(images)
    noisy = kspace + 0.02 * torch.randn_like(kspace)
    estimate = reconstruct(A, noisy, penalty=Roughness(0.01, order=1), tolerance=1e-3, max_iterations=300).value
    return (estimate - images).norm() / images.norm()


optimizer = torch.optim.Adam([knots], lr=0.02)
for _ in range(60):
    optimizer.zero_grad()
    error(playable(), torch.stack([random_phantom() for _ in range(4)])).backward()
    optimizer.step()

with torch.no_grad():
    learned, test_images = playable(), torch.stack([random_phantom() for _ in range(16)])
    before, after = (float(error(trajectory, test_images)) for trajectory in (start, learned))
print(f"NRMSE on new images: {before:.3f} before, {after:.3f} after; {excess(learned.k).max():.0%} of the limits")
figure = Figure((8, 4), layout="constrained")
for axes, title, trajectory in zip(
    figure.subplots(1, 2, sharex=True, sharey=True), ("start", "learned"), (start, learned)
):
    axes.plot(*trajectory.k.cpu().numpy().T, linewidth=0.8)
    axes.set(title=title, xlabel="$k_x$ (1/m)", ylabel="$k_y$ (1/m)", aspect=1)
save(figure, "learn_trajectory")
