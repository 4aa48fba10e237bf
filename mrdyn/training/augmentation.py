"""Cut random patches from an example, and augment them in ways that the physics allows."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.networks.field_map_net import network_inputs
from mrdyn.training.examples import Example

_SIGN_CHANGE_PROBABILITY = 0.5  # that the field is negated and the images are conjugated
_CONTRAST_CHANGE_PROBABILITY = 0.3  # that the frame's contrast is changed
_CONTRAST_EXPONENT = 0.3  # the frame is then multiplied by its magnitude to a power of up to this, either way
_MAGNITUDE_FLOOR = 1e-3  # added to that magnitude, so that a negative power stays finite


def patch(
    example: Example,
    frame: int,
    crop: int,
    random: np.random.Generator | None,
    context: Sequence[tuple[Example, int]] = (),
) -> dict[str, Tensor]:
    """Cut a square patch of `crop` voxels from one frame of `example`, and from each example and frame of `context`.

    With `random`, the patch is translated, rotated and mirrored, and gets a bulk phase. The field may also change
    sign, and the frame's contrast may differ from that of the reference scan (`prior`), as at another flip angle.

    Returns:
        The network's `inputs`, `(channels, crop, crop)`; the `target` map in cycles and the `brain` mask, each
        `(1, crop, crop)`; and the `echo_time` in s.
    """
    grid = _sampling_grid(example["brain"].shape, crop, random)
    # The images are `(views, 2, crop, crop)`, the frame and the reference, and the maps the reference's and the label.
    images, maps = map(torch.stack, zip(*(_resampled(*view, grid) for view in [(example, frame), *context])))
    if random is not None:
        if random.random() < _SIGN_CHANGE_PROBABILITY:
            images = images.conj()
            maps = -maps
        images = images * complex(np.exp(2j * math.pi * random.random()))
        if random.random() < _CONTRAST_CHANGE_PROBABILITY:
            exponent = random.uniform(-_CONTRAST_EXPONENT, _CONTRAST_EXPONENT)
            images[:, 0] = images[:, 0] * (images[:, 0].abs() + _MAGNITUDE_FLOOR) ** exponent
    brain = functional.grid_sample(example["brain"].float()[None, None], grid, align_corners=True)[0]
    return {
        "inputs": network_inputs(images[:, 0], images[:, 1], maps[:, 0]).flatten(0, 1),
        "target": maps[0, 1:],
        "brain": (brain > 0.5).float(),
        "echo_time": torch.tensor(float(example["echo_time"])),
    }


def _resampled(example: Example, frame: int, grid: Tensor) -> tuple[Tensor, Tensor]:
    """A frame and its reference image, and the reference's map and the label in cycles, each pair on `grid`."""
    echo_time = float(example["echo_time"])
    series_shape = example["images"].shape
    prior_cycles = example["prior_field_map"].expand(series_shape)[frame] * echo_time
    images = torch.stack([example["images"][frame], example["prior_image"].expand(series_shape)[frame]])
    # The phase of the reference field varies too fast to interpolate, so it is taken out first and put back after.
    parts = torch.view_as_real(images * torch.exp(2j * math.pi * prior_cycles)).movedim(-1, 1).flatten(0, 1)
    parts = functional.grid_sample(parts[None], grid, align_corners=True)[0]
    maps = torch.stack([prior_cycles, example["field_maps"][frame] * echo_time])
    maps = functional.grid_sample(maps[None], grid, padding_mode="border", align_corners=True)[0]
    return torch.complex(parts[::2], parts[1::2]) * torch.exp(-2j * math.pi * maps[0]), maps


def _sampling_grid(shape: torch.Size, crop: int, random: np.random.Generator | None) -> Tensor:
    """Return the positions of a patch's voxels for `grid_sample`, `(1, crop, crop, 2)`; centred without `random`."""
    angle = 0.0
    mirror = 1
    shift = np.asarray([0, 0])
    if random is not None:
        # Half the patches turn by right angles, which keeps the noise as a reconstruction leaves it.
        angle = math.pi / 2 * (random.integers(4) + random.random() * random.integers(2))
        mirror = random.choice([-1, 1])
        # The shift is in whole voxels, up to a fifth of the image's longer side along each axis.
        shift = random.integers(-1, 2, 2) * random.integers(0, max(shape) // 5 + 1, 2)
    rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) * [1, mirror]
    offsets = np.moveaxis(np.indices((crop, crop)), 0, -1) - crop // 2
    voxels = offsets @ rotation.T + shift + np.array(shape) // 2
    return torch.from_numpy(2 * voxels / (np.array(shape) - 1) - 1).float().flip(-1)[None]
