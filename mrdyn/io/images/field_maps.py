"""Read a field map and bring it onto a scan's voxels."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.io.array_files import ARRAY_SUFFIXES, open_array
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading
from mrdyn.io.images.echoes import open_echo_images
from mrdyn.io.images.nifti import Image, read_nifti, resample
from mrdyn.io.images.phase_encoding import encoding_of_distorted_map
from mrdyn.io.remarks import Doubt
from mrdyn.maps.distortion import UNDISTORTED
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.maps.support import extend_map
from mrdyn.maps.vendor_maps import noise_voxels, turn_of, unwrapped
from mrdyn.physics.intensity import typical
from mrdyn.sampling.gradients import GYROMAGNETIC_RATIO

_SPIKE = 40.0  # Hz from the local median, beyond which a voxel of a masked map is replaced
_MOST_UNSTATED_HERTZ = 1500.0  # a map that states no unit and exceeds this is more likely in rad/s, and is refused
_LEAST_NOISE = 170.0  # Hz; the phase of noise spans more at any usual spacing of the echoes
_LEAST_NOISE_SHARE = 0.05  # of the voxels; fewer rough ones are the steep field at a sinus
_LEAST_SIGNAL = 0.2  # of the typical magnitude
_LEAST_COVERAGE = 0.2  # share of the scan's voxels that a map must cover
_TO_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": GYROMAGNETIC_RATIO}
# For the BIDS suffix of a phase file, the suffixes of all phase files in its set.
_PHASE_SUFFIXES = {
    "_phasediff.": ["_phasediff."],
    "_phase1.": ["_phase1.", "_phase2."],
    "_phase2.": ["_phase1.", "_phase2."],
}


class GivenMap(NamedTuple):
    """A field map from a file.

    Attributes:
        values: `(nx, ny, nz)` in Hz.
        remarks: how it was read.
        magnitude: the image that came with it, on the same voxels; None if there is none.
        centre_frequency: of the scanner in Hz, if the sidecar states it.
        is_covered: whether the file reaches each voxel.
        space: "distorted" or "undistorted"; None for a plain map that does not say.
    """

    values: Tensor
    remarks: list[str]
    magnitude: Tensor | None
    centre_frequency: float | None
    is_covered: Tensor
    space: str | None


def magnitude_beside(path: Path) -> list[Path]:
    """Return the magnitude file that BIDS puts beside a map in Hz, if it is there."""
    beside = path.with_name(path.name.replace("_fieldmap.", "_magnitude."))
    return [beside] if beside != path and beside.is_file() else []


def companions(path: Path) -> tuple[list[Path], list[Path]]:
    """Return the phase and magnitude files of a BIDS phase-difference or two-phase set; none for a plain map."""
    for suffix, parts in _PHASE_SUFFIXES.items():
        if suffix in path.name:
            magnitudes = [path.with_name(path.name.replace(suffix, f"_magnitude{echo}.")) for echo in (1, 2)]
            phases = [path.with_name(path.name.replace(suffix, part)) for part in parts]
            return phases, [magnitude for magnitude in magnitudes if magnitude.is_file()]
    return [], []


def read_field_map(
    path: Path, target: Geometry | None, unit: str | None, flips: Sequence[int], sign: int | None = None
) -> GivenMap:
    """Return a field map in Hz on the target's voxels.

    A map that is masked in the file, or noise outside the head, is continued smoothly, so that it has no step there.

    Args:
        path: NIfTI (a map, or a BIDS `_phasediff` or `_phase1` file) or an array file.
        target: the scan's geometry; without one the map keeps its own voxels.
        unit: "Hz", "rad/s" or "T"; by default the sidecar's, else Hz.
        flips: axes of the file's array to reverse.
        sign: -1 reverses a map, or says that phase images rise with the field; by default their sidecar tells.
    """
    image, magnitude, notes = _in_hertz(path, unit, sign)
    with reading(path, "a field map"):
        if image.values.shape[3] > 1:
            raise InputError(f"It holds {image.values.shape[3]} volumes; give one static map.")
        if not set(flips) <= {0, 1, 2}:
            raise InputError(f"data.field_map_flip is {list(flips)}; list axes from 0, 1 and 2.")
        values = torch.from_numpy(image.values[..., 0]).flip(list(flips))
        magnitude = None if magnitude is None else magnitude.flip(list(flips))
        known = torch.isfinite(values)
        # Many exact zeros mean that the map was masked.
        if 0.01 < (values == 0).float().mean() < 1:
            known &= values != 0
        if not known.all():
            notes.append(f"{path.name} is masked; it is extended smoothly, and over lone spikes.")
        if known.any() and not companions(path)[0]:
            values, known, of_scanner = _mended(values, known, image, magnitude)
            notes += of_scanner
        if not known.all():
            known &= ~_spikes(values, known)
            values = extend_map(values.squeeze(2), known.squeeze(2)).reshape(values.shape)
        space = UNDISTORTED if companions(path)[0] else image.sidecar.get("mapspace")
        if encoding := encoding_of_distorted_map(image):
            values, space = encoding.undistorted(values), UNDISTORTED
            magnitude = None if magnitude is None else encoding.unwarped(magnitude, values).clamp_min(0)
            notes.append(
                f"{path.name} lies in the distorted space of its EPI, and is brought into the undistorted one."
            )
        return placed_map(values, magnitude, image, target, notes, space=space)


def placed_map(
    values: Tensor,
    magnitude: Tensor | None,
    header: Image,
    target: Geometry | None,
    remarks: Sequence[str],
    *,
    space: str | None,
) -> GivenMap:
    """A map in Hz and its magnitude, which lie on the voxels of `header`, on those of `target` if there is one."""
    remarks = [*remarks, f"The field map runs from {values.min():.0f} to {values.max():.0f} Hz."]
    is_covered = torch.ones_like(values, dtype=torch.bool)
    if target is not None:
        values, is_covered, of_placement = _onto(values, header, target)
        magnitude = None if magnitude is None else _onto(magnitude, header, target)[0]
        remarks += of_placement
    return GivenMap(values, remarks, magnitude, header.centre_frequency, is_covered, space)


def _mended(values: Tensor, known: Tensor, image: Image, magnitude: Tensor | None) -> tuple[Tensor, Tensor, list[str]]:
    """Unwrap a scanner's map, and take its noise out of what is `known`. Return both with remarks."""
    first, second = image.stated("EchoTime1"), image.stated("EchoTime2")
    turn = turn_of(values[known], abs(second - first) if first and second else None)
    notes = []
    # A map that was unwrapped keeps its noise, whose range most voxels then show.
    low, high = np.percentile(values[known], [5, 95])
    width = turn or float(high - low)
    if turn or width > _LEAST_NOISE:
        is_noise = noise_voxels(_nearest_known(values, known), width) & known
        if is_noise.float().mean() > _LEAST_NOISE_SHARE and (known & ~is_noise).any():
            # A magnitude draws the head's outline better: its rim is rough too, and its ghosts are smooth.
            in_head = None if magnitude is None else known & (magnitude > _LEAST_SIGNAL * typical(magnitude))
            known = in_head if in_head is not None and in_head.any() else known & ~is_noise
            notes.append(f"{is_noise.float().mean():.0%} of the field map is noise; the rest is extended smoothly.")
    whole = values if turn is None else unwrapped(values, known, turn)
    if count := int((whole != values)[known].sum()):
        notes.append(f"The field map wraps every {turn:.0f} Hz; {count} voxels are unwrapped.")
    return whole, known, notes


def _spikes(values: Tensor, known: Tensor) -> Tensor:
    """Return a mask of lone voxels that lie far from their neighbours' median.

    A mask's ragged edge lets such voxels through, and continuing the map from them would make hot spots.
    """
    filled = _nearest_known(values, known).numpy()
    return torch.from_numpy(np.abs(filled - ndimage.median_filter(filled, size=(3, 3, 1))) > _SPIKE)


def _nearest_known(values: Tensor, known: Tensor) -> Tensor:
    """Give every voxel the value of the nearest `known` one."""
    nearest = tuple(ndimage.distance_transform_edt(~known.numpy(), return_distances=False, return_indices=True))
    return torch.from_numpy(values.numpy()[nearest])


def _in_hertz(path: Path, unit: str | None, sign: int | None) -> tuple[Image, Tensor | None, list[str]]:
    """Read a map and convert it to Hz, or estimate it from BIDS phase images. Return it, any magnitude, and remarks."""
    phases, magnitudes = companions(path)
    if phases:
        echoes = open_echo_images(phases, magnitudes, [], sign)
        (images,) = echoes.read(range(1))
        field = estimate_field_map(images, echoes.echo_times)
        magnitude = images[0].abs() if echoes.has_magnitude else None
        return echoes.header._replace(values=field[..., None].numpy()), magnitude, echoes.remarks
    if path.suffix.lower() in ARRAY_SUFFIXES:
        array = open_array(path, None, "a file that holds the map alone")
        with reading(path, "a field map"):
            values = np.squeeze(array.whole()).real.astype(np.float32)
            image = Image(values.reshape(*[*values.shape, 1, 1][:3], -1), np.zeros((4, 4)), False, None, {})
    else:
        image = read_nifti(path)
    stated = unit or image.sidecar.get("units")
    notes: list[str] = []
    if image.sidecar.get("softwareversions") == "mrdyn 0.1.0":
        notes.append(
            Doubt(
                f"{path.name} is from mrdyn 0.1.0, whose maps of Siemens and Philips data are reversed; "
                "if it is one, make it again."
            )
        )
    if stated is None:
        reach = np.percentile(np.abs(np.nan_to_num(image.values, posinf=0, neginf=0)), 99.9)
        if reach > _MOST_UNSTATED_HERTZ:
            raise InputError(
                f"{path} states no unit and reaches {reach:.0f}, which is more like rad/s than Hz; "
                "set data.field_map_unit to Hz, rad/s or T."
            )
        notes.append(f"{path.name} states no unit and is read as Hz; set data.field_map_unit otherwise.")
    name = str(stated or "hz").strip().lower()
    if name == "arbitrary" and unit is None:
        raise InputError(f"{path} has arbitrary units, as a magnitude image does; give the field map itself.")
    require_choice("The field map's unit (data.field_map_unit)", name, _TO_HERTZ)
    return image._replace(values=image.values * _TO_HERTZ[name] * (sign or 1)), _magnitude_of(path, image), notes


def _magnitude_of(path: Path, field_map: Image) -> Tensor | None:
    """The magnitude beside a map, if it is on the same voxels."""
    for image in map(read_nifti, magnitude_beside(path)):
        if image.values.shape[:3] == field_map.values.shape[:3]:
            return torch.from_numpy(image.values[..., 0]).nan_to_num(0, 0, 0).abs()
    return None


def _onto(values: Tensor, image: Image, target: Geometry) -> tuple[Tensor, Tensor, list[str]]:
    """Bring `values`, placed by the header of `image`, onto the target's voxels; with those it covers, and remarks."""
    affine = image.affine
    same_shape = tuple(values.shape) == target.shape
    is_placeholder = np.allclose(affine, np.eye(4))
    if not (image.oriented and target.oriented) or (is_placeholder and same_shape):
        if same_shape:
            note = "The field map is matched to the scan voxel by voxel, for want of a common orientation."
            return values, torch.ones_like(values, dtype=torch.bool), [note]
        steps = np.linalg.norm(affine[:3, :3], axis=0)  # mm
        ndim = target.grid.ndim
        same_fov = np.allclose((steps * values.shape)[:ndim] / 1e3, target.grid.fov, rtol=0.02)
        if not same_fov or (ndim == 2 and values.shape[2] != target.slices):
            raise InputError(
                f"The map has shape {tuple(values.shape)} and the scan {target.shape}, with no common "
                "orientation to resample by; give a map of the scan's shape or field of view."
            )
        affine = Geometry.unoriented(image.geometry(ndim).grid, target.slices, 1e-3).affine
        target = Geometry.unoriented(target.grid, target.slices, 1e-3)
    sampled, covered = resample(values.numpy(), affine, target, order=1)
    if covered.mean() < _LEAST_COVERAGE:
        raise InputError(f"The map covers {covered.mean():.0%} of the scan ({target}); give one of the same session.")
    note = f"The field map covers {covered.mean():.0%} of the scan; its edge values are used beyond."
    return torch.from_numpy(sampled), torch.from_numpy(covered), [] if covered.all() else [note]
