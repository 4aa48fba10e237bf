"""`method=fieldmap`: field, R2* and magnetisation from several echoes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.calibration.baseline import Baseline, fit_baseline
from mrdyn.checks import InputError, public, require_positive
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.field_map import fit_decay, fit_field
from mrdyn.methods.misfit import misfit
from mrdyn.pipelines.base import Output, Pipeline, Step
from mrdyn.pipelines.calibration import MEMORY_GIB, Calibration, Calibrator, calibrator_for, shared_maps
from mrdyn.pipelines.execution import in_memory
from mrdyn.pipelines.images import ImagePipeline
from mrdyn.pipelines.opening import open_raw
from mrdyn.pipelines.pieces import Piece, Pieces
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.pipelines.request import Method, MethodSettings, Request
from mrdyn.sampling.trajectory import of_frames

_TITLE = "Field map, R2* and magnetisation"
_OUTPUTS = [
    Output("field_map", "fmap", "desc-regularized_fieldmap", {"Units": "Hz"}),
    Output("images", "fmap", "desc-regularized_magnitude", {"Units": "arbitrary"}, view=lambda x: x[:, 0].abs()),
    Output("r2star", "anat", "R2starmap", {"Units": "1/s"}),
    Output("magnetization", "anat", "S0map", {"Units": "arbitrary"}, view=torch.abs),
]


@dataclass
class FieldMapSettings(MethodSettings):
    """As `estimate_baseline` describes them."""

    name: str = "fieldmap"
    smoothness: float | None = None
    passes: int = 3

    def check(self) -> None:
        require_positive(passes=self.passes)


class _FromKspace(RawPipeline):
    title = _TITLE

    def __init__(self, scan: RawData, calibrator: Calibrator, memory_gib: float, settings: FieldMapSettings) -> None:
        super().__init__(scan, calibrator, memory_gib)
        if len(scan.echo_times) > 1:
            scan.require_timing()
        _require_echoes(scan.echo_times)
        self.settings, self.block = settings, min(self.block, 4)
        self.outputs = [*_OUTPUTS, Output("mask", "fmap", "desc-support_mask", {"Type": "ROI"}, static=True)]

    def process(self, step: Step) -> Piece:
        fits, maps, near = [], shared_maps(step.calibration), _last_map(step)
        for frame in step.frames:
            readouts, (kspace,) = self.acquired(step.slice_index, [frame], step.calibration)
            trajectories, settings = [of_frames(readout, 0) for readout in readouts], self.settings
            fits.append(fit_baseline(self.grid, trajectories, kspace, maps, settings.smoothness, settings.passes, near))
            near = fits[-1][0].field_map
            step.advance(1)
        last, readout = fits[-1][0], trajectories[0].shifted(self.scan.echo_times[0])
        modelled = self.operator(step.calibration, readout, field_map=last.field_map, r2star=last.r2star)(
            last.images[:1]
        )
        return _piece(fits, self.scan.echo_times) | {"misfit": misfit(kspace[:1], modelled, last.images[:1])}

    def review(self, pieces: Pieces) -> None:
        super().review(pieces)
        self.warnings += fallback_note(float(pieces.whole("fallback").mean()))


class _FromImages(ImagePipeline):
    title, block = _TITLE, 1

    def __init__(self, request: Request) -> None:
        super().__init__(request, by_slice=False, sign=request.sign)
        _require_echoes(self.echo_times)
        self.outputs, self.smoothness = _OUTPUTS, request.method.smoothness
        magnitudes = self.images[0].abs()
        self.has_decay = not torch.allclose(magnitudes, magnitudes[:1], rtol=1e-4)
        if not self.has_decay:
            self.notes.append("R2* needs a magnitude for each echo, so its map is NaN, and S0 is the magnitude given.")

    def process(self, step: Step) -> Piece:
        (images,) = self.part(step.slice_index, step.frames)
        field_map, fallback = fit_field(images, self.echo_times, self.smoothness, near=_last_map(step))
        r2star, magnetization = fit_decay(images, self.echo_times, field_map)
        times = images.real.new_tensor(self.echo_times).reshape(-1, *[1] * field_map.ndim)
        modelled = magnetization * torch.exp(-times * (r2star + 2j * math.pi * field_map))
        checked = {"misfit": misfit(images.flatten(1)[None], modelled.flatten(1)[None])} if self.has_magnitude else {}
        r2star = r2star if self.has_decay else torch.full_like(r2star, torch.nan)
        return _piece([(Baseline(magnetization, r2star, field_map, images), fallback)], self.echo_times) | checked

    def review(self, pieces: Pieces) -> None:
        self.warnings += fallback_note(float(pieces.whole("fallback").mean()))
        if self.has_magnitude:
            self.report_misfit(pieces, "wrong echo times, or files out of order; a wrong unit of phase; fat; or motion")


def _last_map(step: Step) -> Tensor | None:
    return None if step.previous is None else step.previous["field_map"][-1]


def _require_echoes(times: list[float]) -> None:
    if len(set(times)) < 2:
        raise InputError(
            "The scan has a single echo time, which cannot tell the field from other phase; give a multi-echo scan."
        )


def _piece(fits: list[tuple[Baseline, Tensor]], times: list[float]) -> Piece:
    """The maps, and the `plain` phase difference to compare them with."""
    frames = [vars(baseline) | {"fallback": fallback} for baseline, fallback in fits]
    piece: dict[str, Tensor] = {name: torch.stack([frame[name] for frame in frames]) for name in frames[0]}
    later = next(echo for echo, time in enumerate(times) if time != times[0])
    product = piece["images"][:, 0] * piece["images"][:, later].conj()
    return piece | {"plain": product.angle() / (2 * math.pi * (times[later] - times[0]))}


@public
def fit_echoes(
    scan: Scan,
    calibration: Calibration | None = None,
    *,
    smoothness: float | None = FieldMapSettings.smoothness,
    passes: int = FieldMapSettings.passes,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Baseline:
    """Field, R2* and magnetisation of every frame of a multi-echo scan, as `method=fieldmap` gives them.

    Args:
        scan: with at least two echo times.
        calibration: supplies the coil maps and the support; by default, of the scan's first frame.
        smoothness: of the field map, as in `estimate_field_map`.
        passes: as in `estimate_baseline`.
        device: where to work; by default where the calibration was made.
        progress: whether to show a bar.

    Returns:
        The maps and images with the leading axes `(slices, frames)`. They are not differentiable.
    """
    settings = FieldMapSettings(FieldMapSettings.name, smoothness, passes)
    pieces = in_memory(
        _FromKspace(raw_data(scan), calibrator_for(scan, calibration, device), MEMORY_GIB, settings), progress
    )
    return Baseline(*map(pieces.whole, Baseline.__dataclass_fields__))


def _open(request: Request) -> Pipeline:
    return _FromImages(request) if request.data.phase else open_raw(request, _FromKspace)


METHOD = Method(FieldMapSettings, ("kspace", "trajectory", "sequence", "coil_maps", "magnitude", "phase"), _open)
