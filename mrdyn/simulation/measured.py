"""A head, its coils and its breathing pattern from measured files."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mrdyn.checks import InputError, require_finite
from mrdyn.io.array_files import ARRAY_SUFFIXES, list_arrays, open_array
from mrdyn.io.images.echoes import open_echo_images
from mrdyn.io.images.field_maps import companions, read_field_map
from mrdyn.io.images.nifti import Image, read_nifti, resample
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.simulation import fields
from mrdyn.simulation.anatomy import Volume
from mrdyn.simulation.head import Tissue, dephasing, in_head_frame, task_region
from mrdyn.simulation.settings import HeadFiles

_STEP = 1.5  # mm between the points of the lattice that the files are resampled on
_R2STAR = 19.0  # 1/s everywhere, before through-slice dephasing
_BACKGROUND = 0.1  # share of the brain's median magnitude; weaker signal outside it is the measurement's noise
_HARMONIC_UNIT = 2.5  # mm: the unit of length of the solid harmonics in a breathing file
_AS_MEASURED = 0.003  # a field-map smoothness so weak that it only bridges voxels with no signal


class MeasuredHead:
    """Anatomy and field from files, with the brain's centre at the isocentre. The field moves rigidly with the head.

    Args:
        files: the magnitude and field-map files, and the factor that scales the field.
        fov: the field of view in m, which a single slice in an array file is taken to span.
        seed: picks the phase at t = 0.
    """

    def __init__(self, files: HeadFiles, fov: float, seed: int) -> None:
        if files.magnitude is None or files.field_map is None:
            raise InputError("A measured head needs both head.magnitude and head.field_map; give the two, or neither.")
        anatomy = _image(Path(files.magnitude), "image", fov)
        magnitude = np.nan_to_num(np.abs(anatomy.values[..., 0]))
        steps = np.linalg.norm(anatomy.affine[:3, :3], axis=0)
        brain = _brain(magnitude, steps)
        if not brain.any():
            raise InputError(f"No brain is found in {files.magnitude}; give a magnitude image of a head.")
        density = magnitude / np.median(magnitude[brain])
        density *= np.maximum(brain, (2 * density / _BACKGROUND - 1).clip(0, 1))
        field = _field(Path(files.field_map), anatomy, fov) * files.field_scale

        affine = anatomy.affine.copy()
        affine[:3, 3] = -affine[:3, :3] @ ndimage.center_of_mass(brain)
        self._maps = _on_lattice(np.stack([density, field, brain]), affine)
        self._transmit_phase = 0.3 * torch.randn(9, generator=torch.Generator().manual_seed(seed))

    def slice_at(self, points: Tensor, thickness: float, pose: Tensor) -> Tissue:
        """Return the maps of one slice. The arguments are those of `Head.slice_at`."""
        in_head = in_head_frame(points, thickness, pose)[1]
        density, field, brain = self._maps.at(in_head)
        density = density.mean(0)
        brain = brain[1].clamp(0, 1)
        phase = fields.shim_basis(in_head[1]) @ self._transmit_phase
        magnetization = torch.polar(density * (density > _BACKGROUND / 10), phase)
        active = task_region(in_head[1], (-35.0, -4.0)) * brain
        return Tissue(magnetization, _R2STAR + dephasing(field), field[1], brain, active)


class MeasuredCoils:
    """One slice's measured coil maps, `(coils, nx, ny)`, stretched over `fov` (m) and the same at any height."""

    def __init__(self, path: Path, fov: float) -> None:
        maps = torch.from_numpy(_array(path, "coil_maps").astype(np.complex64))
        if maps.ndim != 3:
            raise InputError(f"The coil maps in {path} have shape {tuple(maps.shape)}; give (coils, nx, ny).")
        self.count = len(maps)
        step = 1e3 * fov / max(maps.shape[1:])  # mm
        origin = (*(-step * (size // 2) for size in maps.shape[1:]), 0.0)
        parts = torch.cat([maps.real, maps.imag]) / maps.norm(dim=0).max()
        self._maps = Volume(parts[..., None].expand(-1, -1, -1, 2), origin, (step, step, 1.0))

    def maps(self, points: Tensor) -> Tensor:
        """Return the sensitivities at `points`, `(..., 3)` in mm, as `(coils, ...)`."""
        return torch.complex(*self._maps.at(points).chunk(2))

    def noise_mixing(self) -> Tensor:
        """Return the identity, since these coils' noise is taken to be white."""
        return torch.eye(self.count, dtype=torch.complex64)


class MeasuredBreathing:
    """The spatial pattern of a measured breathing field.

    The file holds `(runs, frames, 16)` coefficients of solid harmonics. `seed` picks a run, and the pattern is the
    first principal component of that run's changes.
    """

    def __init__(self, path: Path, seed: int) -> None:
        runs = torch.from_numpy(_array(path, "harmonics")).double()
        if runs.ndim not in (2, 3) or runs.shape[-1] != 16:
            raise InputError(f"{path} has shape {tuple(runs.shape)}; give (runs, frames, 16) coefficients.")
        runs = runs.reshape(-1, *runs.shape[-2:])
        run = runs[seed % len(runs)]
        axis = torch.linspace(-60, 60, 13)
        ball = torch.cartesian_prod(axis, axis, axis)
        on_ball = self._basis(ball[ball.norm(dim=1) <= 60]) @ (run - run.mean(0)).T
        _, strengths, courses = torch.linalg.svd(on_ball, full_matrices=False)
        if not strengths[0] > 0:
            raise InputError(f"The field in {path} does not change; give a run with breathing.")
        self._weights = courses[0] @ (run - run.mean(0)) * len(on_ball) ** 0.5 / strengths[0]

    def __call__(self, points: Tensor) -> Tensor:
        """Return the pattern at `points` in mm. Its root mean square within 60 mm of the isocentre is 1."""
        return (self._basis(points) @ self._weights).float()

    @staticmethod
    def _basis(points: Tensor) -> Tensor:
        """Return the solid harmonics up to third order at `points` in mm, `(..., 16)`, in the file's order."""
        x, y, z = (points.double() / _HARMONIC_UNIT).unbind(-1)
        cone = 4 * z * z - x * x - y * y
        saddle = x * x - y * y
        second = [x * y, y * z, x * z, saddle, 2 * z * z - x * x - y * y]
        third = [x * y * z, z * saddle, y * (3 * x * x - y * y), y * cone, x * cone]
        last = [z * (2 * z * z - 3 * x * x - 3 * y * y), x * (x * x - 3 * y * y)]
        return torch.stack([torch.ones_like(x), x, y, z, *second, *third, *last], -1)


def _array(path: Path, key: str) -> np.ndarray:
    """Read the array named `key`, or else the file's only candidate, and check that it is finite."""
    values = open_array(path, key if key in list_arrays(path) else None, f"the name {key}").whole()
    require_finite(str(path), torch.from_numpy(np.array(values)))
    return np.array(values)


def _image(path: Path, key: str, fov: float) -> Image:
    """Read a NIfTI volume, or the one slice under `key` in an array file, which is taken to span `fov` (m)."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return read_nifti(path)
    values = _array(path, key)
    if values.ndim != 2:
        raise InputError(f"{key} in {path} has shape {values.shape}; give one slice, or a volume as NIfTI.")
    return Image(values[..., None, None], np.diag([1e3 * fov / max(values.shape)] * 3 + [1]), False, None, {})


def _field(path: Path, anatomy: Image, fov: float) -> np.ndarray:
    """Return the field map in Hz on the anatomy's voxels, as rough as it was measured."""
    phases, magnitudes = companions(path)
    if phases:
        echoes = open_echo_images(phases, magnitudes, [], None)
        field = estimate_field_map(echoes.read(range(1))[0], echoes.echo_times, smoothness=_AS_MEASURED)
        return resample(field.numpy(), echoes.header.affine, anatomy.geometry(3), order=1)[0]
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return read_field_map(path, anatomy.geometry(3), None, []).values.numpy()
    values = _image(path, "field_map", fov).values[..., 0].real
    if values.shape != anatomy.values.shape[:3]:
        raise InputError(f"The map in {path} has another shape than head.magnitude; give both on the same voxels.")
    return values


def _brain(magnitude: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return a brain mask: the largest thick, bright part of the head, which the dark skull separates from the scalp.

    `steps` are the voxel sizes in mm.
    """
    nearby = ndimage.gaussian_filter(magnitude, 20 / steps, mode="nearest")
    bright = (magnitude > 0.63 * nearby) & (magnitude > 0.1 * np.percentile(magnitude, 98))
    parts, _ = ndimage.label(ndimage.distance_transform_edt(bright, steps) > 12)
    if not parts.any():
        return parts > 0
    core = parts == np.bincount(parts[parts > 0]).argmax()
    brain = bright & (ndimage.distance_transform_edt(~core, steps) <= 13.5)
    return np.stack([ndimage.binary_fill_holes(part) for part in np.moveaxis(brain, 2, 0)], 2)


def _on_lattice(maps: np.ndarray, affine: np.ndarray) -> Volume:
    """Resample `maps`, `(channels, nx, ny, nz)`, by cubic splines onto a fine lattice along the scanner's axes.

    The last channel must be the brain mask.
    """
    corners = affine[:3] @ np.array(np.meshgrid(*[(-1, size) for size in maps.shape[1:]], [1])).reshape(4, -1)
    origin = corners.min(1)
    shape = np.ceil(np.ptp(corners, axis=1) / _STEP).astype(int) + 1
    lattice = np.diag([_STEP] * 3 + [1])
    lattice[:3, 3] = origin
    mapping = np.linalg.solve(affine, lattice)
    fine = [ndimage.affine_transform(part, mapping, output_shape=tuple(shape), mode="nearest") for part in maps]
    if maps.shape[3] > 1:
        # What is continued beyond the measured slab gives signal, but does not count as brain.
        fine[-1] *= ndimage.affine_transform(
            np.ones(maps.shape[1:]), mapping, 0, tuple(shape), order=1, mode="grid-constant"
        )
    return Volume(torch.from_numpy(np.stack(fine)).float(), tuple(origin.tolist()), (_STEP,) * 3)
