"""FieldMapNet (Haskell et al., ISMRM 2022)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrdyn.checks import InputError, public
from mrdyn.networks.interface import INPUTS, Context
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
        neighbouring_slices: how many slices on each side it also sees, from the lowest up. Each adds five inputs.
        earlier_frames: how many frames before its own it also sees, from the latest back. Each adds five inputs.
    """

    def __init__(
        self,
        *,
        channels: int = 16,
        invariant: bool = False,
        anchored: bool = False,
        neighbouring_slices: int = 0,
        earlier_frames: int = 0,
    ) -> None:
        super().__init__()
        self.channels = channels
        self.invariant = invariant
        self.anchored = anchored
        self.neighbouring_slices = neighbouring_slices
        self.earlier_frames = earlier_frames
        context = Context.of(self)
        self.encoder = _convolutions(context.channels + invariant * len(context.offsets), channels, channels)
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
        channels = Context.of(self).channels
        if inputs.ndim != 4 or inputs.shape[1] != channels:
            raise InputError(f"FieldMapNet got shape {tuple(inputs.shape)}; give it (batch, {channels}, nx, ny).")
        images = inputs.unflatten(1, (-1, INPUTS))
        change = self._change(images)
        if self.anchored:
            # The reference's phase takes the place of the frame's.
            change = change - self._change(torch.cat([images[:, :, 2:4], images[:, :, 2:]], 2))
        return reference_cycles(inputs) + change

    def _change(self, inputs: Tensor) -> Tensor:
        """The change of field, from `(batch, images, 5, nx, ny)`."""
        features = (_invariants(inputs) if self.invariant else inputs.flatten(1, 2)).to(self.head.weight.dtype)
        fine = self.encoder(features.contiguous(memory_format=torch.channels_last))
        coarse = self.bottom(functional.avg_pool2d(fine, 2, ceil_mode=True))
        upsampled = functional.interpolate(coarse, scale_factor=2.0, mode="bilinear")
        change = self.head(self.decoder(torch.cat([fine, upsampled[..., : fine.shape[2], : fine.shape[3]]], 1)))
        return change.to(inputs.dtype)


def reference_cycles(inputs: Tensor) -> Tensor:
    """The reference scan's map among a network's `inputs`, `(..., 1, nx, ny)`."""
    return inputs[..., 4:5, :, :]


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
    """Turn each image's five inputs into the five that the `invariant` option of `FieldMapNet` describes.

    Each image of the context adds a sixth: how its reference map differs from the first's, which is the slope across
    the slices.
    """
    cos, sin, prior_cos, prior_sin, prior = inputs.unbind(2)
    changes = [
        cos * prior_cos + sin * prior_sin,
        sin * prior_cos - cos * prior_sin,
        cos.square() + sin.square() - prior_cos.square() - prior_sin.square(),
    ]
    within = torch.cat([torch.stack(changes, 2), _SLOPE_GAIN * slopes(prior)], 2).flatten(1, 2)
    return torch.cat([within, _SLOPE_GAIN * (prior[:, 1:] - prior[:, :1])], 1)


def _convolutions(*widths: int) -> nn.Sequential:
    """Chain 5 x 5 convolutions, each with a leaky ReLU, through these numbers of channels."""
    layers = nn.Sequential()
    for before, after in zip(widths, widths[1:]):  # noqa: RUF007
        convolution = nn.Conv2d(before, after, 5, padding=2)
        nn.init.kaiming_normal_(convolution.weight, a=1.0)
        layers.extend([convolution, nn.LeakyReLU(0.1)])
    return layers
