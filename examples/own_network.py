"""Plug a denoiser of your own into the unrolled network, and train it through the physics."""

import torch
from scene import DEVICE, GRID, MASK, POSITION, random_phantom, save_panels
from torch import Tensor, nn

from mrdyn import FieldCorrectedNufft, UnrolledNetwork, spiral


class Denoiser(nn.Module):
    """Any module from `(batch, 2, nx, ny)` to the same will do."""

    def __init__(self, channels: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, channels, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(channels, 2, 3, padding=1),
        )

    def forward(self, images: Tensor) -> Tensor:
        return images + self.layers(images)


def scan(count: int) -> tuple[Tensor, Tensor]:
    """Random images and their noisy k-space."""
    images = torch.stack([random_phantom() for _ in range(count)])
    kspace = physics(images)
    return images, kspace + 0.03 * torch.randn_like(kspace)


torch.manual_seed(0)
physics = FieldCorrectedNufft(GRID, spiral(GRID, undersampling=1.5), field_map=80 * POSITION[1], mask=MASK).to(DEVICE)
model = UnrolledNetwork(denoiser=Denoiser(), stages=2, weight=0.1).to(DEVICE)
test_images, test_kspace = scan(8)
untrained = model(test_kspace, physics).detach()

optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for _ in range(80):
    images, kspace = scan(4)
    optimizer.zero_grad()
    (model(kspace, physics) - images).abs().mean().backward()
    optimizer.step()

trained = model(test_kspace, physics).detach()
before, after = (float((result - test_images).norm() / test_images.norm()) for result in (untrained, trained))
print(f"NRMSE on new images: {before:.3f} before, {after:.3f} after")
panels = {"truth": test_images[0].abs(), "untrained": untrained[0].abs(), "trained": trained[0].abs()}
save_panels("own_network", panels, "gray", (0, 1.4), "magnitude")
