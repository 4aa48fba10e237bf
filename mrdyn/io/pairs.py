"""Using a series together with its prior scan."""

import torch
from torch import Tensor

from mrdyn.calibration.coils import principal_coils, whiten
from mrdyn.checks import InputError
from mrdyn.io.scan import Scan


def require_prior(scan: Scan, prior: Scan, *, same_echo_time: bool) -> None:
    """Refuse a prior whose voxels, coils or first echo time are not those of the series."""
    if not scan.geometry.matches(prior.geometry) or scan.coils != prior.coils:
        raise InputError(
            f"The prior {prior.path} has another geometry ({prior.geometry}; {prior.coils} coils) than the series "
            f"({scan.geometry}; {scan.coils} coils); give one with the same slices, or make a map of it with "
            "method=fieldmap and pass that as data.field_map."
        )
    if same_echo_time and abs(scan.echo_times[0] - prior.echo_times[0]) > 2e-5:
        raise InputError(
            f"The prior {prior.path} starts at an echo time of {prior.echo_times[0] * 1e3:.2f} ms and the series "
            f"at {scan.echo_times[0] * 1e3:.2f} ms, so their phases cannot be compared; give a prior with the same."
        )


def coil_mixing(scan: Scan, calibration: Tensor, virtual_coils: int | None) -> Tensor:
    """One matrix, `(virtual coils, coils)`, that whitens by the scan's noise and then compresses."""
    mixing = torch.eye(scan.coils, dtype=calibration.dtype, device=calibration.device)
    if scan.noise is not None and scan.noise.any() and scan.noise.shape[1] >= 4 * scan.coils:
        mixing = whiten(mixing, scan.noise)
    if virtual_coils is not None and virtual_coils < scan.coils:
        mixing = principal_coils(mixing @ calibration, virtual_coils).to(mixing) @ mixing
    return mixing
