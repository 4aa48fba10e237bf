"""FieldMapNet on raw data.

Each frame's overall frequency comes first. The series is reconstructed with that and the static map, which gives each
frame's pose. The phase of each frame against the moved reference scan (`prior`) gives its field map, and the series is
reconstructed again with those maps.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.frequency import off_resonance
from mrdyn.calibration.quick_look import is_cartesian
from mrdyn.checks import InputError
from mrdyn.methods.fieldmapnet.context import context_inputs, context_stages
from mrdyn.methods.fieldmapnet.echoes import with_preprocessed_echoes
from mrdyn.methods.fieldmapnet.motion_stages import (
    Motion,
    pose_stages,
    reference_for,
    reference_slice,
    with_realignment,
)
from mrdyn.methods.fieldmapnet.receiver_phase import field_correction
from mrdyn.methods.fieldmapnet.results import (
    FIELD_MAPS_OUTPUT,
    FieldCorrection,
    FieldEstimates,
    FieldMaps,
    FirstImages,
    ReferenceSlice,
    TransformedKspace,
)
from mrdyn.methods.fieldmapnet.settings import (
    TITLE,
    Comparison,
    FieldEstimator,
    FieldMapNetSettings,
    Network,
    field_estimator,
)
from mrdyn.methods.frame_frequencies import (
    Frequencies,
    ReferenceSignal,
    find_frequencies,
    frequency_remarks,
    slice_frequencies,
)
from mrdyn.methods.imaging import (
    Images,
    Imaging,
    SliceSolver,
    imaging_for,
    preparation_stages,
    reference_image,
    solved_images,
)
from mrdyn.methods.imaging_results import (
    acquisition_entries,
    data_reviews,
    image_outputs,
    imaging_remarks,
    review_solves,
)
from mrdyn.motion.reference import ReferenceImage
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.physics.encoding.time_segment_images import data_term_from, time_segment_images
from mrdyn.sampling.trajectory import Trajectory, leading_axes
from mrdyn.solvers.least_squares import data_term
from mrdyn.solvers.solution import Solution
from mrdyn.workflow.bad_frames import bad_frame_columns
from mrdyn.workflow.job import Job
from mrdyn.workflow.raw_series import (
    RawSeries,
    RawSlice,
)
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step, for_each_block, for_each_slice, for_the_volume

# A static map that moves by less than this, in cycles at the echo time (root mean square), needs no new images.
_SAME_MAP = 0.015
# Images that give only their phase may be rough. These tolerances cost hundredths of a Hz.
_PHASE_OPERATOR_TOLERANCE = 5e-3
_PHASE_SOLVER_TOLERANCE = 1e-3
_SEGMENT_IMAGES_PER_FRAME = 6  # in whole grids: about 12 time segments, in a mask of half the grid


@dataclass(frozen=True)
class DynamicImaging:
    """What FieldMapNet's stages need.

    Attributes:
        imaging: the series and its penalty.
        estimator: of each frame's field.
        motion: None if it is not estimated.
        keeps_segment_images: whether the first echo is transformed once for all its solves.
    """

    imaging: Imaging
    estimator: FieldEstimator
    motion: Motion | None
    keeps_segment_images: bool


def kspace_job(
    series: RawSeries,
    settings: FieldMapNetSettings,
    network: Network | None = None,
    events: Sequence[tuple[float, float]] = (),
    *,
    in_memory: bool,
) -> Job:
    """Give each frame of `series` its map, and reconstruct it. `in_memory` says that no result goes to the disk."""
    scan = series.scan
    series.reference.require_same_echo_time(scan)
    imaging = imaging_for(series, settings, scale_follows_series=True)
    _require_map(series)
    # A user's network may keep state between calls, so only our own is shared among threads.
    extent = series.extent(is_thread_safe=network is None or type(network) is FieldMapNet)
    estimator, of_weights = field_estimator(extent, scan.echo_times[0], settings.estimator, network)
    motion = None
    if settings.motion:
        magnitudes = (_static_magnitudes, _frequency_magnitudes, _dynamic_magnitudes)
        motion = Motion(extent, scan.echo_times[0], _frequency_magnitudes, magnitudes, events)
    inputs = DynamicImaging(imaging, estimator, motion, _segment_images_pay(series, in_memory))
    job = Job(
        title=TITLE,
        inputs=inputs,
        extent=extent,
        stages=[
            *stages_before_maps(inputs),
            *context_stages(estimator.context, partial(_own_inputs, inputs)),
            for_each_block(FieldEstimates, partial(estimate_maps, inputs)),
            for_the_volume(FieldCorrection, partial(field_correction, series, motion), by_block=False),
            for_each_block(FieldMaps, correct_maps),
            for_each_block(Images, partial(reconstruct_with_maps, inputs)),
        ],
        remarks=imaging_remarks(imaging) + of_weights,
        reviews=[*data_reviews(series), partial(_review_frequency, series), partial(review_solves, imaging)],
        confounds=[bad_frame_columns],
        outputs=[*image_outputs(series, settings.name), FIELD_MAPS_OUTPUT],
        acquisition=acquisition_entries(series),
    )
    return with_preprocessed_echoes(with_realignment(job, motion), motion, scan.echo_times)


def stages_before_maps(inputs: DynamicImaging) -> list[Stage]:
    """All that `images_to_compare` builds on."""
    return [
        *preparation_stages(inputs.imaging, fit_echoes=inputs.imaging.series.reference.lender is None),
        for_each_slice(ReferenceSlice, partial(prepare_reference, inputs)),
        for_the_volume(Frequencies, partial(find_frequencies, inputs.imaging), by_block=False),
        for_each_block(TransformedKspace, partial(transform_kspace, inputs)),
        for_each_block(FirstImages, partial(reconstruct_first_images, inputs)),
        *pose_stages(inputs.motion),
    ]


def prepare_reference(inputs: DynamicImaging, step: Step) -> ReferenceSlice:
    """The reference's image and maps, ready to move with the head."""
    return reference_slice(inputs.motion, reference_image(SliceSolver.of(inputs.imaging, step)))


def transform_kspace(inputs: DynamicImaging, step: Step) -> TransformedKspace:
    """Take out each frame's frequency in this slice, and go through the adjoint NUFFTs once for all solves."""
    solver = SliceSolver.of(inputs.imaging, step)
    raw = solver.raw
    readout, kspace = raw.readouts(step.frames)[0], raw.kspace(step.frames)[:, 0]
    frequencies = slice_frequencies(ReferenceSignal(solver, step.earlier(ReferenceSlice).at_rest.image), step, kspace)
    if not inputs.keeps_segment_images:
        return TransformedKspace(frequencies, None)
    operator = raw.operator(readout, field_map=raw.calibration.static_map)
    kspace = _demodulated(kspace, readout, frequencies)  # which frees the block as it was read
    return TransformedKspace(frequencies, time_segment_images(operator, kspace))


def reconstruct_first_images(inputs: DynamicImaging, step: Step) -> FirstImages:
    """The first echo without and with each frame's frequency. Both share one normal operator, so they are one solve.

    Its tolerance is looser than that of the final images, since these give only the pose and the phase.
    """
    solver, transformed = SliceSolver.of(inputs.imaging, step), step.earlier(TransformedKspace)
    final = solver.regularization.tolerance
    solver = _with_tolerance(solver, max(final, min(10 * final, _PHASE_SOLVER_TOLERANCE)))
    readout, frequencies = solver.raw.readouts(step.frames)[0], transformed.frequencies
    operator = solver.raw.operator(readout, field_map=solver.raw.calibration.static_map)
    data = None
    if transformed.segments is not None:
        data = data_term_from(operator, transformed.segments, torch.stack([frequencies, 0 * frequencies]))
    if data is None:
        kspace = solver.raw.kspace(step.frames)[:, 0]
        data = data_term(operator, torch.stack([kspace, _demodulated(kspace, readout, frequencies)]))
    return FirstImages(*solver.regularization.minimise(data, solver.intensity_scale).value)


def images_to_compare(inputs: DynamicImaging, step: Step) -> tuple[Tensor | None, ReferenceImage]:
    """The first echo under the static map as it has moved with the head, and the reference moved likewise.

    The images are None if the map has moved so little that `FirstImages.frequency` serves.
    """
    at_rest, moved = step.earlier(ReferenceSlice).at_rest, reference_for(inputs.motion, step)
    signal = at_rest.image.detach().abs()
    cycles = (moved.static_map - at_rest.static_map).detach() * inputs.imaging.series.scan.echo_times[0]
    if not (cycles * signal).norm(dim=(-2, -1)).max() > _SAME_MAP * signal.norm():
        return None, moved
    solver = _with_tolerance(SliceSolver.of(inputs.imaging, step), _PHASE_SOLVER_TOLERANCE)
    start = step.earlier(FirstImages).frequency
    return _solve_first_echo(solver, step, moved.static_map, start, tolerance=_PHASE_OPERATOR_TOLERANCE).value, moved


def estimate_maps(inputs: DynamicImaging, step: Step) -> FieldEstimates:
    """Each frame's field map, from how its phase differs from that of the reference."""
    images, reference = images_to_compare(inputs, step)
    raw = RawSlice.of(inputs.imaging.series, step)
    maps = inputs.estimator.maps(
        _comparison(step, images, reference),
        step.earlier(FrameQuality).has_phase[step.frames.start : step.frames.stop],
        raw.operator(raw.readouts(step.frames)[0]),
        context_inputs(inputs.estimator.context, step),
    )
    return FieldEstimates(maps, images)


def _own_inputs(inputs: DynamicImaging, step: Step) -> Tensor:
    return inputs.estimator.inputs(_comparison(step, *images_to_compare(inputs, step)))


def _comparison(step: Step, images: Tensor | None, reference: ReferenceImage) -> Comparison:
    images = step.earlier(FirstImages).frequency if images is None else images
    return Comparison(
        images, reference, step.earlier(TransformedKspace).frequencies, step.earlier(Frequencies).receiver_phase
    )


def correct_maps(step: Step) -> FieldMaps:
    """The estimates with the last correction for the receiver's phase."""
    return FieldMaps(step.earlier(FieldEstimates).values + step.earlier(FieldCorrection).value)


def reconstruct_with_maps(inputs: DynamicImaging, step: Step) -> Images:
    """Every echo under each frame's own map."""
    solver, maps = SliceSolver.of(inputs.imaging, step), step.earlier(FieldMaps).values
    start = step.earlier(FieldEstimates).compared_images
    start = step.earlier(FirstImages).frequency if start is None else start
    echoes = [_solve_first_echo(solver, step, maps - step.earlier(TransformedKspace).frequencies[:, None, None], start)]
    if later_readouts := solver.raw.readouts(step.frames)[1:]:
        later_kspace = solver.raw.kspace(step.frames).unbind(1)[1:]
        echoes += [solver.solve(readout, kspace, maps) for readout, kspace in zip(later_readouts, later_kspace)]
    return solved_images(solver.raw, step.frames, maps, echoes)


def _solve_first_echo(
    solver: SliceSolver, step: Step, field_maps: Tensor, initial: Tensor, **operator_options: float
) -> Solution:
    """Solve under `field_maps` plus each frame's frequency.

    The block's k-space is read only if its time-segment images do not cover those maps.
    """
    raw, transformed = solver.raw, step.earlier(TransformedKspace)
    readout = raw.readouts(step.frames)[0]
    operator = raw.operator(readout, field_map=field_maps, **operator_options)
    data = None if transformed.segments is None else data_term_from(operator, transformed.segments)
    if data is None:
        data = data_term(operator, _demodulated(raw.kspace(step.frames)[:, 0], readout, transformed.frequencies))
    return solver.regularization.minimise(data, solver.intensity_scale, initial)


def _demodulated(kspace: Tensor, readout: Trajectory, frequencies: Tensor) -> Tensor:
    """`(frames, coils, samples)` without the frames' `frequencies`. Times count from the echo, so its phase stays."""
    return kspace * off_resonance(-frequencies, readout.times)[:, None].to(kspace.dtype)


def _review_frequency(series: RawSeries, results: Results) -> Remarks:
    correction = float(results.load(FieldCorrection).value.detach())
    return frequency_remarks(
        results.load(Frequencies), series.scan.echo_times[0], results.load(FrameQuality), correction
    )


def _with_tolerance(solver: SliceSolver, tolerance: float) -> SliceSolver:
    return dataclasses.replace(solver, regularization=dataclasses.replace(solver.regularization, tolerance=tolerance))


def _segment_images_pay(series: RawSeries, in_memory: bool) -> bool:
    """They need one trajectory for all frames and no phase terms, and Cartesian lines have no NUFFT to spare."""
    scan, first = series.scan, series.scan.trajectories[0]
    # Without a disk, those of all slices must fit in memory beside the work on one.
    total_bytes = 8 * _SEGMENT_IMAGES_PER_FRAME * scan.geometry.slices * scan.frames * series.grid.size
    fits = not in_memory or total_bytes < series.memory_bytes / 3
    return fits and scan.camera is None and not leading_axes(first) and not is_cartesian(series.grid, first.k)


def _require_map(series: RawSeries) -> None:
    if not series.reference.has_map:
        swapped = " The series has several, so the two files may be swapped." if len(series.scan.echo_times) > 1 else ""
        raise InputError(
            f"FieldMapNet starts from a static map, and {series.reference.name} has a single echo; "
            f"give a multi-echo scan as data.prior, or data.field_map.{swapped}"
        )


def _static_magnitudes(results: Results, index: int, block: range) -> Tensor:
    return results.load(FirstImages, index, block).static.abs()


def _frequency_magnitudes(results: Results, index: int, block: range) -> Tensor:
    return results.load(FirstImages, index, block).frequency.abs()


def _dynamic_magnitudes(results: Results, index: int, block: range) -> Tensor:
    return results.load(Images, index, block).values[:, 0].abs()
