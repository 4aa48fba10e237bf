"""What the methods that make images give back: the `Series` of a call, their remarks, and their files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.io.derivatives import phase_encoding
from mrdyn.maps.trust import unreliable_voxels
from mrdyn.methods.imaging import (
    Images,
    Imaging,
    SlicePenalty,
)
from mrdyn.workflow.given_map import review_map_magnitude
from mrdyn.workflow.job import Output, unreliable_output
from mrdyn.workflow.misfit import review_misfit
from mrdyn.workflow.raw_series import (
    MISFIT_CAUSES,
    CalibratedSlice,
    RawSeries,
    review_calibration,
    support_output,
)
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results


@dataclass(frozen=True, kw_only=True)
class Series:
    """The images of a scan, with the maps that they were reconstructed with.

    Attributes:
        images: complex, `(slices, frames, echoes, *grid.shape)`, each at its echo time.
        field_maps: `(slices, frames, *grid.shape)` in Hz.
        static_images: `(slices, frames, *grid.shape)`, the first echo as the static map gives it.
        converged: `(slices, frames)`, whether every echo reached the tolerance; None for a network's images.
        iterations: `(slices, frames)`, the most that an echo took; None likewise.
        residual: `(slices, frames)`, the largest of an echo, as in `Solution`; None likewise.
        poses: `(frames, 6)`, the head's translation in m and rotation vector in radians since the reference scan, in
            RAS and about its origin; None if motion was not estimated.
        realigned: `(slices, frames, *grid.shape)`, the first echo's magnitude with that motion undone; None likewise.
        notes: how the files were read, and the choices that were made.
        bad_frames: the frames to leave out of an analysis, each with its cause in words.
        frequency_images: like `static_images`, with one frequency for each slice and frame corrected too; None unless
            each frame has its own map. This is the usual correction, with which to compare the maps.
        frequencies: `(slices, frames)` in Hz, which that correction adds to the static map; None likewise.
    """

    images: Tensor
    field_maps: Tensor
    static_images: Tensor
    converged: Tensor | None
    iterations: Tensor | None
    residual: Tensor | None
    notes: list[str]
    bad_frames: dict[int, str] = field(default_factory=dict)
    frequency_images: Tensor | None = None
    poses: Tensor | None = None
    realigned: Tensor | None = None
    frequencies: Tensor | None = None


def imaging_remarks(imaging: Imaging) -> Remarks:
    """The series' remarks, and where its static map comes from."""
    reference, own = imaging.series.reference, Remarks()
    if not reference.has_map:
        own.warnings.append("No field is corrected; give data.field_map, or a multi-echo scan as data.prior.")
    elif reference.field_map is None and not reference.has_edited_map:
        own.notes.append(f"The static field map is estimated from the echoes of the scan {reference.scan.name}.")
    return imaging.series.remarks + own


def data_reviews(series: RawSeries) -> list[Callable[[Results], Remarks]]:
    """The reviews of the calibration, and of how well the images explain the data."""
    return [
        partial(review_calibration, series),
        partial(review_map_magnitude, series),
        lambda results: review_misfit(results, Images, lambda images: images.misfit, MISFIT_CAUSES),
    ]


def review_solves(imaging: Imaging, results: Results) -> Remarks:
    """Say which weight the noise chose, and which images did not converge."""
    remarks, slices = Remarks(), results.good_slices()
    weights = [weight for index in slices if (weight := results.load(SlicePenalty, index).weight) is not None]
    if weights:
        median = torch.stack(weights).median()
        remarks.notes.append(f"The penalty's weight follows the noise, at about {median:.2g}; method.weight fixes it.")
    residual = solver_status(results)[1]
    is_stuck = (residual > imaging.regularization.tolerance) & results.load(FrameQuality).has_phase.to(residual.device)
    stuck = {str(index): row.nonzero().flatten().tolist() for index, row in zip(slices, is_stuck) if row.any()}
    remarks.sidecar = {"Converged": not stuck, "UnconvergedFrames": stuck or None}
    if stuck:
        remarks.warnings.append(f"{int(is_stuck.sum())} image(s) did not converge; raise method.max_iterations.")
    return remarks


def solver_status(results: Results) -> tuple[Tensor, Tensor]:
    """The iterations and the residual of every solved image, each `(good slices, frames)`."""

    def status(images: Images) -> Tensor:
        assert images.iterations is not None and images.residual is not None
        return torch.stack([images.iterations.to(images.residual), images.residual], 1)

    iterations, residual = results.whole(Images, status).unbind(2)
    return iterations.long(), residual


def image_outputs(series: RawSeries, method: str) -> list[Output]:
    """The files of each echo's magnitude and phase, of the static map, and of the support."""
    scan = series.scan
    is_timed = any(scan.echo_times) or not scan.missing_timing
    outputs: list[Output] = []
    for echo, time in enumerate(scan.echo_times):
        entity = f"echo-{echo + 1}_" if len(scan.echo_times) > 1 else ""
        for function, part, units in ((torch.abs, "mag", "arbitrary"), (torch.angle, "phase", "rad")):
            sidecar = {"EchoTime": time if is_timed else None, "Units": units}
            name = f"{entity}part-{part}_desc-{method}_bold"
            outputs.append(Output(Images, partial(_part_of_echo, function, echo), "func", name, sidecar))
    # Without a map these files hold zeros, which no other tool may take for a measured field.
    absent = {} if series.reference.has_map else {"B0FieldIdentifier": None, "Description": "No field was measured"}
    hertz, arbitrary = {"Units": "Hz"} | absent, {"Units": "arbitrary"} | absent
    if series.reference.has_map:
        outputs.append(unreliable_output(CalibratedSlice, partial(_unreliable, scan.echo_times[0])))
    return [
        *outputs,
        Output(CalibratedSlice, lambda own: own.calibration.static_map, "fmap", "desc-static_fieldmap", hertz),
        Output(CalibratedSlice, lambda own: own.calibration.magnitude, "fmap", "desc-static_magnitude", arbitrary),
        support_output("func"),
    ]


def acquisition_entries(series: RawSeries) -> dict[str, Any]:
    """What the images' sidecars say of the phase encoding and the slice timing."""
    scan, is_corrected = series.scan, series.reference.has_map
    encoding = {} if scan.missing_timing else phase_encoding(series.grid, scan.trajectories[0])
    if is_corrected:
        # With these keys at the top of its sidecar, other tools would correct a corrected image again.
        encoding = {"AcquiredPhaseEncoding": encoding or None}
    return encoding | {"SliceTiming": scan.slice_times, "B0Corrected": is_corrected}


def static_series(results: Results, remarks: Remarks, tolerance: float | None, offset: float = 0.0) -> Series:
    """What a public call returns for images under the static map plus `offset` Hz.

    `tolerance` is None if no solver made them.
    """
    images = results.whole(Images, lambda block: block.values)
    calibrations = [results.load(CalibratedSlice, index).calibration for index in range(results.slices)]
    static_maps = torch.stack([calibration.static_map for calibration in calibrations])
    iterations, residual = (None, None) if tolerance is None else solver_status(results)
    return Series(
        images=images,
        field_maps=(static_maps + offset)[:, None].expand(images[:, :, 0].shape),
        static_images=images[:, :, 0],
        converged=None if residual is None or tolerance is None else residual <= tolerance,
        iterations=iterations,
        residual=residual,
        notes=remarks.notes,
        bad_frames=results.load(FrameQuality).bad_frames,
    )


def _unreliable(echo_time: float, own: CalibratedSlice) -> Tensor:
    calibration = own.calibration
    return calibration.mask & unreliable_voxels(calibration.magnitude, calibration.static_map, echo_time)


def _part_of_echo(function: Callable[[Tensor], Tensor], echo: int, images: Images) -> Tensor:
    return function(images.values[:, echo])
