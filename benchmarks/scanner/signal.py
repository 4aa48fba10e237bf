"""A head in a coil array, and its signal by the direct sum over a grid twice as fine as the images'. Units are SI."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from scipy import ndimage

R2STAR = 20.0
_COILS_PER_RING = 8

# From points, `(..., 3)` around the brain's centre, to the magnitude, the field in Hz, and whether they are brain.
Head = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def phantom(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A textured ellipsoid with a frontal hot spot in its field."""
    x, y, z = np.moveaxis(points, -1, 0)
    radius = np.sqrt((x / 0.07) ** 2 + (y / 0.088) ** 2 + (z / 0.075) ** 2)
    texture = 1 + 0.25 * np.sin(130 * x + 60 * z + 1) * np.cos(110 * y - 90 * z) + 0.15 * np.sin(70 * x - 150 * y)
    field = 60 * np.exp(-(x**2 + (y - 0.06) ** 2 + (z + 0.02) ** 2) / 0.03**2) + 150 * x - 5
    return texture * np.clip((1 - radius) / 0.06, 0, 1), field, radius < 0.9


def measured_head(data: Path) -> Head:
    """The public data's `sub-01`, with its scalp dimmed as by fat saturation."""
    image, steps = (
        nibabel.Nifti1Image.from_filename(data / f"heads/sub-01_{name}.nii.gz") for name in ("magnitude1", "phasediff")
    )
    magnitude = image.get_fdata()
    is_tissue = magnitude > 0.12 * np.percentile(magnitude[magnitude > 0], 98)
    # The coils' shading is taken out, so that one threshold finds the deep brain as well as the cortex.
    local_sum, local_count = (ndimage.gaussian_filter(part * is_tissue, 5) for part in (magnitude, 1.0))
    magnitude = magnitude * is_tissue * local_count / (local_sum + 1e-9)
    labels = ndimage.label(ndimage.binary_erosion(magnitude > 0.68, iterations=3))[0]
    largest = labels == np.bincount(labels[labels > 0]).argmax()
    # Growing and then shrinking it closes the ventricles and the fissures.
    grown = ndimage.binary_fill_holes(ndimage.distance_transform_edt(~largest) <= 10)
    brain = (ndimage.distance_transform_edt(grown) > 7.5) & is_tissue
    phasors = ndimage.gaussian_filter(magnitude**2 * np.exp(1j * np.pi * steps.get_fdata() / 4096), 0.7)
    field = np.angle(phasors) / (2 * np.pi * 2.46e-3)
    weights = magnitude**2 * (brain + 1e-3)
    sums, totals = (
        ndimage.gaussian_filter(part, 0.5) + 0.02 * ndimage.gaussian_filter(part, 3)
        for part in (weights * field, weights)
    )
    shading = 0.3 + 0.7 * ndimage.gaussian_filter(brain * 1.0, 0.7)
    volumes = [magnitude * shading / np.median(magnitude[brain]), sums / (totals + 1e-9), brain * 1.0]
    splines = [ndimage.spline_filter(volume, mode="nearest") for volume in volumes]
    centre, to_voxels = np.array(ndimage.center_of_mass(brain)), np.linalg.inv(image.affine[:3, :3] / 1e3)

    def head(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        voxels = np.moveaxis(points @ to_voxels.T + centre, -1, 0)
        own = [ndimage.map_coordinates(spline, voxels, mode="nearest", prefilter=False) for spline in splines]
        is_inside = (voxels[2] > -0.5) & (voxels[2] < magnitude.shape[2] - 0.5)
        return own[0].clip(0) * is_inside, own[1], is_inside & (own[2] > 0.8)

    return head


class State(NamedTuple):
    """The head and the scanner during one excitation.

    Attributes:
        frequency: added to the field everywhere, in Hz.
        breathing: added at the centre, and growing to the front and the feet, in Hz.
        shift: of the head.
        gain: multiplies the magnetisation at some points, `(..., 3)`.
    """

    frequency: float = 0.0
    breathing: float = 0.0
    shift: tuple[float, float, float] = (0.0, 0.0, 0.0)
    gain: Callable[[np.ndarray], np.ndarray] | None = None


AT_REST = State()


@dataclass(frozen=True)
class Scanner:
    """A `head` among `coils`, imaged with a `matrix` over a `fov`. `noise` is that of a sample's real part."""

    head: Head
    coils: int = 8
    matrix: tuple[int, int] = (80, 80)
    fov: tuple[float, float] = (0.24, 0.24)
    noise: float = 0.004

    def tissue(self, height: float, state: State = AT_REST) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The fine grid's points in one slice, and their magnitude, field and brain."""
        axes = [(np.arange(2 * size) - size // 2 * 2) * fov / (2 * size) for size, fov in zip(self.matrix, self.fov)]
        points = np.stack(np.meshgrid(*axes, [height], indexing="ij"), -1)[:, :, 0]
        magnitude, field, brain = self.head(points - state.shift)
        field = field + state.frequency + state.breathing * (1 + 4 * points[..., 1] - 4 * height)
        return points, magnitude * (1 if state.gain is None else state.gain(points)), field, brain

    def truth(self, heights: Sequence[float], state: State = AT_REST) -> list[np.ndarray]:
        """The magnitude within the images' k-space, the field and the brain, each `(nx, ny, slices)`."""
        slices = []
        for height in heights:
            _, magnitude, field, brain = self.tissue(height, state)
            spectrum = np.fft.fftshift(np.fft.fft2(magnitude))
            window = tuple(slice(size - size // 2, 2 * size - size // 2) for size in self.matrix)
            slices.append([abs(np.fft.ifft2(np.fft.ifftshift(spectrum[window]))) / 4, field[::2, ::2], brain[::2, ::2]])
        return [np.stack(parts, -1) for parts in zip(*slices)]

    def lines(self, height: float, state: State, kx: np.ndarray, ky: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Lines that share `kx`, `(samples,)`, at `ky`, `(lines,)`: `(lines, coils, samples)`. k is in cycles/fov.

        `times`, `(lines, samples)`, must advance alike in all lines.
        """
        (x, y), rates, weights = self._voxels(height, state)
        along = np.exp(-np.outer(rates, times[0] - times[0, 0]) - 2j * np.pi * np.outer(x, kx)).astype(np.complex64)
        across = np.exp(-np.outer(times[:, 0], rates) - 2j * np.pi * np.outer(ky, y)).astype(np.complex64)
        return np.stack([(weights * line) @ along for line in across])

    def readout(self, height: float, state: State, k: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Any readout, with `k`, `(samples, 2)`, in cycles/fov: `(coils, samples)`."""
        places, rates, weights = self._voxels(height, state)
        parts = []
        for some in np.array_split(np.arange(len(k)), len(k) // 256 + 1):
            angles = (np.outer(rates.imag, times[some]) + 2 * np.pi * places.T @ k[some].T).astype(np.float32)
            parts.append(weights @ (np.cos(angles) - 1j * np.sin(angles)) * np.exp(-R2STAR * times[some]))
        return np.concatenate(parts, 1)

    def _voxels(self, height: float, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the voxels with signal: the place in fovs, `(2, n)`, the complex rate, and each coil's signal at t = 0."""
        points, magnitude, field, _ = self.tissue(height, state)
        inside = magnitude > 0.02
        x, y = points[inside][:, :2].T
        rings = -(-self.coils // _COILS_PER_RING)
        number = np.arange(self.coils)[:, None]
        ring = number % rings if rings > 1 else number % 2
        angles, levels = 2 * np.pi * number / self.coils, (ring / max(1, rings - 1) - 0.5) * (0.07 + 0.015 * rings)
        offsets = x - 0.13 * np.cos(angles) + 1j * (y - 0.145 * np.sin(angles))
        maps = (
            offsets / abs(offsets) * np.exp(-1j * angles) / (abs(offsets) ** 2 + (height - levels) ** 2 + 0.002) ** 1.5
        )
        maps = maps / np.linalg.norm(maps, axis=0) * np.exp(1j * (4 * x + 30 * y**2 + 5 * height))
        weights = maps * magnitude[inside] / (4 * np.sqrt(np.prod(self.matrix)))
        places = np.stack([x / self.fov[0], y / self.fov[1]])
        return places, R2STAR + 2j * np.pi * field[inside], weights.astype(np.complex64)
