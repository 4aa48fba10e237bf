"""Examples from a user's own scans, read as `mrdyn-recon` reads them."""

import dataclasses
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch import Tensor

from mrdyn.checks import InputError, one_line, require_choice
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.pipelines.base import Step
from mrdyn.pipelines.calibration import MEMORY_GIB, shared_maps
from mrdyn.pipelines.images import ImagePipeline
from mrdyn.pipelines.mbir import MbirPipeline, MbirSettings
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.pieces import Piece
from mrdyn.pipelines.request import RAW_FILES, CalibrationSettings, Data, Request, paths, with_companions
from mrdyn.solvers.scaling import typical
from mrdyn.storage import file_digest
from mrdyn.training.examples import HOST, Example, brain_of, make_example, moved_to, readout_of
from mrdyn.training.settings import DataSettings

_LEAST_SIGNAL = 0.3  # of the strongest slice's; weaker slices lie outside the brain


class Recording(NamedTuple):
    """One scan: the `data.` settings and the `sign` that `mrdyn-recon` would take for it."""

    data: Data
    sign: str | None

    @property
    def path(self) -> Path:
        """Its main file."""
        return paths(self.data.kspace or self.data.phase)[0]

    def companions(self) -> list[Path]:
        """The files that are read without being named, such as a Pulseq sequence."""
        return [path for path in with_companions(self.data.files()) if path not in self.data.files()]

    def contents(self, *, companions: bool) -> list[Any]:
        """For a hash: what its examples depend on. Format version 1 had a series and its prior, and no `companions`."""
        data = self.data
        if data == Data(kspace=data.kspace, prior=data.prior) and self.sign is None:
            return [file_digest(path) for path in data.files() + self.companions() * companions]
        return [data.options(), data.given(), self.sign, [file_digest(path) for path in with_companions(data.files())]]


class _Images(ImagePipeline):
    def process(self, step: Step) -> Piece:
        return {"echoes": self.part(step.slice_index, step.frames)}


def subjects_of(settings: DataSettings) -> list[list[Recording]]:
    """The recordings, grouped by their BIDS subject label; one without a label is its own subject."""
    if settings.priors and len(settings.priors) != len(settings.files):
        raise InputError("data.priors and data.files differ in length; give one prior for each file.")
    subjects: dict[str, list[Recording]] = {}
    for index, entry in enumerate(settings.files):
        if not isinstance(entry, dict):
            entry = {"phase" if str(entry).lower().endswith((".nii", ".nii.gz")) else "kspace": str(entry)}
        recording = _recording(
            settings.options | ({"prior": settings.priors[index]} if settings.priors else {}) | entry
        )
        label = re.search(r"sub-[A-Za-z0-9]+", recording.path.name)
        subjects.setdefault(label[0] if label else str(recording.path.resolve()), []).append(recording)
    return list(subjects.values())


def _recording(entry: dict[str, Any]) -> Recording:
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
    """One example for each brain slice of each recording, reconstructed on `device` and kept on the host.

    `kind` is "echoes" for labels from the echoes, "none" for none, or "samples" for k-space and its physics alone.
    """
    examples = []
    for data, sign in recordings:
        calibration = CalibrationSettings(virtual_coils)
        request = Request(MbirSettings(), data, calibration, sign, MEMORY_GIB, device, lambda *_: None)
        pipeline = _Images(request, by_slice=True, sign=sign) if data.phase else open_raw(request, MbirPipeline)
        for warning in pipeline.warnings:
            logging.getLogger("mrdyn").warning(f"{Recording(data, sign).path.name}: {warning}")
        if isinstance(pipeline, ImagePipeline):
            found = _from_images(pipeline, Recording(data, sign).path)
        else:
            found = _from_kspace(pipeline, kind)
        examples += [moved_to(HOST, example) for example in found]
    return examples


def _from_kspace(pipeline: MbirPipeline, kind: str) -> list[Example]:
    scan, calibrator = pipeline.scan, pipeline.calibrator
    lacks_echoes = (kind != "samples" and not calibrator.has_map) or (kind == "echoes" and len(scan.trajectories) < 2)
    if scan.geometry.grid.ndim != 2:
        raise InputError(f"{scan.path} is 3D, and training works on slices; give 2D scans.")
    if lacks_echoes:
        raise InputError(
            f"{scan.path} cannot be trained on: labels need 2D slices with two or more echoes; for single-echo "
            "files give a multi-echo prior (for an array, with prior_echo_times) and use experiment=self_supervised."
        )
    first = [calibrator.prior.read(part, [calibrator.frame]) for part in range(scan.geometry.slices)]
    if kind != "samples":
        return [make_example(scan, calibrator, part, label_from_echoes=kind == "echoes") for part in _in_brain(first)]
    examples = []
    for part in _in_brain(first):
        calibration = pipeline.calibrate(part)
        trajectories, kspace = pipeline.acquired(part, range(scan.frames), calibration)
        data = {"kspace": kspace[:, 0] / calibration["level"], "prior_field_map": calibration["static_map"]}
        examples.append(readout_of(pipeline.grid, trajectories[0]) | shared_maps(calibration) | data)
    return examples


def _from_images(pipeline: ImagePipeline, path: Path) -> list[Example]:
    """The first frame is the prior, as it is for `method=fieldmapnet`."""
    times, slices = pipeline.echo_times, range(pipeline.geometry.slices)
    if len(times) < 2 or pipeline.frames < 2 or not pipeline.has_magnitude:
        raise InputError(
            f"{path} cannot be trained on: labels need a series of two or more frames and echoes, with magnitudes; "
            "give a scan as {phase: [one file for each echo], magnitude: [likewise]}."
        )
    examples = []
    for part in _in_brain([pipeline.part(index, range(1)) for index in slices]):
        echoes = pipeline.part(part, range(pipeline.frames))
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
        )
    return examples


def _in_brain(slices: list[Tensor]) -> list[int]:
    strengths = torch.stack([part.norm() for part in slices])
    return (strengths > _LEAST_SIGNAL * strengths.max()).nonzero().flatten().tolist()
