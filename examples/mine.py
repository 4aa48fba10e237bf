"""An architecture and a loss of your own, for mrdyn-train and mrdyn-recon; docs/training.md has the commands."""

import torch
from torch import Tensor, nn


class Net(nn.Module):
    """Dilated convolutions on the change of phase."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
            nn.Conv2d(width, 1, 1),
        )

    def forward(self, inputs: Tensor) -> Tensor:
        cos, sin, prior_cos, prior_sin, prior_map = inputs.split(1, 1)
        change = torch.cat([cos * prior_cos + sin * prior_sin, sin * prior_cos - cos * prior_sin], 1)
        return prior_map + self.layers(change)


def loss(network: nn.Module, batch: dict[str, Tensor], delta: float = 0.05) -> Tensor:
    """Huber's loss in the brain, in cycles."""
    errors = nn.functional.huber_loss(network(batch["inputs"]), batch["target"], reduction="none", delta=delta)
    return (errors * batch["brain"]).mean()
