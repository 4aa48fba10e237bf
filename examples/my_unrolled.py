"""An unrolled network and an SSIM loss of your own, for the three commands; docs/training.md has those."""

import torch
from torch import Tensor, nn
from torchmetrics.functional.image import structural_similarity_index_measure as ssim

from mrdyn import LinearOperator, Proximity, reconstruct


class Net(nn.Module):
    """A small denoiser in turn with a solve that stays near its image."""

    def __init__(self, width: int = 24, stages: int = 3) -> None:
        super().__init__()
        self.stages, self.log_weight = stages, nn.Parameter(torch.tensor(-3.0))
        inner = [nn.ReLU(), nn.Conv2d(width, width, 3, padding=1), nn.ReLU()]
        self.denoiser = nn.Sequential(nn.Conv2d(2, width, 5, padding=2), *inner, nn.Conv2d(width, 2, 3, padding=1))

    def forward(self, kspace: Tensor, physics: LinearOperator) -> Tensor:
        images = physics.adjoint(kspace)
        for _ in range(self.stages):
            change = self.denoiser(torch.stack([images.real, images.imag], 1)).float()
            penalty = Proximity(self.log_weight.exp(), images + torch.complex(*change.unbind(1)))
            images = reconstruct(physics, kspace, penalty=penalty, tolerance=1e-3).value
        return images


def loss(network: nn.Module, batch: dict) -> Tensor:
    """One minus the SSIM of the magnitudes, which are about 1."""
    images = network(batch["kspace"], batch["physics"])
    return 1 - ssim(images.abs()[:, None], batch["target"].abs()[:, None], data_range=1.5)
