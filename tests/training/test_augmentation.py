import math

import numpy as np
import torch

from mrdyn import Grid
from mrdyn.training.augmentation import patch
from tests.truth import phantom


def test_patches_move_but_their_phase_change_still_gives_their_target():
    truth, echo_time = phantom(Grid((48, 48), (0.24, 0.24))), 0.03
    prior = truth["field_map"].float()
    field = prior + torch.linspace(-3, 5, 48)
    images = [truth["image"].cfloat() * torch.exp(-2j * math.pi * echo_time * part) for part in (field, prior)]
    example = {"images": images[0][None], "prior_image": images[1], "brain": truth["inside"]}
    example |= {"field_maps": field[None], "prior_field_map": prior, "echo_time": torch.tensor(echo_time)}
    patches = [patch(example, 0, 32, np.random.default_rng(seed)) for seed in range(8)]
    for part in patches:
        cos, sin, prior_cos, prior_sin, prior_cycles = part["inputs"]
        change = (torch.complex(cos, sin) * torch.complex(prior_cos, -prior_sin)).angle() / (-2 * math.pi)
        assert (prior_cycles + change - part["target"][0])[part["brain"][0] > 0].abs().max() < 2e-3
    assert len({float(part["target"].square().sum()) for part in patches}) == len(patches)
