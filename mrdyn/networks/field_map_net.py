"""FieldMapNet (Haskell et al., ISMRM 2022)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrdyn.checks import InputError, public
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude


class FieldMapNet(nn.Module):
    """A one-level residual UNet with 5 x 5 filters, from five inputs to a field map.

    The inputs, `(batch, 5, ny, nx)`, are cos and sin of the frame's phase, cos and sin of the prior's
    phase, and the prior map. The output, `(batch, 1, ny, nx)`, is the prior map plus a learned change.
    Maps are in cycles, f · TE, so that one set of weights serves any echo time.

    Args:
        channels: filters at full resolution.
        invariant: first turn the five inputs into five that do not depend on the coils' phase or the centre
            frequency: the phase change (two), the change of amplitude, and the prior map's slopes (two).
        anchored: subtract the answer to the prior itself, so that an unchanged image gives exactly no change.
    """

    def __init__(self, *, channels: int = 16, invariant: bool = False, anchored: bool = False) -> None:
        super().__init__()
        self.channels, self.invariant, self.anchored = channels, invariant, anchored
        self.encoder = _convolutions(5, channels, channels)
        self.bottom = _convolutions(channels, 2 * channels, 2 * channels, 2 * channels, channels)
        self.decoder = _convolutions(2 * channels, channels, channels)
        self.head = nn.Conv2d(channels, 1, 5, padding=2)
        with torch.no_grad():
            # Training starts from the prior map.
            for parameter in self.head.parameters():
                parameter.mul_(0.05)

    @public
    def forward(self, inputs: Tensor) -> Tensor:
        """The frame's map in cycles."""
        if inputs.ndim != 4 or inputs.shape[1] != 5:
            raise InputError(f"FieldMapNet got shape {tuple(inputs.shape)}; give it (batch, 5, ny, nx).")
        change = self._change(inputs)
        if self.anchored:
            change = change - self._change(torch.cat([inputs[:, 2:4], inputs[:, 2:]], 1))
        return inputs[:, 4:] + change

    def _change(self, inputs: Tensor) -> Tensor:
        features = (_invariants(inputs) if self.invariant else inputs).to(self.head.weight.dtype)
        fine = self.encoder(features.contiguous(memory_format=torch.channels_last))
        coarse = self.bottom(functional.avg_pool2d(fine, 2, ceil_mode=True))
        raised = functional.interpolate(coarse, scale_factor=2.0, mode="bilinear")
        change = self.head(self.decoder(torch.cat([fine, raised[..., : fine.shape[2], : fine.shape[3]]], 1)))
        return change.to(inputs.dtype)


def answer(network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """The map that any `network` gives for the five inputs; another shape would broadcast unnoticed."""
    maps, shape = network(inputs), inputs[:, 4:].shape
    if maps.shape != shape:
        raise InputError(f"The network returned shape {tuple(maps.shape)}; it must return the map, {tuple(shape)}.")
    return maps


def network_inputs(images: Tensor, prior_image: Tensor, prior_cycles: Tensor) -> Tensor:
    """The five inputs, `(..., 5, ny, nx)`. Cos and sin fade where there is no signal, whose phase is noise."""
    now, before = faded_phase(images), faded_phase(prior_image)
    return torch.stack(torch.broadcast_tensors(now.real, now.imag, before.real, before.imag, prior_cycles), -3)


def faded_phase(images: Tensor) -> Tensor:
    """exp(i phase), times a weight that goes from 0 to 1 with the magnitude, whatever the image's scale."""
    level = typical(images.abs(), 2)
    scaled = images / torch.where(level > 0, level, 1)
    return scaled * (squared_magnitude(scaled) + 0.25).rsqrt()


def slopes(maps: Tensor) -> Tensor:
    """Central differences along both axes: `(..., ny, nx)` to `(..., 2, ny, nx)`."""
    down = torch.cat([maps[..., :1, :], maps, maps[..., -1:, :]], -2)
    across = torch.cat([maps[..., :1], maps, maps[..., -1:]], -1)
    return torch.stack([down[..., 2:, :] - down[..., :-2, :], across[..., 2:] - across[..., :-2]], -3) / 2


def _invariants(inputs: Tensor) -> Tensor:
    cos, sin, prior_cos, prior_sin, prior = inputs.unbind(1)
    channels = [
        cos * prior_cos + sin * prior_sin,
        sin * prior_cos - cos * prior_sin,
        cos.square() + sin.square() - prior_cos.square() - prior_sin.square(),
    ]
    return torch.cat([torch.stack(channels, 1), 6 * slopes(prior)], 1)


def _convolutions(*widths: int) -> nn.Sequential:
    layers = nn.Sequential()
    for before, after in zip(widths, widths[1:]):  # noqa: RUF007
        convolution = nn.Conv2d(before, after, 5, padding=2)
        nn.init.kaiming_normal_(convolution.weight, a=1.0)
        layers.extend([convolution, nn.LeakyReLU(0.1)])
    return layers
