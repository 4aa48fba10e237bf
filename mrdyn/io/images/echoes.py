"""The echoes of a scan, from magnitude and phase NIfTI files of any length."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_seconds
from mrdyn.io.images.nifti import Image, ImageFile
from mrdyn.io.images.parts import open_parts
from mrdyn.io.images.phase_units import phase_sign, phase_unit
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.io.text import parse_number
from mrdyn.maps.bipolar import alternating_phase
from mrdyn.maps.vendor_maps import noise_voxels

_BACKGROUND = 0.01  # the magnitude that stands for noise, if the files hold none


@dataclass(frozen=True, kw_only=True)
class EchoImages:
    """Echo images in mrdyn's sign convention: the phase falls with time where the field is positive.

    Attributes:
        phases: in radians, one for each echo; none if there are only magnitudes.
        magnitudes: one for each echo, or one for all.
        echo_times: in s. Without phases they may be unknown, and the list is then empty.
        header: the first file's geometry and sidecar, to which the other files' sidecars add.
        sign: -1 if the files' phase rises with the field and was reversed, else 1.
        sign_doubt: the one of the `remarks` that calls that sign a guess, if it is one.
        has_magnitude: whether the files hold a magnitude. If not, it only tells the head from the noise.
        is_difference: whether the files hold only the second echo's phase minus the first's.
        alternation: the phase of a bipolar readout, `(echoes, nx, ny, nz)`, which is taken out; or None.
        remarks: how the files were interpreted.
    """

    phases: Sequence[ImageFile]
    magnitudes: Sequence[ImageFile]
    echo_times: list[float]
    header: Image
    sign: int = 1
    sign_doubt: str | None = None
    has_magnitude: bool = True
    is_difference: bool = False
    alternation: Tensor | None = None
    remarks: list[str]

    @property
    def frames(self) -> int:
        """The length of the series."""
        return self.magnitudes[0].length

    def read(self, frames: range) -> Tensor:
        """Some frames, `(frames, echoes, nx, ny, nz)`: complex, or real if there are only magnitudes."""
        return self._joined(lambda file: file.read(frames))

    def sample(self) -> Tensor:
        """Likewise, a few frames from the first to the last."""
        return self._joined(lambda file: file.sample.values)

    def conjugated(self) -> "EchoImages":
        """The same files with the other sign of the phase."""
        alternation = None if self.alternation is None else -self.alternation
        return dataclasses.replace(self, sign=-self.sign, alternation=alternation)

    def _joined(self, values_of: Callable[[ImageFile], np.ndarray]) -> Tensor:
        def stacked(files: Sequence[ImageFile]) -> Tensor:
            parts = [torch.from_numpy(values_of(file)).movedim(3, 0) for file in files]
            return torch.stack(parts, 1).float().contiguous()

        magnitude = stacked(self.magnitudes)
        if not self.phases:
            return magnitude.nan_to_num_(0, 0, 0)
        phase = stacked(self.phases).mul_(self.sign)
        phase = phase if self.alternation is None else phase.sub_(self.alternation)
        parts = (magnitude * phase.cos(), magnitude * phase.sin())
        return torch.complex(*(part.nan_to_num_(0, 0, 0) for part in parts))


def open_echo_images(
    phase_paths: Sequence[Path], magnitude_paths: Sequence[Path], echo_times: Sequence[float], sign: int | None = None
) -> EchoImages:
    """Open one file for each echo, one file whose fourth axis is the echoes, phase differences, or magnitudes alone.

    The echo times in s come from `echo_times`, or from the sidecars if that is empty. `sign` is -1 if the files' phase
    rises with the field and 1 if it falls; by default the sidecars' manufacturer decides. Without magnitude files,
    the magnitude is 1 where the phase is smooth, and close to 0 where it is noise.
    """
    phases, magnitudes, remarks = open_parts(phase_paths, magnitude_paths)
    if not phases:
        return _magnitudes_alone(magnitude_paths, magnitudes, echo_times)
    paths, first, volumes = [*phase_paths, *magnitude_paths], phases[0].sample, phases[0].length
    # One phase file is a difference, unless its volumes could be the echoes, or the frames of the echo that it names.
    could_be_other = volumes > 1 and "echotime" in first.sidecar and len(magnitudes) != 2
    is_difference = len(phases) == 1 and "echotime1" in first.sidecar
    is_difference &= "phasediff" in paths[0].name or not could_be_other
    times = list(echo_times) or _sidecar_times(paths, [file.sample for file in phases], is_difference)
    is_difference |= len(phases) == 1 and (volumes != 2 or len(magnitudes) == 2)
    is_difference &= len(times) == 2
    require_seconds("The echo times", max(times))
    if volumes == 1 and len(magnitudes) == 1 and magnitudes[0].length == len(times):
        magnitudes = [magnitudes[0].volume(echo) for echo in range(len(times))]
    _require_one_scan(paths, [*phases, *magnitudes])
    _require_same_order(paths, phases, magnitudes)

    header = _header([*phases, *magnitudes])
    sidecars = [file.sample.sidecar for file in (*phases, *magnitudes)]
    vendor = next((str(sidecar["manufacturer"]).strip() for sidecar in sidecars if sidecar.get("manufacturer")), "")
    is_guess = sign is None
    sign, of_sign = phase_sign(vendor, "signconvention" in first.sidecar, sign)
    units, of_units = zip(*(phase_unit(file.sample, path, vendor) for file, path in zip(phases, paths)))
    phases = [file.mapped(unit.to_radians) for file, unit in zip(phases, units)]
    remarks += [remark for of_file in of_units for remark in of_file] + of_sign
    has_magnitude, magnitudes = bool(magnitudes), magnitudes or [_head_in(phases)]
    if is_difference:
        remarks.append(f"{paths[0].name} is read as the phase of the second echo minus that of the first.")
        phases = [phases[0].mapped(np.zeros_like), *phases]
    elif len(phases) == 1 and len(times) == volumes > 1:
        # The single file's fourth axis holds echoes, not frames.
        phases, magnitudes = (
            [file.volume(n) for file in files for n in range(volumes)] for files in (phases, magnitudes)
        )
    if len(phases) != len(times) or len(magnitudes) not in (1, len(times)):
        raise InputError(
            f"There are {len(times)} echo times for {len(phase_paths)} phase and {len(magnitude_paths)} magnitude "
            f"files of {volumes} volumes; give one time for each echo in data.echo_times."
        )
    echoes = EchoImages(
        phases=phases,
        magnitudes=magnitudes,
        echo_times=times,
        header=header,
        sign=sign,
        sign_doubt=of_sign[0] if is_guess and isinstance(of_sign[0], Doubt) else None,
        has_magnitude=has_magnitude,
        is_difference=is_difference,
        remarks=remarks,
    )
    return _without_alternation(echoes)


def _magnitudes_alone(paths: Sequence[Path], files: Sequence[ImageFile], echo_times: Sequence[float]) -> EchoImages:
    _require_one_scan(paths, files)
    stated = [file.sample.stated("EchoTime") for file in files]
    times = list(echo_times) or [time for time in stated if time is not None and None not in stated]
    if times and len(times) != len(files):
        raise InputError(f"There are {len(times)} echo times for {len(files)} magnitude file(s); give one for each.")
    require_seconds("The echo times", max(times, default=0))
    return EchoImages(phases=[], magnitudes=files, echo_times=times, header=_header(files), remarks=[])


def _header(files: Sequence[ImageFile]) -> Image:
    """The first file's first volume. What only another file's sidecar says of the acquisition is added."""
    sidecar = {key: value for file in reversed(files) for key, value in file.sample.sidecar.items()}
    return files[0].sample._replace(values=files[0].sample.values[..., :1], sidecar=sidecar)


def _require_one_scan(paths: Sequence[Path], files: Sequence[ImageFile]) -> None:
    first = files[0].sample
    for number, file in enumerate(files):
        path = paths[min(number, len(paths) - 1)]
        if file.shape != files[0].shape or not np.allclose(file.sample.affine, first.affine, atol=0.05):
            raise InputError(f"{path} has another shape or position than {paths[0]}; give files of one scan.")
        directions = {image.sidecar.get("phaseencodingdirection") or None for image in (first, file.sample)}
        if len(directions - {None}) > 1:
            raise InputError(f"{path} has another PhaseEncodingDirection than {paths[0]}; give files of one scan.")


def _require_same_order(paths: Sequence[Path], phases: Sequence[ImageFile], magnitudes: Sequence[ImageFile]) -> None:
    of_phases, of_magnitudes = ([file.sample.stated("EchoTime") or 0 for file in part] for part in (phases, magnitudes))
    if of_phases != of_magnitudes and sorted(of_phases) == sorted(of_magnitudes):
        raise InputError(
            f"By their sidecars, the magnitudes list the echoes in another order than the phases, which begin with "
            f"{paths[0]}; give both in one order."
        )


def _head_in(phases: Sequence[ImageFile]) -> ImageFile:
    """A stand-in for a magnitude file, from the middle volume of `phases`."""
    samples = [file.sample.values for file in phases]
    middle = [np.nan_to_num(values[..., values.shape[3] // 2], posinf=0, neginf=0) for values in samples]
    # The difference of two echoes is free of the coils' phase.
    is_noise = noise_voxels(torch.from_numpy(middle[1] - middle[0] if len(middle) > 1 else middle[0]), math.tau)
    head = np.where(is_noise, _BACKGROUND, 1).astype(np.float32)[..., None]
    sample = phases[0].sample._replace(values=head.repeat(samples[0].shape[3], 3))
    return ImageFile(sample, phases[0].length, lambda volumes: head.repeat(len(volumes), 3))


def _without_alternation(echoes: EchoImages) -> EchoImages:
    """`echoes` without the phase of a bipolar readout, as a bright frame shows it."""
    if len(echoes.echo_times) < 3:
        return echoes
    brightest = max(echoes.sample(), key=lambda frame: float(frame[0].abs().sum()))
    phase = alternating_phase(brightest, echoes.echo_times)
    if phase is None:
        return echoes
    note = f"A phase of up to {phase.abs().max():.2f} rad alternates between the echoes (bipolar); it is removed."
    return dataclasses.replace(echoes, alternation=phase, remarks=[*echoes.remarks, note])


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
