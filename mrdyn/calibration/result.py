"""`calibrate`, and the `Calibration` that it makes of a reference scan (`prior`)."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.multiband.separation import on_separated_scan
from mrdyn.calibration.reference import CalibrationSettings, Reference
from mrdyn.calibration.slices import calibrate_all, fallback_warnings
from mrdyn.checks import InputError, public, require_choice, require_finite
from mrdyn.io.raw.scan import Scan, map_magnitude_of, map_notes, raw_data
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.records import stack_records, unstack_record


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """What `calibrate` found for each slice. Every method takes one. `with_maps` gives a copy with other maps.

    Attributes:
        coil_maps: `(slices, coils, *grid.shape)`, of the virtual coils.
        mixing: `(slices, virtual coils, coils)`; `mixing[i] @ kspace` whitens and compresses slice i.
        mask: the support, `(slices, *grid.shape)`.
        field_map: the static map, `(slices, *grid.shape)` in Hz; None for a single echo with no map given. From
            `with_maps` it may be `(slices, frames, *grid.shape)`.
        r2star: `(slices, *grid.shape)` in 1/s; None for a single echo.
        magnetization: `(slices, *grid.shape)`, complex, at t = 0; None for a single echo.
    """

    coil_maps: Tensor
    mixing: Tensor
    mask: Tensor
    field_map: Tensor | None
    r2star: Tensor | None
    magnetization: Tensor | None
    _reference: Reference = field(repr=False)

    @cached_property
    def image(self) -> Tensor:
        """The reference's first echo at its echo time, corrected by the static map: `(slices, *grid.shape)`."""
        reference = reference_of(self)
        cache = OperatorCache()
        images = []
        for index, own in enumerate(reference.finished):
            trajectories, kspace = reference.echoes_of(index, own)
            maps = own.coils_and_mask | {"field_map": own.field_map}
            images.append(echo_images(reference.grid, trajectories[:1], kspace[:1], maps, cache)[0])
        return torch.stack(images)

    def with_maps(self, **maps: Tensor) -> "Calibration":
        """A copy with some of `field_map`, `r2star`, `coil_maps` and `mask` replaced. They may require gradients.

        `field_map` may have a map for each frame of the series, `(slices, frames, *grid.shape)`. `reconstruct_static`
        and `reconstruct_unrolled` then use those maps as they are.
        """
        for name, values in maps.items():
            require_choice("The map's name", name, ("field_map", "r2star", "coil_maps", "mask"))
            shape = (self.coil_maps if name == "coil_maps" else self.mask).shape
            if name == "field_map" and isinstance(values, Tensor) and values.ndim == len(shape) + 1:
                _require_stack(name, values, (shape[0], values.shape[1], *shape[1:]))
            elif values is not None:
                _require_stack(name, values, shape)
        given = {name: values for name, values in maps.items() if values is not None}
        if "r2star" in given and not self._reference.has_echoes:
            raise InputError("r2star is used only with the other maps of a multi-echo prior; calibrate on one.")
        has_edited_map = self._reference.has_edited_map or "field_map" in given
        reference = dataclasses.replace(self._reference, has_edited_map=has_edited_map)
        return dataclasses.replace(self, **given, _reference=reference)


@public
def calibrate(
    prior: Scan,
    *,
    field_map: Tensor | None = None,
    coil_maps: Tensor | None = None,
    frame: int = -1,
    noise: Tensor | None = None,
    virtual_coils: int | None = CalibrationSettings.virtual_coils,
    mask_threshold: float = CalibrationSettings.mask_threshold,
    mask_margin: int = CalibrationSettings.mask_margin,
    correct_ghosts: bool = CalibrationSettings.correct_ghosts,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Calibration:
    """Coil maps and support of every slice and, from several echoes, its field, R2* and magnetisation.

    The estimates are constants to autograd. Maps that are given stay in the graph.

    Args:
        prior: a scan with the series' coils, such as a GRE of any matrix that covers its slices, or the series itself.
        field_map: `(slices, *grid.shape)` in Hz, to correct with in place of the map of the prior's echoes.
        coil_maps: `(slices, coils, *grid.shape)`, of the scan's own coils, to use in place of an estimate.
        frame: of the prior. The command takes the last of `data.prior`, or without one the series' first.
            If it is a bad frame, such as one of pure noise, the nearest good one is taken.
        noise: `(coils, count)` to whiten by; by default the prior's. The command takes the series', if it has any.
        virtual_coils: how many to keep; all by default.
        mask_threshold: share of the typical magnitude above which a voxel is in the support; 0 keeps all.
        mask_margin: voxels added round the support.
        correct_ghosts: whether EPI has its Nyquist ghost removed, in the prior and in the series.
        device: where to work; by default where the scan is, which for a file is the CPU.
        progress: whether to show a bar.
    """
    if not -prior.frames <= frame < prior.frames:
        raise InputError(f"frame is {frame} and the prior has {prior.frames} frame(s); choose one of those.")
    if field_map is not None:
        _require_stack("field_map", field_map, (prior.slices, *prior.grid.shape))
    if coil_maps is not None:
        _require_stack("coil_maps", coil_maps, (prior.slices, prior.coils, *prior.grid.shape))
    reference = Reference(
        raw_data(prior),
        device_for(prior, device),
        frame=frame % prior.frames,
        settings=CalibrationSettings(virtual_coils, mask_threshold, mask_margin, correct_ghosts),
        field_map=field_map,
        coil_maps=coil_maps,
        noise=noise,
        notes=[] if field_map is None else map_notes(prior),
        map_magnitude=None if field_map is None else map_magnitude_of(prior),
    )
    return calibration_of(reference, progress)


def calibration_of(reference: Reference, progress: bool = False) -> Calibration:
    """Calibrate every slice of `reference`."""
    reference = reference.on_good_frame(quality_of_kspace(reference.scan, reference.device))
    reference = on_separated_scan(reference)
    slices = calibrate_all(reference, progress=progress)
    for message in fallback_warnings(slices):
        warnings.warn(message, stacklevel=4)

    stacked = stack_records(slices)
    # The slices become views of the stacks, so that no map is held twice.
    slices = unstack_record(stacked, len(slices))
    return Calibration(
        coil_maps=stacked.coil_maps,
        mixing=stacked.mixing,
        mask=stacked.mask,
        field_map=stacked.field_map,
        r2star=None if stacked.baseline is None else stacked.baseline.r2star,
        magnetization=None if stacked.baseline is None else stacked.baseline.magnetization,
        _reference=dataclasses.replace(reference, finished=slices),
    )


def reference_of(calibration: Calibration, device: torch.device | str | None = None) -> Reference:
    """A finished reference whose slices have the present maps of `calibration`, for work on `device`."""
    made = calibration._reference
    # Without a given map, one map both corrects the images and is the field at the time of the reference.
    has_one_map = made.has_echoes and made.field_map is None
    is_by_frame = calibration.field_map is not None and calibration.field_map.ndim > calibration.mask.ndim
    slices = []
    for index, own in enumerate(made.finished):
        field_map = own.field_map if calibration.field_map is None or is_by_frame else calibration.field_map[index]
        baseline = own.baseline
        if baseline is not None:
            assert calibration.r2star is not None and calibration.magnetization is not None
            baseline = dataclasses.replace(
                baseline,
                magnetization=calibration.magnetization[index],
                r2star=calibration.r2star[index],
                field_map=field_map if has_one_map and field_map is not None else baseline.field_map,
            )
        slices.append(
            dataclasses.replace(
                own,
                mixing=calibration.mixing[index],
                coil_maps=calibration.coil_maps[index],
                mask=calibration.mask[index],
                field_map=field_map,
                baseline=baseline,
            )
        )
    return dataclasses.replace(
        made,
        device=made.device if device is None else torch.device(device),
        field_map=made.field_map if has_one_map or is_by_frame else calibration.field_map,
        frame_maps=calibration.field_map if is_by_frame else None,
        finished=slices,
    )


def device_for(scan: Scan, device: torch.device | str | None) -> torch.device:
    """`device`, or else that of the scan's k-space, which for a file is the CPU."""
    if device is None and raw_data(scan).path is None:
        return scan.kspace(frames=[0]).device
    return torch.device(device or "cpu")


def _require_stack(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    if not isinstance(values, Tensor) or values.shape != shape:
        found = f"has shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"is a {type(values).__name__}"
        raise InputError(f"{name} {found}; give a tensor of shape {tuple(shape)}, with the slices first.")
    require_finite(name, values)
