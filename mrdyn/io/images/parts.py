"""Find out which part of a complex image each NIfTI file holds, and turn the files into phases and magnitudes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.images.nifti import Image, ImageFile, open_nifti

# How BIDS and dcm2niix name each part in a file's name, and how DICOM's ImageType does.
_NAMES = {
    "real": r"part-real|_real(?=[._])",
    "imaginary": r"part-imag|_imaginary(?=[._])",
    "phase": r"part-phase",
    "magnitude": r"part-mag",
}
_IMAGE_TYPES = {"real": {"R", "REAL"}, "imaginary": {"I", "IMAGINARY"}, "phase": {"P", "PHASE"}}
_MOST_NEGATIVE = 0.02  # share of voxels; interpolation leaves a few clearly negative ones in a magnitude image
_MOST_JUMPS = 0.01  # share of neighbours; 9 % of those in a phase image's noise differ by over 0.7 of the range
_LEAST_BACKGROUND = 0.25  # share of voxels that are dark, but not zero, in a magnitude image of a head


class Parts(NamedTuple):
    """The `phases` and `magnitudes` of some echoes, and `remarks` on how their files were read."""

    phases: list[ImageFile]
    magnitudes: list[ImageFile]
    remarks: list[str]


def open_parts(phase_paths: Sequence[Path], magnitude_paths: Sequence[Path]) -> Parts:
    """Open the files given as phase and as magnitude. They may instead be complex, or real and imaginary parts."""
    paths = [*phase_paths, *magnitude_paths]
    files = [open_nifti(path, may_be_complex=True) for path in paths]
    phases, magnitudes = files[: len(phase_paths)], files[len(phase_paths) :]
    stated = [_stated_part(path, file.sample) for path, file in zip(paths, files)]
    if phases and all(map(_is_complex, phases)):
        return _polar(phases, "complex images")
    if {"real", "imaginary"} & set(stated):
        return _polar(_joined(paths, files, stated), "real and imaginary parts")

    magnitudes = [file.mapped(np.abs) if _is_complex(file) else file for file in magnitudes]
    for path, file, part in zip(magnitude_paths, magnitudes, stated[len(phases) :]):
        if part == "phase" or _looks_like_phase(file.sample.values):
            raise InputError(
                f"{path} is given as a magnitude, but {_why(part == 'phase')} a phase, or a real or imaginary part. "
                "Swap it with the phase file; or name real and imaginary parts with part-real and part-imag."
            )
    for path, file, part in zip(phase_paths, phases, stated):
        if _is_complex(file):
            raise InputError(f"{path} is complex and another phase file is not; give all echoes in the same form.")
        if part == "magnitude" or (part is None and _looks_like_magnitude(file.sample)):
            raise InputError(
                f"{path} is given as a phase, but {_why(part == 'magnitude')} a magnitude. Swap it with the magnitude "
                'file; or, if it is a phase, convert it to radians and put {"Units": "rad"} in its JSON sidecar.'
            )
    return Parts(phases, magnitudes, [])


def _is_complex(file: ImageFile) -> bool:
    return np.iscomplexobj(file.sample.values)


def _why(is_stated: bool) -> str:
    return "its name or sidecar says that it is" if is_stated else "its values look like"


def _stated_part(path: Path, image: Image) -> str | None:
    """The part that the file's name or else its sidecar states."""
    named = [part for part, pattern in _NAMES.items() if re.search(pattern, path.name, re.IGNORECASE)]
    stated = image.sidecar.get("imagetype") or []
    words = {str(word).strip().upper() for word in (stated if isinstance(stated, list) else str(stated).split("\\"))}
    typed = [part for part, own in _IMAGE_TYPES.items() if own & words]
    return named[0] if named else typed[0] if len(typed) == 1 else None


def _joined(paths: Sequence[Path], files: Sequence[ImageFile], stated: Sequence[str | None]) -> list[ImageFile]:
    """Complex images from real and imaginary parts, which are paired in the order given."""
    real, imaginary = ([file for file, part in zip(files, stated) if part == own] for own in ("real", "imaginary"))
    is_paired = 2 * len(real) == 2 * len(imaginary) == len(files)
    if not is_paired or any(one.shape != other.shape for one, other in zip(real, imaginary)):
        listed = ", ".join(f"{path.name} ({part or 'not stated'})" for path, part in zip(paths, stated))
        raise InputError(
            f"The real and imaginary parts do not pair up: {listed}. Give each echo's real part in data.magnitude, "
            "and its imaginary part of the same shape in data.phase."
        )
    return list(map(_complex, real, imaginary))


def _complex(real: ImageFile, imaginary: ImageFile) -> ImageFile:
    sample = real.sample._replace(values=real.sample.values + 1j * imaginary.sample.values)
    return ImageFile(sample, real.length, lambda volumes: real.read(volumes) + 1j * imaginary.read(volumes))


def _polar(files: Sequence[ImageFile], form: str) -> Parts:
    phases = [file.mapped(np.angle, units="rad") for file in files]
    return Parts(phases, [file.mapped(np.abs) for file in files], [f"The files are read as {form}."])


def _looks_like_phase(values: np.ndarray) -> bool:
    """Whether the first volume is signed, or jumps over its whole range as the noise of a phase does."""
    first = np.nan_to_num(values[..., 0], posinf=0, neginf=0)
    if (first < -0.1 * np.abs(first).max()).mean() > _MOST_NEGATIVE:
        return True
    if ((first > 0) & (first < 0.05 * first.max())).mean() > _LEAST_BACKGROUND:
        return False  # the noise of a magnitude is dark, where that of a phase fills its range
    steps = np.abs(np.diff(first, axis=0)) / max(float(np.ptp(first)), 1e-30)
    # The sharp edges of a phantom jump too, but have few steps of a middle size.
    jumps, middling = np.count_nonzero(steps > 0.7), np.count_nonzero((steps > 0.3) & (steps <= 0.7))
    return bool(_MOST_JUMPS * steps.size < jumps < middling / 2)


def _looks_like_magnitude(image: Image) -> bool:
    """Whether the first volume has a dark, quiet background. A phase has noise of its full range there, or zeros."""
    first = np.nan_to_num(image.values[..., 0], posinf=0, neginf=0)
    if str(image.sidecar.get("units", "")).lower().startswith("rad") or first.min() < 0:
        return False
    return bool(((first > 0) & (first < 0.1 * first.max())).mean() > _LEAST_BACKGROUND)
