"""Read `data.reversed_pair`, two EPI scans with opposite phase encodings, and make a static field map of it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading
from mrdyn.io.images.field_maps import GivenMap, placed_map
from mrdyn.io.images.nifti import Image, open_nifti, resample
from mrdyn.io.images.phase_encoding import stated_encoding
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.maps.distortion import UNDISTORTED, PhaseEncoding
from mrdyn.motion.poses import likeness
from mrdyn.motion.reversed_pair import fit_reversed_pair

_MOST_VOLUMES = 5  # of a file; the head moves too far over a whole series
_PARALLEL = 0.99  # the cosine of the angle between two phase encodings that count as opposite
_LEAST_COVERAGE = 0.5  # the share of the first image that the second must cover
_LEAST_LIKENESS = 0.7  # of the two corrected images


def map_of_reversed_pair(files: Sequence[Path], target: Geometry | None, device: torch.device) -> GivenMap:
    """The field in Hz on the target's voxels, with the mean of the corrected images as its magnitude."""
    if len(files) != 2:
        raise InputError(f'data.reversed_pair has {len(files)} file(s); give two, as "[ap.nii.gz,pa.nii.gz]".')
    (first, first_encoding), (second, second_encoding) = map(_read, files)
    geometry = first.geometry(3)
    encodings = [first_encoding, _on_axes_of_first(files, first, first_encoding, second, second_encoding)]
    on_first, is_covered = resample(second.values[..., 0], second.affine, geometry, order=3)
    if is_covered.mean() < _LEAST_COVERAGE:
        raise InputError(f"{files[1]} covers {is_covered.mean():.0%} of {files[0]}; give two scans of the same slices.")
    images = np.stack([first.values[..., 0], on_first]).clip(0) * is_covered
    fit = fit_reversed_pair(geometry, torch.from_numpy(images).to(device), encodings)

    before, after = (_correlation(pair) for pair in (torch.from_numpy(images), fit.images))
    remarks: list[str] = [
        f"The field map is fitted to {files[0].name} and {files[1].name}, which correlate by {before:.2f} as they "
        f"are and by {after:.2f} when corrected."
    ]
    if likeness(*fit.images) < _LEAST_LIKENESS:
        remarks.append(
            Doubt(
                "Even when corrected, the two images of data.reversed_pair do not look alike, so their field map is "
                "unreliable. Likely causes: two contrasts or heads; a wrong axis in the sidecars; or a large movement."
            )
        )
    return placed_map(fit.field_map.cpu(), fit.images.mean(0).cpu(), first, target, remarks, space=UNDISTORTED)


def _read(path: Path) -> tuple[Image, PhaseEncoding]:
    """A file as one volume, the median of its first few, and its phase encoding."""
    file = open_nifti(path)
    values = np.nan_to_num(file.read(range(min(file.length, _MOST_VOLUMES))), posinf=0, neginf=0)
    image = file.sample._replace(values=np.median(values, 3, keepdims=True))
    with reading(path, "an EPI image"):
        if not image.values.max() > -10 * min(image.values.min(), 0):
            raise InputError("It is blank, or signed as a phase is; give magnitude images as data.reversed_pair.")
        try:
            return image, stated_encoding(image).encoding
        except MissingSettingsError as error:
            raise InputError(f"{error.cause}; add that to its JSON file.") from error


def _on_axes_of_first(
    files: Sequence[Path], first: Image, first_encoding: PhaseEncoding, second: Image, second_encoding: PhaseEncoding
) -> PhaseEncoding:
    """The second image's phase encoding in the voxels of the first, which it must oppose."""
    one, other = (
        image.affine[:3, own.axis] * own.voxels_per_hertz
        for image, own in ((first, first_encoding), (second, second_encoding))
    )
    if one @ other > -_PARALLEL * np.linalg.norm(one) * np.linalg.norm(other):
        raise InputError(
            f"{files[0]} and {files[1]} do not have opposite phase encodings; give two that have, such as j and j-, "
            "or mend their sidecars."
        )
    return PhaseEncoding(first_encoding.axis, first_encoding.voxels_per_hertz * float(one @ other / (one @ one)))


def _correlation(pair: Tensor) -> float:
    total = pair.sum(0)
    return float(torch.corrcoef(pair[:, total > 0.15 * total.max()])[0, 1])
