"""Make training examples from a user's own scans, which are read as `mrdyn-recon` reads them."""

import dataclasses
import hashlib
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality, quality_of_kspace
from mrdyn.calibration.quick_look import is_undersampled
from mrdyn.calibration.reference import MEMORY_GIB, CalibrationSettings
from mrdyn.checks import InputError, one_line, require_choice, require_file
from mrdyn.io.raw.data import RawData
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.methods.imaging import MbirSettings, imaging_for
from mrdyn.methods.imaging_results import imaging_remarks
from mrdyn.physics.intensity import typical
from mrdyn.sampling.trajectory import first_of
from mrdyn.storage import digest, file_digest
from mrdyn.training.examples import (
    FULLY_SAMPLED,
    HOST,
    Example,
    brain_of,
    make_example,
    moved_to,
    operator_of,
    origin,
    readout_of,
)
from mrdyn.training.settings import ScanFiles
from mrdyn.workflow.bad_frames import in_ranges
from mrdyn.workflow.image_series import ImageSeries, images_from_request
from mrdyn.workflow.opening import series_from_request
from mrdyn.workflow.raw_series import RawSeries, RawSlice
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import RAW_FILES, Data, Request, paths, with_companions

_MARKED_BYTES = 2**24  # of a file; more would take long on a large data set
_LEAST_SIGNAL = 0.3  # a share of the strongest slice's norm; weaker slices lie outside the brain


class Recording(NamedTuple):
    """One scan: the `data.` settings and the `sign` that `mrdyn-recon` would take for it."""

    data: Data
    sign: str | None

    @property
    def path(self) -> Path:
        """The main file: the k-space, or else the first phase image."""
        return paths(self.data.kspace or self.data.phase)[0]

    @property
    def label(self) -> str | None:
        """The BIDS label in the main file's name, such as "sub-01"."""
        found = re.search(r"sub-[A-Za-z0-9]+", self.path.name)
        return found[0] if found else None

    @property
    def mark(self) -> str:
        """What identifies the scan under any name: a hash of the main file's size and of its middle."""
        require_file(self.path)
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(max(0, size - _MARKED_BYTES) // 2)
            return digest([size, hashlib.sha256(file.read(_MARKED_BYTES)).hexdigest()])

    def request(self, device: torch.device, virtual_coils: int | None) -> Request:
        """What `mrdyn-recon method=mbir` would be asked for this scan."""
        calibration = CalibrationSettings(virtual_coils)
        return Request(MbirSettings(), self.data, calibration, self.sign, MEMORY_GIB, device, lambda *_: None)

    def companions(self) -> list[Path]:
        """Return the files that are read without being named, such as a Pulseq sequence."""
        return [path for path in with_companions(self.data.files()) if path not in self.data.files()]

    def contents(self, *, companions: bool) -> list[Any]:
        """Return everything that the scan's examples depend on, for the hash that names their cache file.

        A scan that is only a series and its reference scan (`prior`) is described by its files' digests alone. Format
        version 1 knew only such scans and left out their companion files, as `companions=False` does.
        """
        data = self.data
        if data == Data(kspace=data.kspace, prior=data.prior) and self.sign is None:
            files = data.files() + self.companions() if companions else data.files()
            return [file_digest(path) for path in files]
        return [data.options(), data.given(), self.sign, [file_digest(path) for path in with_companions(data.files())]]


def subjects_of(settings: ScanFiles) -> list[list[Recording]]:
    """Group the recordings by their BIDS subject label. A recording without a label is a subject of its own."""
    if settings.priors and len(settings.priors) != len(settings.files):
        raise InputError("data.priors and data.files differ in length; give one prior for each file.")
    subjects: dict[str, list[Recording]] = {}
    for index, entry in enumerate(settings.files):
        if not isinstance(entry, dict):
            entry = {"phase" if str(entry).lower().endswith((".nii", ".nii.gz")) else "kspace": str(entry)}
        prior = {"prior": settings.priors[index]} if settings.priors else {}
        recording = _recording(settings.options | prior | entry)
        subjects.setdefault(recording.label or str(recording.path.resolve()), []).append(recording)
    return list(subjects.values())


def _recording(entry: dict[str, Any]) -> Recording:
    """Check one entry of `data.files` and turn it into a `Recording`."""
    sign = None if entry.get("sign") is None else str(entry["sign"])
    require_choice("The sign of a scan in data.files", sign, (None, "1", "-1", "auto"))
    try:
        data = OmegaConf.to_object(OmegaConf.merge(Data, {key: part for key, part in entry.items() if key != "sign"}))
    except OmegaConfBaseException as error:
        raise InputError(
            f"A scan in data.files, or data.options, cannot be used ({one_line(str(error).splitlines()[0])}); "
            "give the keys that mrdyn-recon has under data., such as {kspace: a.mat, trajectory: k.npy}."
        ) from error
    assert isinstance(data, Data)
    allowed = ("phase", "magnitude") if data.phase else (*RAW_FILES, "field_map")
    if not (data.kspace or data.phase) or set(data.given()) - set(allowed):
        raise InputError(
            f"A scan in data.files names {', '.join(data.given()) or 'no file'}; give kspace with the files that go "
            "with it, or else phase and magnitude."
        )
    return Recording(dataclasses.replace(data, prior=None if data.prior == data.kspace else data.prior), sign)


def read_subject(recordings: Sequence[Recording], virtual_coils: int, kind: str, device: torch.device) -> list[Example]:
    """Return one example for each brain slice of each recording, reconstructed on `device` and kept on the host.

    `kind` is "echoes" for label maps fitted to each frame's echoes, "none" for no labels, "samples" for only the
    k-space and what its operator needs, or "images" for those and the images that they give.
    """
    examples = []
    for number, recording in enumerate(recordings):
        request, path = recording.request(device, virtual_coils), recording.path
        if recording.data.phase:
            images = images_from_request(request, by_slice=True, sign=recording.sign)
            _log_warnings(path, images.remarks)
            _log_bad_frames(path, images.quality)
            found = _from_images(images, path)
        else:
            series = series_from_request(request)
            _log_warnings(path, _remarks_for_training(series))
            if kind == "images":
                require_fully_sampled(series.scan)
            quality = quality_of_kspace(series.scan, device)
            _log_bad_frames(path, quality)
            found = _from_kspace(series, kind, quality)
        examples += [moved_to(HOST, example | {"scan": torch.tensor(number)}) for example in found]
    return examples


def require_fully_sampled(scan: RawData) -> None:
    """Refuse a scan whose own images are to be the truth, if it leaves gaps in k-space."""
    if is_undersampled(scan.geometry.grid, first_of(scan.trajectories[0]).k):
        raise InputError(
            f"{scan.path} is undersampled, so its images are no truth to compare with; give fully sampled scans, or "
            "train with experiment=ssdu."
        )


def _remarks_for_training(series: RawSeries) -> Remarks:
    series = dataclasses.replace(series, remarks=series.remarks_without_phase_terms)
    # A scan without times, as fastMRI's are, cannot have a field corrected, so that needs no warning.
    return series.remarks if series.scan.missing_timing else imaging_remarks(imaging_for(series, MbirSettings()))


def _log_warnings(path: Path, remarks: Remarks) -> None:
    for warning in remarks.warnings:
        logging.getLogger("mrdyn").warning(f"{path.name}: {warning}")


def _log_bad_frames(path: Path, quality: FrameQuality) -> None:
    if quality.bad_frames:
        causes = ", ".join(sorted(set(quality.bad_frames.values())))
        _log_warnings(
            path, Remarks(warnings=[f"Frame(s) {in_ranges(list(quality.bad_frames))} are left out ({causes})."])
        )


def _from_kspace(series: RawSeries, kind: str, quality: FrameQuality) -> list[Example]:
    """Return an example of the `kind` that `read_subject` describes for each brain slice of a raw scan."""
    scan = series.scan
    reference = series.reference.on_good_frame(quality) if series.is_own_reference else series.reference
    is_for_maps = kind not in ("samples", "images")
    lacks_echoes = (is_for_maps and not reference.has_map) or (kind == "echoes" and len(scan.trajectories) < 2)
    if scan.geometry.grid.ndim != 2:
        raise InputError(f"{scan.path} is 3D, and training works on slices; give 2D scans.")
    if lacks_echoes:
        raise InputError(
            f"{scan.path} cannot be trained on: labels need 2D slices with two or more echoes; for single-echo "
            "files give a multi-echo prior (for an array, with prior_echo_times) and use experiment=self_supervised."
        )
    reference_slices = [reference.scan.read(index, [reference.frame]) for index in range(scan.geometry.slices)]
    if is_for_maps:
        return [
            make_example(series, index, label_from_echoes=kind == "echoes", quality=quality)
            | origin(0, index, quality.good_frames)
            for index in _in_brain(reference_slices)
        ]
    examples = []
    for index in _in_brain(reference_slices):
        raw = RawSlice.calibrated(series, index, fit_echoes=reference.field_map is None, quality=quality)
        calibration = raw.calibration
        frames = quality.good_frames
        kspace = raw.kspace(frames)[:, 0] / calibration.intensity_scale
        example = readout_of(series.grid, raw.trajectories(frames)[0]) | calibration.coils_and_mask
        example |= {"kspace": kspace, "prior_field_map": calibration.static_map} | origin(0, index, frames)
        if kind == "images":
            operator = operator_of(example, calibration.static_map, raw.cache, at_echo=False)
            example["reference"] = FULLY_SAMPLED.solve(operator, kspace).value
        examples.append(example)
    return examples


def _from_images(series: ImageSeries, path: Path) -> list[Example]:
    """Return a labelled example for each brain slice of a series of multi-echo images.

    The first good frame serves as the reference scan, as it does for `method=fieldmapnet`.
    """
    times = series.echo_times
    slices = range(series.extent.geometry.slices)
    if len(times) < 2 or series.extent.frames < 2 or not series.has_magnitude:
        raise InputError(
            f"{path} cannot be trained on: labels need a series of two or more frames and echoes, with magnitudes; "
            "give a scan as {phase: [one file for each echo], magnitude: [likewise]}."
        )
    examples = []
    good = series.quality.good_frames
    images = series.read(good)
    for slice_index in _in_brain([images[:1, ..., index] for index in slices]):
        echoes = images[..., slice_index].contiguous()
        echoes = echoes / typical(echoes[0, 0].abs())
        prior_map = estimate_field_map(echoes[0], times)
        examples.append(
            {
                "echo_time": prior_map.new_tensor(times[0], dtype=torch.float64),
                "images": echoes[:, 0].clone(),
                "prior_image": echoes[0, 0].clone(),
                "prior_field_map": prior_map,
                "brain": brain_of(echoes[0, 0]),
                "field_maps": torch.stack([estimate_field_map(frame, times, initial=prior_map) for frame in echoes]),
            }
            | origin(0, slice_index, good)
        )
    return examples


def _in_brain(slices: list[Tensor]) -> list[int]:
    """Return the indices of the slices, given as k-space or images, that have enough signal to hold brain."""
    strengths = torch.stack([part.norm() for part in slices])
    return (strengths > _LEAST_SIGNAL * strengths.max()).nonzero().flatten().tolist()
