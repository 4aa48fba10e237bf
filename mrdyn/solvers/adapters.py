"""The operator as other libraries expect it."""

from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError, public
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.solvers.least_squares import reconstruct
from mrdyn.solvers.penalties import Proximity


@public
def deepinv_physics(operator: FieldCorrectedNufft, *, tolerance: float = 1e-4, **options: Any) -> Any:
    """The operator as a `deepinv.physics.LinearPhysics`, for deepinv's plug-and-play and diffusion solvers.

    As in deepinv's own MRI, tensors are real, with the real and imaginary parts as two channels: images are
    `(batch, 2, *grid.shape)` and k-space is `(batch, 2, coils, samples)`. `A_adjoint_A` and `prox_l2` use our fast
    normal operator and solver. It needs `pip install deepinv`.

    Args:
        operator: its maps may have one leading axis, which is then the batch.
        tolerance: of `prox_l2`, as in `reconstruct`.
        options: for `LinearPhysics`, such as `noise_model`.
    """
    try:
        from deepinv.physics import LinearPhysics
    except ModuleNotFoundError as error:
        raise InputError(f"deepinv_physics needs deepinv ({error}); run pip install deepinv.") from error

    class Physics(LinearPhysics):
        def __init__(self) -> None:
            super().__init__(**options)
            self.operator = operator

        def A(self, x: Tensor, **_: Any) -> Tensor:
            return _channels(self.operator(_complex(x)))

        def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
            return _channels(self.operator.adjoint(_complex(y)))

        def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
            return _channels(self.operator.normal(_complex(x)))

        def prox_l2(self, z: Tensor, y: Tensor, gamma: float | Tensor, **_: Any) -> Tensor:
            target = _complex(z)
            weight = 1 / torch.as_tensor(gamma, device=z.device).flatten().squeeze()
            images = reconstruct(self.operator, _complex(y), penalty=Proximity(weight, target), tolerance=tolerance)
            # Outside the mask the data says nothing, and the nearest image is z itself.
            mask = self.operator.mask
            return _channels(images.value if mask is None else torch.where(mask.bool(), images.value, target))

    return Physics()


def _complex(values: Tensor) -> Tensor:
    if values.is_complex() or values.ndim < 2 or values.shape[1] != 2:
        raise InputError(
            f"A tensor of shape {tuple(values.shape)} is not (batch, 2, ...); deepinv takes real tensors, so give "
            "torch.view_as_real(values).movedim(-1, 1)."
        )
    return torch.complex(*values.unbind(1))


def _channels(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag], 1)
