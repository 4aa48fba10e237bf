"""Calibrate a group of slices: coil mixing, coil maps, ghosts, the support, and the maps of the echoes."""

from collections.abc import Iterable, Sequence
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.calibration.acquisition import Acquisition
from mrdyn.calibration.baseline import baselines_under_maps, fit_baselines
from mrdyn.calibration.coil_maps import fit_coil_maps
from mrdyn.calibration.coils import coil_mixing
from mrdyn.calibration.quick_look import is_cartesian, quick_look, relative_noise
from mrdyn.calibration.reference import MEMORY_GIB, Reference, SliceCalibration
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.support import above, noise_floor, without_corners
from mrdyn.physics.devices import in_groups
from mrdyn.physics.intensity import typical
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.transforms import each
from mrdyn.records import to_device, unstack_record
from mrdyn.sampling.trajectory import Trajectory, of_frames


def calibrate_slices(
    reference: Reference, indices: Sequence[int], cache: OperatorCache, memory_bytes: float, *, fit_echoes: bool
) -> list[SliceCalibration]:
    """Calibrate the slices `indices` as one batch. The estimates are constants to autograd; given maps are not.

    Args:
        reference: the scan and the settings.
        indices: at most `reference.slices_per_group` slices.
        cache: for the operators.
        memory_bytes: the budget, of which a batch's normal operators get two thirds.
        fit_echoes: whether a multi-echo reference gets its field, R2* and magnetisation fitted.
    """
    if reference.finished:
        return [to_device(reference.finished[index], reference.device) for index in indices]
    assert reference.scan.bands is None, "the slices of a multiband scan must be separated first"
    fit_echoes = fit_echoes and (reference.has_echoes or reference.r2star is not None)
    if fit_echoes or reference.field_map is not None:
        reference.scan.require_timing()
    grid = reference.grid
    mixings = [_mixing(reference, index) for index in indices]
    field_maps = None if reference.field_map is None else reference.field_map[list(indices)].to(reference.device)
    coil_maps = None
    if reference.coil_maps is not None:
        given = reference.coil_maps
        coil_maps = torch.stack([torch.tensordot(mix, given[index].to(mix), 1) for index, mix in zip(indices, mixings)])

    with torch.no_grad():
        # Coil maps that do not need the reference's ghost come first, since they help to find it. A group of EPI
        # slices has only one member.
        if coil_maps is None and (lines := reference.calibration_lines):
            readout, kspace = _first_echo(lines, indices, [0], mixings, lines.ghosts(indices[0], mixings[0]))
            coil_maps = fit_coil_maps(grid, readout, kspace, cache)
        frames = reference.joined_frames
        known_maps = None if coil_maps is None else coil_maps[0]
        ghosts = reference.acquisition.ghosts(indices[0], mixings[0], known_maps, frames=sorted(frames))
        readout, kspace = _first_echo(reference.acquisition, indices, frames, mixings, ghosts)
        if coil_maps is None:
            coil_maps = fit_coil_maps(grid, readout, kspace, cache)

        magnitudes = quick_look(grid, readout, kspace, coil_maps, field_maps, cache).abs()
        masks, intensity_scales = each(partial(_support, reference, readout.k), magnitudes, kspace)

        baselines = fallback_shares = None
        if fit_echoes:
            trajectories, echoes = zip(
                *(reference.echoes(index, reference.frame, mix, ghosts) for index, mix in zip(indices, mixings))
            )
            maps = {"coil_maps": coil_maps, "mask": masks}
            # A lone slice keeps the operator's default, so that its maps do not depend on the run's budget.
            budget = memory_bytes * 2 / 3 if len(indices) > 1 else None
            if reference.r2star is not None and field_maps is not None:
                maps |= {"field_map": field_maps, "r2star": reference.r2star[list(indices)].to(field_maps)}
                baselines = baselines_under_maps(grid, trajectories[0], torch.stack(echoes), maps, cache)
            else:
                baselines, fallback_shares = fit_baselines(
                    grid, trajectories[0], torch.stack(echoes), maps, cache, memory_budget=budget
                )
            field_maps = baselines.field_map if field_maps is None else field_maps

    stacked = SliceCalibration(
        mixing=torch.stack(mixings),
        coil_maps=coil_maps,
        mask=masks,
        magnitude=magnitudes,
        intensity_scale=intensity_scales,
        field_map=field_maps,
        baseline=baselines,
        fallback_share=fallback_shares,
        frame=torch.full_like(intensity_scales, reference.frame, dtype=torch.long),
        ghosts=None if ghosts is None else ghosts[None],
    )
    return unstack_record(stacked, len(indices))


def calibrate_all(reference: Reference, *, progress: bool = False) -> list[SliceCalibration]:
    """Calibrate every slice, set by set, with a fit to any echoes."""
    scan, cache, memory_bytes = reference.scan, OperatorCache(), MEMORY_GIB * 2**30
    order = [index for members in scan.slice_sets for index in members]
    found: dict[int, SliceCalibration] = {}
    with tqdm(desc="Calibrating", total=len(order), unit="slice", disable=not progress) as bar:
        for group in in_groups(order, reference.slices_per_group(memory_bytes)):
            found |= zip(group, calibrate_slices(reference, group, cache, memory_bytes, fit_echoes=True))
            bar.update(len(group))
    return [found[index] for index in sorted(found)]


def fallback_warnings(calibrations: Iterable[SliceCalibration]) -> list[str]:
    """A warning if the fit of the echoes fell back on their differences in much of the slices' support."""
    total = fallen_back = 0.0
    for calibration in calibrations:
        voxels = int(calibration.mask.sum())
        total += voxels
        fallen_back += 0 if calibration.fallback_share is None else voxels * float(calibration.fallback_share)
    return fallback_note(fallen_back / max(1, total))


def _mixing(reference: Reference, index: int) -> Tensor:
    """The matrix that whitens and compresses the coils of one slice."""
    kspace = reference.acquisition.kspace(index, [reference.frame], None)[0].detach()
    noise = reference.scan.noise if reference.noise is None else reference.noise
    return coil_mixing(kspace, noise, reference.settings.virtual_coils)


def _first_echo(
    source: Acquisition, indices: Sequence[int], frames: list[int], mixings: list[Tensor], ghosts: Tensor | None
) -> tuple[Trajectory, Tensor]:
    """The first echo of some frames as one long readout, and its k-space, `(slices, coils, samples)`."""
    trajectory = source.trajectories(frames, ghosts)[0]
    readout = Trajectory.concatenate([of_frames(trajectory, place) for place in range(len(frames))])
    kspace = torch.stack([source.kspace(index, frames, mixing, ghosts) for index, mixing in zip(indices, mixings)])
    return readout, kspace[:, :, 0].transpose(1, 2).flatten(2)


def _support(reference: Reference, k: Tensor, magnitude: Tensor, kspace: Tensor) -> tuple[Tensor, Tensor]:
    """The mask of one slice, and its intensity scale."""
    grid, settings = reference.grid, reference.settings
    intensity_scale = torch.where(magnitude.any(), typical(magnitude), 1)
    floor = noise_floor(magnitude, relative_noise(grid, k, kspace, intensity_scale), k, kspace)
    mask = above(magnitude, floor.clamp_min(settings.mask_threshold), settings.mask_margin)
    if not is_cartesian(grid, k):
        mask = without_corners(mask)
    return mask | (settings.mask_threshold == 0), intensity_scale
