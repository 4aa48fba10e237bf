"""FieldMapNet (Haskell et al., ISMRM 2022)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrdyn.checks import InputError, public
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import squared_magnitude

_HEAD_SCALE = 0.05  # shrinks the initial weights of the last layer
_FADE_POWER = 0.25  # the phase fades below this squared magnitude, in units of the image's typical intensity
_SLOPE_GAIN = 6  # scales the slopes of the reference map, in cycles a voxel, as inputs of the network


class FieldMapNet(nn.Module):
    """A one-level residual UNet with 5 x 5 filters, from five inputs to a field map.

    The inputs, `(batch, 5, nx, ny)`, are cos and sin of the frame's phase, cos and sin of the phase of the
    reference scan (`prior`), and the reference scan's field map. The output, `(batch, 1, nx, ny)`, is that map plus
    a learned change. Maps are in cycles, f · TE, so that one set of weights serves any echo time.

    Args:
        channels: the number of filters at full resolution.
        invariant: first turn the five inputs into five that do not depend on the coils' phase or the centre
            frequency: the phase change (two), the change of amplitude, and the reference map's slopes (two).
        anchored: subtract the network's output for the reference image itself, so that an unchanged image gives
            exactly no change.
    """

    def __init__(self, *, channels: int = 16, invariant: bool = False, anchored: bool = False) -> None:
        super().__init__()
        self.channels = channels
        self.invariant = invariant
        self.anchored = anchored
        self.encoder = _convolutions(5, channels, channels)
        self.bottom = _convolutions(channels, 2 * channels, 2 * channels, 2 * channels, channels)
        self.decoder = _convolutions(2 * channels, channels, channels)
        self.head = nn.Conv2d(channels, 1, 5, padding=2)
        with torch.no_grad():
            # With a small last layer, the untrained network returns nearly the reference map.
            for parameter in self.head.parameters():
                parameter.mul_(_HEAD_SCALE)

    @public
    def forward(self, inputs: Tensor) -> Tensor:
        """Return the frame's field map in cycles, `(batch, 1, nx, ny)`."""
        if inputs.ndim != 4 or inputs.shape[1] != 5:
            raise InputError(f"FieldMapNet got shape {tuple(inputs.shape)}; give it (batch, 5, nx, ny).")
        change = self._change(inputs)
        if self.anchored:
            unchanged = torch.cat([inputs[:, 2:4], inputs[:, 2:]], 1)  # the reference's phase in place of the frame's
            change = change - self._change(unchanged)
        return inputs[:, 4:] + change

    def _change(self, inputs: Tensor) -> Tensor:
        features = (_invariants(inputs) if self.invariant else inputs).to(self.head.weight.dtype)
        fine = self.encoder(features.contiguous(memory_format=torch.channels_last))
        coarse = self.bottom(functional.avg_pool2d(fine, 2, ceil_mode=True))
        upsampled = functional.interpolate(coarse, scale_factor=2.0, mode="bilinear")
        change = self.head(self.decoder(torch.cat([fine, upsampled[..., : fine.shape[2], : fine.shape[3]]], 1)))
        return change.to(inputs.dtype)


def answer(network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Run any `network` on the five inputs and check the shape of its map, since a wrong one could broadcast."""
    maps = network(inputs)
    shape = inputs[:, 4:].shape
    if maps.shape != shape:
        raise InputError(f"The network returned shape {tuple(maps.shape)}; it must return the map, {tuple(shape)}.")
    return maps


def network_inputs(images: Tensor, prior_image: Tensor, prior_cycles: Tensor) -> Tensor:
    """Stack the five inputs, `(..., 5, nx, ny)`. Cos and sin fade where there is no signal, whose phase is noise."""
    frame = faded_phase(images)
    prior = faded_phase(prior_image)
    return torch.stack(torch.broadcast_tensors(frame.real, frame.imag, prior.real, prior.imag, prior_cycles), -3)


def faded_phase(images: Tensor) -> Tensor:
    """Return exp(i phase) times a weight that rises from 0 to 1 with the magnitude, whatever the intensity scale."""
    intensity_scale = typical(images.abs(), 2)
    scaled = images / torch.where(intensity_scale > 0, intensity_scale, 1)
    return scaled * (squared_magnitude(scaled) + _FADE_POWER).rsqrt()


def slopes(maps: Tensor) -> Tensor:
    """Take central differences along both axes, repeating the edges: `(..., nx, ny)` to `(..., 2, nx, ny)`."""
    padded_x = torch.cat([maps[..., :1, :], maps, maps[..., -1:, :]], -2)
    padded_y = torch.cat([maps[..., :1], maps, maps[..., -1:]], -1)
    return torch.stack([padded_x[..., 2:, :] - padded_x[..., :-2, :], padded_y[..., 2:] - padded_y[..., :-2]], -3) / 2


def _invariants(inputs: Tensor) -> Tensor:
    """Turn the five inputs into the five that the `invariant` option of `FieldMapNet` describes."""
    cos, sin, prior_cos, prior_sin, prior = inputs.unbind(1)
    channels = [
        cos * prior_cos + sin * prior_sin,
        sin * prior_cos - cos * prior_sin,
        cos.square() + sin.square() - prior_cos.square() - prior_sin.square(),
    ]
    return torch.cat([torch.stack(channels, 1), _SLOPE_GAIN * slopes(prior)], 1)


def _convolutions(*widths: int) -> nn.Sequential:
    """Chain 5 x 5 convolutions, each with a leaky ReLU, through these numbers of channels."""
    layers = nn.Sequential()
    for before, after in zip(widths, widths[1:]):  # noqa: RUF007
        convolution = nn.Conv2d(before, after, 5, padding=2)
        nn.init.kaiming_normal_(convolution.weight, a=1.0)
        layers.extend([convolution, nn.LeakyReLU(0.1)])
    return layers
