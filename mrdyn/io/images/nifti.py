"""Read, resample and write NIfTI."""

import math
import tempfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from scipy import ndimage

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_modest, require_within
from mrdyn.io.text import parse_number, read_sidecar
from mrdyn.sampling.grid import Grid
from mrdyn.storage import atomic

_TO_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_TO_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MOST_COMPRESSION = 1100  # deflate packs at most about a thousand bytes into one
_SAMPLED_VOLUMES = 5
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_DATA_OFFSET = 352  # bytes before the voxels: the NIfTI-1 header and four that say it has no extension


class Image(NamedTuple):
    """An image with what its header and sidecars say.

    Attributes:
        values: `(nx, ny, nz, volumes)`.
        affine: the matrix from voxel indices to RAS coordinates in mm.
        oriented: false if the file gives no directions for its axes.
        repetition_time: in s, or None if it is not stated.
        sidecar: the entries of the JSON sidecars, with keys in lower case.
    """

    values: np.ndarray
    affine: np.ndarray
    oriented: bool
    repetition_time: float | None
    sidecar: dict[str, Any]

    @property
    def centre_frequency(self) -> float | None:
        """The scanner's frequency in Hz, if the sidecar states it."""
        megahertz = self.stated("ImagingFrequency")
        return None if megahertz is None else 1e6 * megahertz

    def stated(self, key: str) -> float | None:
        """The number under an optional `key` of the sidecar; None if there is none, or a placeholder such as n/a."""
        with suppress(InputError):
            return parse_number(self.sidecar.get(key.lower()), key)
        return None

    def geometry(self, ndim: int) -> Geometry:
        """Return the image's geometry as a stack of slices (`ndim` 2) or as one volume (`ndim` 3)."""
        shape = self.values.shape[:3]
        steps = np.linalg.norm(self.affine[:3, :3], axis=0) / 1e3  # m
        grid = Grid(shape[:ndim], (steps * shape)[:ndim].tolist())
        return Geometry(grid, shape[2] if ndim == 2 else 1, self.affine, self.oriented)


@dataclass(frozen=True)
class ImageFile:
    """An image of any length, whose volumes are read when they are needed.

    Attributes:
        sample: a few volumes from the first to the last, by which its kind and unit are judged.
        length: the number of volumes.
        read: gives a range of them, `(nx, ny, nz, volumes)`.
    """

    sample: Image
    length: int
    read: Callable[[range], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        """`(nx, ny, nz, volumes)`."""
        return (*self.sample.values.shape[:3], self.length)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], **sidecar: Any) -> "ImageFile":
        """The same file with `function` applied to each voxel, and with further entries in its `sidecar`."""
        sample = self.sample._replace(values=function(self.sample.values), sidecar=self.sample.sidecar | sidecar)
        return ImageFile(sample, self.length, lambda volumes: function(self.read(volumes)))

    def volume(self, index: int) -> "ImageFile":
        """One of its volumes, as if that were a file."""
        values = self.read(range(index, index + 1))
        return ImageFile(self.sample._replace(values=values), 1, lambda volumes: values)


def read_nifti(path: Path, *, may_be_complex: bool = False) -> Image:
    """Read a whole image, with its scale factors applied."""
    header, length, read = _opened(path, may_be_complex)
    return header._replace(values=read(range(length)))


def open_nifti(path: Path, *, may_be_complex: bool = False) -> ImageFile:
    """Open an image without holding it in memory. Its last volume is read, so a file that is cut short is refused."""
    header, length, read = _opened(path, may_be_complex)
    chosen = np.linspace(0, length - 1, min(length, _SAMPLED_VOLUMES)).round().astype(int).tolist()
    sample = np.concatenate([read(range(index, index + 1)) for index in chosen], 3)
    return ImageFile(header._replace(values=sample), length, read)


def _opened(path: Path, may_be_complex: bool) -> tuple[Image, int, Callable[[range], np.ndarray]]:
    """The header as an image without volumes, their number, and the function that reads some of them."""
    with reading(path, "NIfTI"):
        image: Any = nibabel.load(path, mmap=False)
        require_modest(image.shape[:3])
        claimed_bytes = math.prod(image.shape) * image.get_data_dtype().itemsize
        compression = _MOST_COMPRESSION if path.suffix.lower() == ".gz" else 1
        if claimed_bytes > path.stat().st_size * compression or not claimed_bytes:
            raise InputError(f"Its header claims the shape {image.shape}, which the file cannot hold; copy it again.")
        is_complex = image.get_data_dtype().kind == "c"
        if is_complex and not may_be_complex:
            raise InputError("It holds complex values; give a real image here, or this one as data.phase.")
        shape, length = [*image.shape, 1, 1][:3], math.prod(image.shape[3:])
        # With indexed_gzip installed, nibabel finds a volume of a compressed file without starting over.
        stored = image.dataobj.reshape((*shape, length))
        length_unit, time_unit = image.header.get_xyzt_units()
        affine = image.affine.copy()
        affine[:3] *= _TO_MILLIMETRES.get(length_unit, 1.0)
        if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
            raise InputError("Its affine is singular; mend the header's sform.")
        sidecar = read_sidecar(path)
        header_interval = float([*image.header.get_zooms(), 0, 0, 0][3]) * _TO_SECONDS.get(time_unit, 0.0)
        repetition_time = parse_number(sidecar.get("repetitiontime", header_interval), "The sidecar's RepetitionTime")
        is_coded = bool(image.header["sform_code"] or image.header["qform_code"])
        oriented = is_coded and sidecar.get("orientationknown") is not False

    def read(volumes: range) -> np.ndarray:
        with reading(path, "NIfTI"):
            require_within("array elements held in memory", math.prod(shape) * len(volumes))
            return np.array(stored[..., volumes.start : volumes.stop], np.complex64 if is_complex else np.float32)

    return Image(np.empty((*shape, 0), np.float32), affine, oriented, repetition_time or None, sidecar), length, read


def resample(values: np.ndarray, affine: np.ndarray, target: Geometry, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate a volume onto the target's voxels with splines of the given `order`.

    Return the result, in which edge values continue beyond the volume, and a mask of the voxels that it really covers.
    """
    voxels = np.indices(target.shape).reshape(3, -1)
    mapping = np.linalg.solve(affine, target.affine)
    source = (mapping[:3, :3] @ voxels + mapping[:3, 3:]).round(4)
    covered = ((source >= -0.51) & (source <= np.array(values.shape)[:, None] - 0.49)).all(0)
    sampled = ndimage.map_coordinates(values, source, order=order, mode="nearest")
    return sampled.reshape(target.shape), covered.reshape(target.shape)


def write_nifti(
    path: Path,
    geometry: Geometry,
    frames: int | None,
    repetition_time: float | None,
    pieces: Iterable[tuple[int, int, np.ndarray]],
) -> None:
    """Write float32 data of any size in constant memory. Voxels that `pieces` does not fill are NaN.

    Args:
        path: a .nii.gz file.
        geometry: the position and shape of the image.
        frames: length of the fourth axis, or None for a single volume.
        repetition_time: in s.
        pieces: yields the index of a slice, the index of a first frame, and values `(frames, *grid.shape)`.
    """
    header = nibabel.Nifti1Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(geometry.shape + (() if frames is None else (frames,)))
    code = "scanner" if geometry.oriented else "aligned"
    header.set_sform(geometry.affine, code)
    header.set_qform(geometry.affine, code)
    header.set_xyzt_units("mm", "sec" if repetition_time else "unknown")
    header["pixdim"][4] = repetition_time or 1
    header["vox_offset"] = _DATA_OFFSET
    blank = np.full(geometry.grid.size, np.nan, np.float32).tobytes()
    with atomic(path) as partial, tempfile.TemporaryFile(dir=path.parent) as raw:
        raw.write(header.binaryblock + bytes(4))
        raw.writelines(blank for _ in range(geometry.slices * (frames or 1)))
        for slice_index, first, values in pieces:
            for frame, image in enumerate(values, first):
                raw.seek(_DATA_OFFSET + (frame * geometry.slices + slice_index) * len(blank))
                raw.write(image.astype(np.float32).tobytes(order="F"))
        raw.seek(0)
        # Measured values never repeat, so a search for anything but runs would take three times as long for nothing.
        packer = zlib.compressobj(1, wbits=_GZIP_FORMAT, strategy=zlib.Z_RLE)
        with partial.open("wb") as file:
            while chunk := raw.read(2**20):
                file.write(packer.compress(chunk))
            file.write(packer.flush())
