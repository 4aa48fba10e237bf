"""Pair a series with its reference scan (`prior`), whatever their protocols.

The methods take single-band k-space with a reference on the same voxels. So a multiband series is separated, a 3D one
is cut into slices if the method needs those, and a reference of another protocol only lends its maps: the series' own
first good frame then takes its place.
"""

import dataclasses
from typing import NamedTuple

import torch

from mrdyn.calibration.baseline import Baseline
from mrdyn.calibration.coils import coil_mixing
from mrdyn.calibration.first_frame import FirstFrame
from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.multiband.separation import (
    maps_of_any_scan,
    on_separated_scan,
    require_separable,
    separated,
    under_maps,
)
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.calibration.reference import Reference, SliceCalibration
from mrdyn.calibration.static_maps import StaticMaps, own_static_maps
from mrdyn.calibration.volumes.slicing import as_slices
from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.gradient_delay import late_trajectory
from mrdyn.maps.support import above
from mrdyn.physics.intensity import typical
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import readout_duration
from mrdyn.workflow.protocols.transfer import placed_beside, registered, resampled
from mrdyn.workflow.remarks import Remarks

_LONGEST_GRE_READOUT = 0.015  # s


class Needs(NamedTuple):
    """What a method needs of its series.

    Attributes:
        images: whether it makes an image of each frame.
        phase_of_slices: whether it compares each 2D slice's phase with the reference's at the same echo time.
    """

    images: bool = True
    phase_of_slices: bool = False


class Matched(NamedTuple):
    """A single-band `scan`, a `reference` on its voxels, and `remarks` on how the two were made."""

    scan: RawData
    reference: Reference
    remarks: Remarks


def matched(scan: RawData, reference: Reference, given: Reference | None, needs: Needs, memory_bytes: float) -> Matched:
    """Bring `scan` and `reference` into the form that a method with these `needs` takes.

    `given` is the series with any maps that the user gave on its voxels. They overrule those of the reference.
    """
    is_cut = needs.phase_of_slices and scan.geometry.grid.ndim == 3
    if given is not None and (reference.scan is scan or not (is_cut or _is_other_protocol(scan, reference, needs))):
        own_maps = {name: getattr(given, name) for name in ("field_map", "coil_maps", "map_magnitude")}
        reference = dataclasses.replace(reference, **own_maps)
    if reference.scan.acquired is scan:
        return Matched(reference.scan, reference, Remarks())
    if reference.scan is scan and is_cut:
        return _own_slices(reference, memory_bytes)
    if reference.scan is scan:
        reference = on_separated_scan(reference, memory_bytes)
        return Matched(reference.scan, reference, Remarks())
    if scan.coils != reference.scan.coils:
        raise InputError(
            f"The prior {reference.scan.name} has {reference.scan.coils} coils and the series has {scan.coils}; give "
            "one with the same coils, or make a map of it with method=fieldmap and pass that as data.field_map."
        )
    if not (is_cut or _is_other_protocol(scan, reference, needs)):
        return Matched(scan, on_separated_scan(reference, memory_bytes), Remarks())
    if scan.bands is not None:
        require_separable(scan)
    scan = as_slices(scan, reference.device) if is_cut else scan
    return _with_lent_maps(scan, reference, given, needs, memory_bytes)


def _is_other_protocol(scan: RawData, reference: Reference, needs: Needs) -> bool:
    """Whether the series cannot be compared with the reference directly."""
    prior = reference.scan
    if scan.bands is not None or not scan.geometry.matches(prior.geometry):
        return True
    if not needs.images or reference.frame_maps is not None:
        return False
    if needs.phase_of_slices and (prior.bands or prior.acquired or not reference.has_echo_time_of(scan)):
        return True
    # A GRE has another contrast and was acquired minutes apart. A map that the user has edited is taken as it is.
    return _is_gre(prior) and not _is_gre(scan) and not reference.has_edited_map


def _is_gre(scan: RawData) -> bool:
    lines = find_lines(scan.trajectories[0].k)
    return lines is not None and not lines.alternate and readout_duration(scan.trajectories[0]) < _LONGEST_GRE_READOUT


def _own_slices(reference: Reference, memory_bytes: float) -> Matched:
    """A 3D series that is its own reference, as slices."""
    scan = as_slices(reference.scan, reference.device)
    maps = resampled(own_static_maps(reference), scan.geometry, scan.name).maps
    scan = separated(scan, maps, reference.settings.correct_ghosts, memory_bytes)
    return Matched(scan, _on_own_frame(scan, reference, maps, None), Remarks())


def _with_lent_maps(
    scan: RawData, reference: Reference, given: Reference | None, needs: Needs, memory_bytes: float
) -> Matched:
    name, corrects_ghosts = reference.scan.name, reference.settings.correct_ghosts
    if reference.frame_maps is not None:
        raise InputError(
            f"The calibration has a map for each frame, and {name} has another protocol than the series; calibrate on "
            "the series itself to give it those."
        )
    source = placed_beside(maps_of_any_scan(reference), scan.geometry, name)
    maps, remarks = resampled(source, scan.geometry, name)
    lent = "coil maps" if maps.field_map is None or (given and given.field_map is not None) else "coil and field maps"
    remarks.notes.append(f"The prior {name} has another protocol ({source.geometry}), and lends its {lent}.")
    maps = _with_given(maps, given, scan)
    if maps.field_map is not None:
        scan.require_timing()
    if not needs.images:
        return Matched(scan, _finished(scan, reference, maps), remarks)

    scan = separated(scan, maps, corrects_ghosts, memory_bytes)
    good = quality_of_kspace(scan, reference.device, [scan.geometry.slices // 2]).good_frames[0]
    frame = FirstFrame(scan, good, maps, corrects_ghosts)
    rough = None if maps.field_map is None else frame.rough_frequency()
    is_spiral = not is_cartesian(scan.geometry.grid, scan.trajectories[0].k)
    shows_delay = is_spiral and is_cartesian(reference.grid, reference.scan.trajectories[0].k)
    if shows_delay and (delay := frame.gradient_delay(rough or 0.0)):
        scan, of_delay = _with_delay(scan, delay)
        frame, remarks = FirstFrame(scan, good, maps, corrects_ghosts), remarks + of_delay
        rough = None if maps.field_map is None else frame.rough_frequency()
    if given is not None and given.field_map is not None:
        return Matched(scan, _on_own_frame(scan, given, maps, None), remarks)
    if maps.field_map is not None:
        is_estimated = reference.field_map is None and not reference.has_edited_map
        maps, of_registration = registered(source, frame, rough, refines=is_estimated and given is None)
        scan, remarks = under_maps(scan, maps.field_map, maps.magnitude), remarks + of_registration
    return Matched(scan, _on_own_frame(scan, reference, maps, name), remarks)


def _with_given(maps: StaticMaps, given: Reference | None, scan: RawData) -> StaticMaps:
    """`maps`, with the user's in their place. Those have the shape that the series had when it was read."""
    if given is None:
        return maps
    old, new, device = given.scan.geometry, scan.geometry, maps.magnitude.device
    if given.field_map is not None:
        maps = dataclasses.replace(maps, field_map=new.by_slice(old.as_volume(given.field_map)).to(device))
    if given.coil_maps is not None:
        coils = [new.by_slice(old.as_volume(coil)) for coil in given.coil_maps.unbind(1)]
        maps = dataclasses.replace(maps, coil_maps=torch.stack(coils, 1).to(device))
    return maps


def _with_delay(scan: RawData, delay: float) -> tuple[RawData, Remarks]:
    """`scan` with its gradients a further `delay` late, in s."""
    delays = [delay] * scan.geometry.grid.ndim
    warning = (
        f"Against the Cartesian prior, the gradients are {1e6 * delay:+.1f} µs later than the trajectory says, which "
        f"turns and blurs the images. That is corrected for all axes alike; add {delay:.2g} to data.gradient_delay, "
        "or measure each axis."
    )
    late = dataclasses.replace(scan, trajectories=[late_trajectory(part, delays) for part in scan.trajectories])
    return late, Remarks(warnings=[warning], sidecar={"EstimatedGradientDelay": round(delay, 8)})


def _on_own_frame(scan: RawData, original: Reference, maps: StaticMaps, lender: str | None) -> Reference:
    """The series as its own reference under `maps`. `lender` names the scan that they were registered from, if any."""
    magnitude = maps.magnitude if lender else original.map_magnitude
    if magnitude is not None and not lender:
        magnitude = scan.geometry.by_slice(original.scan.geometry.as_volume(magnitude))
    return Reference(
        scan,
        original.device,
        settings=original.settings,
        field_map=maps.field_map,
        coil_maps=maps.coil_maps,
        noise=original.scan.noise if original.noise is None else original.noise,
        notes=original.notes,
        map_magnitude=magnitude,
        r2star=maps.r2star if lender else None,
        lender=lender,
    )


def _finished(scan: RawData, reference: Reference, maps: StaticMaps) -> Reference:
    """A calibration of `maps` alone, for a 3D series whose frames are too sparse to be imaged."""
    settings, noise = reference.settings, reference.scan.noise if reference.noise is None else reference.noise
    slices = []
    for index, magnitude in enumerate(maps.magnitude):
        coil_maps, field_map = maps.coil_maps[index], maps.field_or_zeros[index]
        mixing = coil_mixing((coil_maps * magnitude).flatten(1), noise, settings.virtual_coils)
        r2star = torch.zeros_like(magnitude) if maps.r2star is None else maps.r2star[index]
        at_zero = (magnitude * torch.exp(r2star * reference.scan.echo_times[0])).to(coil_maps)
        slices.append(
            SliceCalibration(
                mixing=mixing,
                coil_maps=torch.tensordot(mixing, coil_maps, 1),
                mask=above(magnitude, settings.mask_threshold, settings.mask_margin),
                magnitude=magnitude,
                intensity_scale=typical(magnitude),
                field_map=field_map,
                baseline=Baseline(at_zero, r2star, field_map, magnitude[None].to(coil_maps)),
                fallback_share=None,
                frame=torch.tensor(reference.frame, device=magnitude.device),
                ghosts=None,
            )
        )
    return dataclasses.replace(
        reference,
        scan=dataclasses.replace(reference.scan, geometry=scan.geometry),
        field_map=maps.field_map,
        coil_maps=None,
        finished=slices,
        lender=reference.scan.name,
    )
