"""Complex images from magnitude and phase NIfTI files."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_seconds
from mrdyn.io.images.nifti import Image
from mrdyn.io.images.parts import read_parts
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.io.text import parse_number
from mrdyn.maps.bipolar import alternating_phase
from mrdyn.maps.vendor_maps import noise_voxels

_VENDORS_WITH_RISING_PHASE = ("siemens", "philips")  # their phase rises with the field, as fMRIPrep also assumes
_BACKGROUND = 0.01  # the magnitude that stands for noise, if the files hold none
_INTEGER_PI = 4096  # the integer that stands for pi in Siemens' phase images


class EchoImages(NamedTuple):
    """Complex echo images in mrdyn's sign convention: the phase falls with time where the field is positive.

    Attributes:
        values: `(frames, echoes, nx, ny, nz)`.
        echo_times: in s.
        header: the first phase file, for its geometry and sidecar; it holds only its first volume.
        sign: -1 if the files' phase rises with the field and was reversed, else 1.
        has_magnitude: whether the files hold a magnitude. If not, it only tells the head from the noise.
        remarks: how the files were interpreted.
    """

    values: Tensor
    echo_times: list[float]
    header: Image
    sign: int
    has_magnitude: bool
    remarks: list[str]


def read_echo_images(
    phases: Sequence[Path], magnitudes: Sequence[Path], echo_times: Sequence[float], sign: int | None = None
) -> EchoImages:
    """Read one file for each echo, one file whose fourth axis is the echoes, or phase differences.

    The echo times in s come from `echo_times`, or from the sidecars if that is empty. `sign` is -1 if the files' phase
    rises with the field and 1 if it falls; by default the sidecars' manufacturer decides. Without magnitude files,
    the magnitude is 1 where the phase is smooth, and close to 0 where it is noise.
    """
    images, magnitude_images, remarks = read_parts(phases, magnitudes)
    first = images[0]
    volumes = first.values.shape[3]
    # One phase file is a difference, unless its volumes could be the echoes, or the frames of the echo that it names.
    could_be_other = volumes > 1 and "echotime" in first.sidecar and len(magnitude_images) != 2
    is_difference = len(images) == 1 and "echotime1" in first.sidecar
    is_difference &= "phasediff" in phases[0].name or not could_be_other
    times = list(echo_times) or _sidecar_times(phases, images, is_difference)
    is_difference |= len(images) == 1 and (volumes != 2 or len(magnitude_images) == 2)
    require_seconds("The echo times", max(times))
    if volumes == 1 and len(magnitude_images) == 1 and magnitude_images[0].values.shape[3] == len(times):
        (together,) = magnitude_images
        magnitude_images = [together._replace(values=part) for part in np.split(together.values, len(times), 3)]
        magnitudes = [*magnitudes] * len(times)
    for path, image in [*zip(phases, images), *zip(magnitudes or phases, magnitude_images)]:
        if image.values.shape != first.values.shape or not np.allclose(image.affine, first.affine, atol=0.05):
            raise InputError(f"{path} has another shape or position than {phases[0]}; give files of one scan.")

    sidecars = [image.sidecar for image in images + magnitude_images]
    vendor = next((str(sidecar["manufacturer"]).strip() for sidecar in sidecars if sidecar.get("manufacturer")), "")
    sign, sign_remarks = _sign(vendor, "signconvention" in first.sidecar, sign)
    radians, unit_remarks = zip(*(to_radians(image, path, vendor) for image, path in zip(images, phases)))
    phase = np.stack(radians)  # (files, nx, ny, nz, volumes)
    remarks += [remark for of_file in unit_remarks for remark in of_file] + sign_remarks
    magnitude = np.stack([image.values for image in magnitude_images]) if magnitude_images else _head_in(phase)
    if len(images) == 1 and len(times) == 2 and is_difference:
        remarks.append(f"{phases[0].name} is read as the phase of the second echo minus that of the first.")
        phase = np.concatenate([np.zeros_like(phase), phase])
    elif len(images) == 1 and len(times) == first.values.shape[3]:
        # The single file's fourth axis holds echoes, not frames.
        phase = phase.swapaxes(0, 4)
        magnitude = magnitude.swapaxes(0, 4)
    if len(phase) != len(times) or len(magnitude) not in (1, len(times)):
        raise InputError(
            f"There are {len(times)} echo times for {len(phases)} phase and {len(magnitudes)} magnitude files of "
            f"{first.values.shape[3]} volumes; give one time for each echo in data.echo_times."
        )
    values = np.nan_to_num(magnitude * np.exp(1j * sign * phase), nan=0, posinf=0, neginf=0).astype(np.complex64)
    header = first._replace(values=first.values[..., :1].copy())
    series, of_polarity = _without_alternation(torch.from_numpy(values).movedim(4, 0), times)
    return EchoImages(series, times, header, sign, bool(magnitude_images), remarks + of_polarity)


def _head_in(phase: np.ndarray) -> np.ndarray:
    """A stand-in for the magnitude of one file, from the middle volume of `phase`, `(files, nx, ny, nz, volumes)`."""
    middle = np.nan_to_num(phase[..., phase.shape[4] // 2], posinf=0, neginf=0)
    # The difference of two echoes is free of the coils' phase.
    is_noise = noise_voxels(torch.from_numpy(middle[1] - middle[0] if len(middle) > 1 else middle[0]), math.tau)
    return np.broadcast_to(np.where(is_noise, _BACKGROUND, 1)[..., None], phase[:1].shape)


def _without_alternation(series: Tensor, times: list[float]) -> tuple[Tensor, list[str]]:
    """Remove from all frames the phase of a bipolar readout, as the brightest frame shows it."""
    if len(times) < 3:
        return series, []
    brightest = max(series, key=lambda frame: float(frame[0].abs().sum()))
    phase = alternating_phase(brightest, times)
    if phase is None:
        return series, []
    note = f"A phase of up to {phase.abs().max():.2f} rad alternates between the echoes (bipolar); it is removed."
    return series.mul_(torch.exp(-1j * phase)), [note]


def _sign(vendor: str, is_ours: bool, given: int | None) -> tuple[int, list[str]]:
    """Return the sign that brings the phase into mrdyn's convention, and a remark on how it was chosen.

    The user's `given` sign comes first, then a sidecar that mrdyn wrote (`is_ours`), then the vendor's convention.
    """
    known = None
    if is_ours:
        known = 1
    elif vendor.lower().startswith(_VENDORS_WITH_RISING_PHASE):
        known = -1
    sign = given or known or 1
    taken = f"The phase is taken to {'fall' if sign > 0 else 'rise'} with time where the field is positive"
    if given and known == -given:
        return sign, [
            Doubt(f"{taken}, as sign={given} says; its sidecar implies the opposite, so consider leaving sign unset.")
        ]
    if given:
        return sign, [f"{taken}, as sign={given} says."]
    if is_ours:
        return sign, [f"{taken}, as mrdyn writes it."]
    if known:
        return sign, [f"{taken}, as {vendor} stores it."]
    cause = f"the convention of {vendor} is not known" if vendor else "no sidecar names the Manufacturer"
    return sign, [
        Doubt(f"{taken}, since {cause}; a map must be positive above the nasal cavity, or else needs sign=-1.")
    ]


def to_radians(image: Image, path: Path, vendor: str) -> tuple[np.ndarray, list[str]]:
    """Return a phase image in radians, and remarks on how its unit was inferred.

    Wrapped phase fills exactly one turn, so its range reveals its scale even if the sidecar says otherwise.
    """
    values = image.values[np.isfinite(image.values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    peak = max(high, -low)
    is_whole = bool((values == values.round()).all())
    steps = np.concatenate([np.abs(np.diff(image.values, axis=axis)).ravel() for axis in range(3)])
    wraps = bool((steps > 0.9 * (high - low)).any())
    read_as = f"The phase in {path.name} is read as"

    def integers(top: float, is_signed: bool) -> np.ndarray:
        """Convert to radians from a scanner's integers, where 0 (or -`top`) to `top` - 1 stands for -pi to pi."""
        return image.values * (math.pi / top) if is_signed else image.values * (2 * math.pi / top) - math.pi

    # Unwrapped phase in radians may span more than a turn, but then it neither wraps nor runs to thousands.
    could_be_radians = high - low < 2 * math.pi + 1e-3 or not (is_whole or wraps or peak > 1000)
    says_radians = str(image.sidecar.get("units", "")).lower() in ("rad", "radian", "radians")
    spans_two_pi = 0.95 < (high - low) / (2 * math.pi) < 1.0002
    if low == high or (says_radians and could_be_radians) or (spans_two_pi and not is_whole):
        return image.values, []
    # dcm2niix doubles Siemens' 0 to 4095 as it makes them signed, so values that are all even count as signed.
    is_signed = low < 0 or (is_whole and not (values % 2).any())
    if is_whole and 7 < peak <= _INTEGER_PI and vendor.lower().startswith("siemens"):
        return integers(_INTEGER_PI, is_signed), [f"{read_as} integers, with {_INTEGER_PI} standing for pi."]
    if 342 < high - low <= 360.01 and (low >= 0 or peak <= 180.01) and (wraps or not is_whole):
        return np.radians(image.values), [f"{read_as} degrees."]
    top = 2.0 ** round(math.log2(peak))
    if top >= (8 if is_whole else 2048) and 0.99 < peak / top < 1.001 and (wraps or top >= _INTEGER_PI):
        return integers(top, low < 0), [f"{read_as} integers, with {top:.0f} standing for pi."]
    if wraps:
        # As with the scanners' integers, an unsigned range stands for -pi to pi.
        scaled = (image.values - (high + low) / 2) * (2 * math.pi / (high - low))
        return scaled, [f"The phase in {path.name} wraps between {low:.4g} and {high:.4g}, which is read as -pi to pi."]
    if is_whole and 7 < peak <= _INTEGER_PI:
        span = f"{-_INTEGER_PI if is_signed else 0} to {_INTEGER_PI}"
        return integers(_INTEGER_PI, is_signed), [
            Doubt(f"{read_as} integers with {span} for -pi to pi, as Siemens has it; with no wrap, that is a guess.")
        ]
    raise InputError(
        f"The phase in {path} runs from {low:.4g} to {high:.4g} and never wraps, so its unit is unknown; "
        'convert it to radians and put {"Units": "rad"} in its JSON sidecar.'
    )


def _sidecar_times(paths: Sequence[Path], images: Sequence[Image], is_difference: bool) -> list[float]:
    """Return the echo times in s that the sidecars state; a phase difference states two."""
    times = []
    for number, (path, image) in enumerate(zip(paths, images), 1):
        sidecar = image.sidecar
        own = sidecar.get("echotime", sidecar.get(f"echotime{number}"))
        entry = [sidecar["echotime1"], sidecar.get("echotime2")] if is_difference else own
        if entry is None or entry == []:
            cause = f"{path} states no echo times (EchoTime in its JSON sidecar)"
            raise MissingSettingsError(cause, ["data.echo_times=[SECONDS,SECONDS,...]"])
        times += [
            parse_number(time, f"The echo time of {path}") for time in (entry if isinstance(entry, list) else [entry])
        ]
    return times
