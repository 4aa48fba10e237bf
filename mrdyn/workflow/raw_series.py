"""What all methods on raw data share: the series with its reference scan, its calibration, and one slice of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from mrdyn.calibration.acquisition import Acquisition
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.multiband.separation import separation_bytes
from mrdyn.calibration.reference import MEMORY_GIB, Reference, SliceCalibration
from mrdyn.calibration.slices import calibrate_slices, fallback_warnings
from mrdyn.checks import require_positive
from mrdyn.io.raw.data import RawData
from mrdyn.physics.devices import in_groups, sizes_for
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory
from mrdyn.workflow.bad_frames import quality_stages, review_frames
from mrdyn.workflow.job import Extent, Output
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results
from mrdyn.workflow.stages import Stage, Step, for_each_group

_LARGEST_BLOCK = 72  # frames; more would save little time, since the set-up is spread thinly already
_LARGEST_SET_BLOCK = 144  # frames times bands; multiband scans have many slices, and a block of them all is realigned
_WORKING_IMAGES = 40  # that a solver holds for each frame
MISFIT_CAUSES = (
    "a trajectory, its unit or its timing that is not what was played; coil maps or a field map of another position; "
    "a field map of the wrong sign or unit, or none; ghosts, folding or spikes; or too small a field of view"
)


@dataclass(frozen=True, eq=False)
class RawSeries:
    """A series of k-space with the reference scan that calibrates it.

    Attributes:
        scan: the series.
        reference: the reference scan (`prior`), with the calibration's settings.
        memory_gib: a third of it is for a block of frames, and the rest for the normal operator.
        remarks: what opening the two has shown.
    """

    scan: RawData
    reference: Reference
    memory_gib: float = MEMORY_GIB
    remarks: Remarks = field(default_factory=Remarks)

    def __post_init__(self) -> None:
        require_positive(memory_gib=self.memory_gib)
        assert self.scan.bands is None and self.scan.geometry.matches(self.reference.scan.geometry)

    @property
    def grid(self) -> Grid:
        """Of one slice, or of the volume."""
        return self.scan.geometry.grid

    @property
    def device(self) -> torch.device:
        """Where the work is done."""
        return self.reference.device

    @property
    def memory_bytes(self) -> float:
        """The budget."""
        return self.memory_gib * 2**30

    @property
    def is_own_reference(self) -> bool:
        """Whether the series is calibrated on one of its own frames."""
        return self.reference.scan is self.scan

    @property
    def remarks_without_phase_terms(self) -> Remarks:
        """The `remarks` of a method that does not model a field camera's higher orders."""
        warning = "This method uses the field camera's k0 and linear terms only; method=mbir models its higher orders."
        return self.remarks + Remarks(warnings=[] if self.scan.camera is None else [warning])

    @cached_property
    def acquisition(self) -> Acquisition:
        """Reads the series."""
        return Acquisition(self.scan, self.device, self.reference.settings.correct_ghosts)

    def extent(self, *, is_thread_safe: bool = False, largest_block: int = _LARGEST_BLOCK) -> Extent:
        """The blocks and groups that fit the budget. Groups run side by side only if the stages are thread-safe."""
        # A frame takes three copies of its k-space and the solver's images, at 8 bytes an entry.
        frame_bytes = 8 * (3 * self.scan.frame_samples + _WORKING_IMAGES * self.grid.size)
        room = self.memory_bytes / 3 / frame_bytes
        block = max(1, min(largest_block, int(room), _LARGEST_SET_BLOCK // len(self.scan.slice_sets[0])))
        blocks_at_once = min(sizes_for(self.device).concurrent_groups, int(room / min(block, self.scan.frames)))
        if for_separation := separation_bytes(self.scan, self.memory_bytes):
            blocks_at_once = min(blocks_at_once, int(self.memory_bytes / 3 / for_separation))
        return Extent(
            geometry=self.scan.geometry,
            frames=self.scan.frames,
            repetition_time=self.scan.repetition_time,
            device=self.device,
            frames_per_block=block,
            simultaneous_slices=self.scan.slice_sets,
            slices_per_group=self.reference.slices_per_group(self.memory_bytes),
            concurrent_groups=max(1, blocks_at_once) if is_thread_safe else 1,
        )


@dataclass(frozen=True)
class CalibratedSlice:
    """A slice's `calibration`, and the `ghosts` of the series, `(frames, echoes, 2)`, if that is EPI."""

    calibration: SliceCalibration
    ghosts: Tensor | None


@dataclass(frozen=True)
class RawSlice:
    """One calibrated slice of a series: it reads k-space in virtual coils without ghosts, and makes operators."""

    series: RawSeries
    index: int
    calibration: SliceCalibration
    ghosts: Tensor | None
    quality: FrameQuality
    cache: OperatorCache
    concurrency: int = 1

    @staticmethod
    def of(series: RawSeries, step: Step) -> "RawSlice":
        """The slice of a step, from the results of the calibration stage."""
        found = step.earlier(CalibratedSlice)
        quality = step.results.load(FrameQuality)
        return RawSlice(
            series, step.slice_index, found.calibration, found.ghosts, quality, step.cache, step.concurrency
        )

    @staticmethod
    def calibrated(
        series: RawSeries, index: int, *, fit_echoes: bool, quality: FrameQuality | None = None
    ) -> "RawSlice":
        """Slice `index`, calibrated now and outside any run. Without a `quality`, every frame counts as good."""
        quality = quality or FrameQuality.all_good(series.scan.frames)
        cache = OperatorCache()
        (found,) = _calibrate(series, [index], quality, cache, fit_echoes)
        return RawSlice(series, index, found.calibration, found.ghosts, quality, cache)

    @property
    def first_good(self) -> list[int]:
        """The first good frame, as a list of frames."""
        return self.quality.good_frames[:1]

    def kspace(self, frames: Sequence[int]) -> Tensor:
        """`(frames, echoes, virtual coils, samples)`."""
        return self.series.acquisition.kspace(self.index, frames, self.calibration.mixing, self.ghosts)

    def trajectories(self, frames: Sequence[int]) -> list[Trajectory]:
        """One for each echo, with times since excitation."""
        return self.series.scan.monitored(self.series.acquisition.trajectories(frames, self.ghosts), self.index, frames)

    def readouts(self, frames: Sequence[int]) -> list[Trajectory]:
        """One for each echo, with times counted from that echo, so that images come out at their echo time."""
        return [part.shifted(time) for part, time in zip(self.trajectories(frames), self.series.scan.echo_times)]

    def reference_echoes(self) -> tuple[list[Trajectory], Tensor]:
        """The trajectories of the reference scan, and its k-space, `(echoes, virtual coils, samples)`."""
        reference = self.series.reference
        trajectories, kspace = reference.echoes_of(self.index, self.calibration)
        return reference.scan.monitored(trajectories, self.index, [int(self.calibration.frame)]), kspace

    def operator(self, trajectory: Trajectory, **options: Any) -> FieldCorrectedNufft:
        """The operator with this slice's coil maps and support; `options` add maps or a tolerance, or replace those."""
        budget = {"memory_budget": self.series.memory_bytes * 2 / 3 / self.concurrency}
        return self.cache.operator(self.series.grid, trajectory, **(self.calibration.coils_and_mask | budget | options))


def calibration_stages(series: RawSeries, *, fit_echoes: bool) -> list[Stage]:
    """Find the bad frames, and calibrate. With `fit_echoes`, a multi-echo reference gets its maps fitted."""
    calibration = for_each_group(CalibratedSlice, partial(_calibrate_group, series, fit_echoes), by_block=False)
    return [*quality_stages(series.scan), calibration]


def _calibrate_group(series: RawSeries, fit_echoes: bool, steps: Sequence[Step]) -> list[CalibratedSlice]:
    quality = steps[0].results.load(FrameQuality)
    return _calibrate(series, [step.slice_index for step in steps], quality, steps[0].cache, fit_echoes)


def _calibrate(
    series: RawSeries, indices: Sequence[int], quality: FrameQuality, cache: OperatorCache, fit_echoes: bool
) -> list[CalibratedSlice]:
    reference = series.reference.on_good_frame(quality) if series.is_own_reference else series.reference
    calibrations = [
        own
        for batch in in_groups(indices, reference.slices_per_group(series.memory_bytes))
        for own in calibrate_slices(reference, batch, cache, series.memory_bytes, fit_echoes=fit_echoes)
    ]
    found = []
    for index, own in zip(indices, calibrations):
        near = None if own.ghosts is None else own.ghosts[int(own.frame), 0]
        ghosts = series.acquisition.ghosts(index, own.mixing, own.coil_maps, frames=quality.good_frames, near=near)
        found.append(CalibratedSlice(own, ghosts))
    return found


def support_output(datatype: str) -> Output:
    """The file of the support, in the BIDS folder `datatype`."""
    return Output(CalibratedSlice, lambda own: own.calibration.mask, datatype, "desc-support_mask", {"Type": "ROI"})


def review_calibration(series: RawSeries, results: Results) -> Remarks:
    """Name the bad frames and the empty slices, and say how large the ghosts were and how precise the map is."""
    remarks = review_frames(results)
    slices = results.good_slices()
    if series.acquisition.is_epi:
        source = "navigators" if series.scan.navigators else "the data"
        ghosts = [part for index in slices if (part := results.load(CalibratedSlice, index).ghosts) is not None]
        delay, phase = torch.stack(ghosts).flatten(0, 2).median(0).values.tolist()
        remarks.sidecar["NyquistGhostCorrection"] = f"From {source}, for each slice and frame"
        remarks.notes.append(
            f"Nyquist ghosts are corrected from {source}: a median delay of {delay:.2f} samples "
            f"and phase of {phase:.2f} rad."
        )
    if empty := [str(index) for index in slices if not results.load(CalibratedSlice, index).calibration.mask.any()]:
        (remarks.notes if len(empty) < len(slices) else remarks.warnings).append(
            f"No object was found in slice(s) {', '.join(empty)}, so they are zero; "
            "calibration.mask_threshold=0 keeps every voxel."
        )
    if not series.reference.finished:  # otherwise `calibrate` has warned already
        remarks.warnings += fallback_warnings(results.load(CalibratedSlice, index).calibration for index in slices)
    return remarks
