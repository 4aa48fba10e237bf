"""Random patches of an example, moved in ways that the physics allows."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.networks.field_map_net import network_inputs
from mrdyn.training.examples import Example


def patch(example: Example, frame: int, crop: int, random: np.random.Generator | None) -> dict[str, Tensor]:
    """The network's `inputs` `(5, crop, crop)`, and the `target` in cycles and its `brain`, `(1, crop, crop)`.

    With `random`, the patch is translated, rotated and mirrored, and gets a bulk phase. The field may also
    change sign, and the frame's contrast may differ from the prior's, as it does at another flip angle.
    """
    echo_time = float(example["echo_time"])
    prior, prior_image = (
        example[name].expand(example["images"].shape)[frame] for name in ("prior_field_map", "prior_image")
    )
    prior, target = prior * echo_time, example["field_maps"][frame] * echo_time
    images = torch.stack([example["images"][frame], prior_image])
    # Interpolating is safe only once the prior field's fast phase is taken out.
    slow = torch.view_as_real(images * torch.exp(2j * math.pi * prior)).movedim(-1, 1).flatten(0, 1)
    stack = torch.cat([slow, torch.stack([example["brain"].float(), torch.ones_like(prior)])])
    grid = _sampling_grid(prior.shape, crop, random)
    stack = functional.grid_sample(stack[None], grid, align_corners=True)[0]
    maps = functional.grid_sample(torch.stack([prior, target])[None], grid, padding_mode="border", align_corners=True)[
        0
    ]
    images = torch.complex(stack[0:4:2], stack[1:4:2]) * torch.exp(-2j * math.pi * maps[0])
    if random is not None:
        if random.random() < 0.5:
            images, maps = images.conj(), -maps
        images = images * complex(np.exp(2j * math.pi * random.random()))
        if random.random() < 0.3:
            images[0] = images[0] * (images[0].abs() + 1e-3) ** random.uniform(-0.3, 0.3)
    return {
        "inputs": network_inputs(images[0], images[1], maps[0]),
        "target": maps[1:],
        "brain": (stack[4:5] > 0.5).float(),
        "echo_time": torch.tensor(echo_time),
    }


def _sampling_grid(shape: torch.Size, crop: int, random: np.random.Generator | None) -> Tensor:
    angle, mirror, shift = 0.0, 1, np.asarray([0, 0])
    if random is not None:
        # Half the patches turn by right angles, which keeps the noise as a reconstruction leaves it.
        angle = math.pi / 2 * (random.integers(4) + random.random() * random.integers(2))
        mirror, shift = (
            random.choice([-1, 1]),
            random.integers(-1, 2, 2) * random.integers(0, max(shape) // 5 + 1, 2),
        )
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) * [1, mirror]
    offsets = np.moveaxis(np.indices((crop, crop)), 0, -1) - crop // 2
    voxels = offsets @ turn.T + shift + np.array(shape) // 2
    return torch.from_numpy(2 * voxels / (np.array(shape) - 1) - 1).float().flip(-1)[None]
