"""Complex images from magnitude and phase NIfTI files."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_seconds
from mrdyn.io.images.nifti import Image, read_nifti
from mrdyn.io.text import parse_number


class EchoImages(NamedTuple):
    """Complex `values` `(frames, echoes, nx, ny, nz)`, their `echo_times` in s, and the first file's `header`."""

    values: Tensor
    echo_times: list[float]
    header: Image


def read_echo_images(
    phases: Sequence[Path], magnitudes: Sequence[Path], echo_times: Sequence[float], notes: list[str]
) -> EchoImages:
    """Read one file for each echo, one file whose fourth axis is the echoes, or a BIDS phase difference.

    Echo times come from `echo_times`, else from the sidecars. Without magnitudes every voxel counts alike.
    """
    images = [read_nifti(path) for path in phases]
    first = images[0]
    times = list(echo_times) or _sidecar_times(phases, images)
    require_seconds("The echo times", max(times))
    weights = [read_nifti(path) for path in magnitudes]
    for path, image in zip([*phases, *magnitudes], [*images, *weights]):
        if image.values.shape != first.values.shape or not np.allclose(image.affine, first.affine, atol=0.05):
            raise InputError(f"{path} has another shape or position than {phases[0]}; give files of one scan.")

    phase = np.stack([to_radians(image, path, notes) for image, path in zip(images, phases)])
    magnitude = np.stack([image.values for image in weights]) if weights else np.ones_like(phase[:1])
    if len(images) == 1 and len(times) == 2 and ("echotime1" in first.sidecar or first.values.shape[3] == 1):
        notes.append(f"{phases[0].name} is read as the phase of the second echo minus that of the first.")
        phase = np.concatenate([np.zeros_like(phase), phase])
    elif len(images) == 1 and len(times) == first.values.shape[3]:
        phase, magnitude = phase.swapaxes(0, 4), magnitude.swapaxes(0, 4)
    if len(phase) != len(times) or len(magnitude) not in (1, len(times)):
        raise InputError(
            f"There are {len(times)} echo times for {len(phases)} phase and {len(magnitudes)} magnitude files of "
            f"{first.values.shape[3]} volumes; give one time for each echo in data.echo_times."
        )
    values = np.nan_to_num(magnitude * np.exp(1j * phase), nan=0, posinf=0, neginf=0).astype(np.complex64)
    return EchoImages(
        torch.from_numpy(values).movedim(4, 0), times, first._replace(values=first.values[..., :1].copy())
    )


def to_radians(image: Image, path: Path, notes: list[str]) -> np.ndarray:
    """Wrapped phase fills one turn, which reveals its scale: radians, degrees, integers or any slope."""
    values = image.values[np.isfinite(image.values)]
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    is_whole = bool((values == values.round()).all())
    is_turn = 0.95 * 2 * math.pi < high - low < 2 * math.pi + 1e-3
    if str(image.sidecar.get("units", "")).lower() in ("rad", "radian", "radians") and not (is_whole and high > 7):
        return image.values
    if (is_turn and not is_whole) or low == high:
        return image.values
    if 342 < high - low <= 360.01 and (low >= 0 or max(high, -low) <= 180.01):
        notes.append(f"The phase in {path.name} is read as degrees.")
        return np.radians(image.values)
    if is_whole and high > 7:
        # Scanners store 0 to 2^n - 1, or -2^n to 2^n - 1, for -pi to pi.
        top = 2.0 ** math.ceil(math.log2(max(high, -low)))
        if max(high, -low) > 0.99 * top:
            notes.append(f"The phase in {path.name} is read as integers, with {top:.0f} standing for pi.")
            return image.values * (math.pi / top) if low < 0 else image.values * (2 * math.pi / top) - math.pi
    steps = np.concatenate([np.abs(np.diff(image.values, axis=axis)).ravel() for axis in range(3)])
    if not (steps > 0.9 * (high - low)).any():
        raise InputError(
            f"The phase in {path} runs from {low:.4g} to {high:.4g} and never wraps, so its unit is unknown; "
            'convert it to radians and put {"Units": "rad"} in its JSON sidecar.'
        )
    notes.append(f"The phase in {path.name} wraps between {low:.4g} and {high:.4g}, which is read as -pi to pi.")
    # As with the scanners' integers, an unsigned range stands for -pi to pi.
    return (image.values - (high + low) / 2) * (2 * math.pi / (high - low))


def _sidecar_times(paths: Sequence[Path], images: Sequence[Image]) -> list[float]:
    times = []
    for path, image in zip(paths, images):
        sidecar = image.sidecar
        entry = [sidecar["echotime1"], sidecar.get("echotime2")] if "echotime1" in sidecar else sidecar.get("echotime")
        if entry is None:
            raise InputError(
                f"{path} states no echo times; put EchoTime in its JSON sidecar or, for data.phase, set seconds as in "
                "data.echo_times=[0.004,0.008,0.012]."
            )
        times += [
            parse_number(time, f"The echo time of {path}") for time in (entry if isinstance(entry, list) else [entry])
        ]
    return times
