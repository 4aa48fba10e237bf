"""The maps of a reference scan (`prior`) in a form that can serve a series of another protocol."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frequency import navigator_frequencies
from mrdyn.calibration.reference import Reference, SliceCalibration
from mrdyn.calibration.slices import calibrate_all
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.data import RawData
from mrdyn.maps.echo_phase import reliability, smooth_phase
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.sampling.lines import find_lines

_NAVIGATOR_TIMES = (0.003, 0.004)  # s; about when navigators come after the excitation, which files do not say


@dataclass(frozen=True)
class StaticMaps:
    """Maps of all slices, each `(slices, *grid.shape)`.

    Attributes:
        geometry: of the maps.
        coil_maps: of the physical coils, with an axis for those after the slices. They carry the smooth phase of the
            magnetisation at t = 0, so that an image made with them has only the phase of the field.
        magnitude: of the first echo.
        field_map: in Hz, if there is one.
        r2star: in 1/s, if there is one.
    """

    geometry: Geometry
    coil_maps: Tensor
    magnitude: Tensor
    field_map: Tensor | None
    r2star: Tensor | None

    @property
    def field_or_zeros(self) -> Tensor:
        """`field_map`, or zeros if there is none."""
        return torch.zeros_like(self.magnitude) if self.field_map is None else self.field_map


def static_maps_of(reference: Reference) -> StaticMaps:
    """Calibrate `reference`, unless that is done, and gather its maps."""
    slices, cache = calibrate_all(reference), OperatorCache()
    coil_maps = [
        torch.tensordot(torch.linalg.pinv(own.mixing), own.coil_maps, 1) * _phase_at_zero(reference, index, own, cache)
        for index, own in enumerate(slices)
    ]
    baselines = [own.baseline for own in slices if own.baseline is not None]
    return StaticMaps(
        geometry=reference.scan.geometry,
        coil_maps=torch.stack(coil_maps),
        magnitude=torch.stack([own.magnitude * own.mask for own in slices]).detach(),
        field_map=None if slices[0].field_map is None else torch.stack([own.static_map for own in slices]),
        r2star=torch.stack([baseline.r2star for baseline in baselines]) if baselines else None,
    )


def own_static_maps(reference: Reference) -> StaticMaps:
    """The maps of a scan that is its own reference. Its calibration lines give them if it has any, at little cost."""
    lines = reference.scan.reference
    if lines is None or reference.finished:
        return static_maps_of(reference)
    noise = reference.scan.noise if reference.noise is None else reference.noise
    # The reader does not know when those lines were sampled, so the field is left out of their model.
    of_lines = dataclasses.replace(reference, scan=lines, frame=0, field_map=None, noise=noise, bad_frames={})
    field_map = None if reference.field_map is None else reference.field_map.to(reference.device)
    return dataclasses.replace(static_maps_of(of_lines), field_map=field_map)


def navigator_offsets(scan: RawData, maps: StaticMaps, index: int, frames: Sequence[int]) -> Tensor | None:
    """What the navigators of slice `index` show beyond the field of `maps`, `(frames,)` in Hz; None without any."""
    measured, lines = navigator_frequencies(scan, [index], frames), find_lines(scan.trajectories[0].k)
    if measured is None or lines is None or scan.navigators is None:
        return None
    together = next(members for members in scan.slice_sets if index in members)
    together = list(range(scan.geometry.slices)) if scan.navigators.span_volume else together
    images = maps.coil_maps[together].detach() * (maps.magnitude / typical(maps.magnitude))[together, None]
    field_map = maps.field_or_zeros[together, None].detach()
    # A navigator is the projection of all that was excited onto the readout axis.
    early, late = (
        (images * torch.exp(-2j * math.pi * time * field_map)).sum(0).movedim(1 + lines.axis, 1).flatten(2).sum(2)
        for time in _NAVIGATOR_TIMES
    )
    phase = float((late * early.conj()).sum().angle())
    return measured + phase / (math.tau * (_NAVIGATOR_TIMES[1] - _NAVIGATOR_TIMES[0]))


@torch.no_grad()
def _phase_at_zero(reference: Reference, index: int, own: SliceCalibration, cache: OperatorCache) -> Tensor:
    """The smooth phase of one slice's magnetisation, as unit phasors."""
    echo_time = reference.scan.echo_times[0]
    if own.baseline is not None:
        image = own.baseline.magnetization
    else:
        trajectories, kspace = reference.echoes_of(index, own)
        maps = own.coils_and_mask | {"field_map": own.field_map}
        image = echo_images(reference.grid, trajectories[:1], kspace[:1], maps, cache, rough=True)[0]
        image = image * torch.exp(2j * math.pi * echo_time * own.static_map)
    return smooth_phase(image.sgn(), reliability(own.magnitude * own.mask, own.static_map * echo_time)[1])
