"""The operator as other libraries expect it."""

from typing import Any

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, public
from mrdyn.physics.linear_operator import LinearOperator, as_operator
from mrdyn.physics.precision import as_complex
from mrdyn.solvers.least_squares import LeastSquares, data_term
from mrdyn.solvers.penalties import Proximity

_MOST_ITERATIONS = 100  # of `prox_l2`


@public
def deepinv_physics(operator: LinearOperator | nn.Module, *, tolerance: float = 1e-4, **options: Any) -> Any:
    """The operator as a `deepinv.physics.LinearPhysics`, for deepinv's plug-and-play and diffusion solvers.

    As in deepinv's own MRI, tensors are real, with the real and imaginary parts as two channels: images are
    `(batch, 2, *grid.shape)` and k-space is `(batch, 2, coils, samples)`. `A_adjoint_A` and `prox_l2` use our fast
    normal operator and solver. It needs `pip install deepinv`.

    Args:
        operator: any that `reconstruct` takes. Its maps may have one leading axis, which is then the batch.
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
            self.operator = as_operator(operator)
            self.is_checked = False

        def A(self, x: Tensor, **_: Any) -> Tensor:
            return _channels(self.operator(_complex(x)))

        def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
            kspace = _complex(y)
            if not self.is_checked:
                # deepinv's solvers take the adjoint on trust. Setting up a data term tests it against the forward.
                with torch.no_grad():
                    data_term(self.operator, kspace)
                self.is_checked = True
            return _channels(self.operator.adjoint(kspace))

        def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
            return _channels(self.operator.normal(_complex(x)))

        def prox_l2(self, z: Tensor, y: Tensor, gamma: float | Tensor, **_: Any) -> Tensor:
            target = _complex(z)
            weight = 1 / torch.as_tensor(gamma, device=z.device).flatten().squeeze()
            data = data_term(self.operator, _complex(y))
            images = LeastSquares(data).solve(Proximity(weight, target), tolerance, _MOST_ITERATIONS).value
            assert data.mask is not None
            # Outside the mask the data says nothing, and the nearest image is z itself.
            return _channels(torch.where(data.mask, images, target))

    return Physics()


def _complex(values: Tensor) -> Tensor:
    if values.is_complex() or values.ndim < 2 or values.shape[1] != 2:
        raise InputError(
            f"A tensor of shape {tuple(values.shape)} is not (batch, 2, ...); deepinv takes real tensors, so give "
            "torch.view_as_real(values).movedim(-1, 1)."
        )
    return torch.complex(*values.unbind(1))


def _channels(values: Tensor) -> Tensor:
    values = as_complex(values)
    return torch.stack([values.real, values.imag], 1)
