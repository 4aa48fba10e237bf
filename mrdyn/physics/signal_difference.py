"""The signal's first-order response to a change of R2* and field."""

import torch
from torch import Tensor

from mrdyn.checks import opaque, public, require_finite, require_trailing
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.physics.operator import FieldCorrectedNufft, as_image, as_kspace, model_of, require_signal_model


class SignalDifference(LinearOperator):
    """D dz = -t · A(x dz): the Jacobian of A x by the rates z = R2* + i 2 pi f.

    Args:
        operator: A, holding the maps about which the signal is linearised.
        magnetization: x at t = 0, `(..., *grid.shape)`.

    Attributes:
        operator: as given.
        magnetization: as given.
    """

    magnetization: Tensor
    _has_image_per_frame = True

    @opaque
    @public
    def __init__(self, operator: FieldCorrectedNufft, magnetization: Tensor) -> None:
        super().__init__(operator.grid)
        require_trailing("magnetization", magnetization, operator.grid.shape, "the grid")
        require_finite("magnetization", magnetization)
        require_signal_model(operator, magnetization, "SignalDifference")
        self.operator = operator
        self._hold("magnetization", magnetization)

    @opaque
    @public
    def forward(self, rate_change: Tensor) -> Tensor:
        """D dz: `(..., *grid.shape)` in 1/s to `(..., coils, samples)`."""
        change = as_image(self.operator, rate_change, "The change of rates")
        return model_of(self.operator, change).signal_change(self.magnetization.to(change), change)

    @opaque
    @public
    def adjoint(self, kspace: Tensor) -> Tensor:
        """Dᴴ y: `(..., coils, samples)` to `(..., *grid.shape)`."""
        kspace = as_kspace(self.operator, kspace)
        return model_of(self.operator, kspace).signal_change_adjoint(self.magnetization.to(kspace), kspace)

    @opaque
    @public
    def normal(self, rate_change: Tensor) -> Tensor:
        """DᴴD dz, by the operator's fast normal forms with the weights t²."""
        change = as_image(self.operator, rate_change, "The change of rates")
        magnetization = self.magnetization.to(change)
        weighted = model_of(self.operator, change).normal(magnetization * change, time_power=2)
        return torch.conj(magnetization) * weighted
