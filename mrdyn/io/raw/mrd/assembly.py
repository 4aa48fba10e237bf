"""Assemble a scan from readouts that carry MRD's flags and counters.

The reader of Siemens' product sequences translates its readouts into these terms too.
"""

import copy
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import ismrmrd
import numpy as np
import torch

from mrdyn.checks import InputError
from mrdyn.io.guards import require_within
from mrdyn.io.raw.bands import SliceClues, band_count, with_bands
from mrdyn.io.raw.camera import with_camera
from mrdyn.io.raw.data import LONGEST_REPETITION_TIME, RawData, filled
from mrdyn.io.raw.mrd.centres import own_centres, with_siemens_centres
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.mrd.kinds import kinds_of, left_out_notes
from mrdyn.io.raw.mrd.placement import Placement, encoded_shape, placed
from mrdyn.io.raw.mrd.sampling import Sampling, has_flag, kept_samples, polarity_of
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import (
    Fetch,
    Labels,
    Readouts,
    are_embedded,
    first_image,
    navigators_of,
    occurrences,
    ranks,
    sort_readouts,
    unlabelled_navigators,
)
from mrdyn.io.raw.units import LONGEST_DWELL_TIME, Timing, grid_from, overruled, timing_from
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.sampling.trajectory import Trajectory

_MOST_NOISE_READOUTS = 512  # noise readouts beyond this many are not read
_FEWEST_CALIBRATION_LINES = 4  # for each slice; with fewer, the calibration lines are not used for coil maps
_PLACEHOLDER_DWELL_TIME = 1e-6  # s; serves to find the lines' directions in a file that gives no dwell time
_STEPS_PER_LINE = 4  # stored trajectories are rounded to this many steps per grid line, to tell which lines are equal


class Acquisitions(NamedTuple):
    """A file's readouts, which are numbered in the order in which they are stored.

    Attributes:
        heads: the header of each readout, with MRD's fields.
        header: gives the file's header for one encoding, by that encoding's number.
        path_numbers: a number for each readout, which is equal for those that store the same trajectory.
        stored: gives that trajectory, `(samples, columns)`, by a readout's number.
        fetch: gives the samples of some readouts as they are stored.
    """

    heads: np.ndarray
    header: Callable[[int], Header]
    path_numbers: np.ndarray
    stored: Callable[[int], np.ndarray]
    fetch: Fetch


def assemble(path: Path, acquisitions: Acquisitions, options: ReadOptions) -> RawData:
    """Return the scan that the imaging readouts make, with its noise, navigators and calibration lines."""
    return _Assembly(path, acquisitions, options).scan()


class _Assembly:
    """Sorts a file's readouts by kind, slice and frame, and then builds the scan from them."""

    def __init__(self, path: Path, acquisitions: Acquisitions, options: ReadOptions) -> None:
        self.path = path
        self.source = acquisitions
        self.options = options
        self.remarks: list[str] = []
        self.heads = heads = acquisitions.heads
        self.order = np.lexsort((heads["scan_counter"], heads["acquisition_time_stamp"]))
        self.kinds, self.space = kinds_of(heads)
        imaging = heads[self._numbers("imaging")]
        self.header = with_siemens_centres(acquisitions.header(self.space), imaging)
        if (options.multiband_factor or self.header.multiband_factor) > 1 and self.header.encoded_matrix[2] <= 1:
            # Some converters count the CAIPI blips as partitions.
            heads["idx"]["kspace_encode_step_2"] = imaging["idx"]["kspace_encode_step_2"] = 0
        self.coils = int(imaging["active_channels"][0])
        if (imaging["active_channels"] != self.coils).any() or not self.coils:
            raise InputError("Its imaging readouts differ in their number of coils; export one scan at a time.")
        self.is_conjugate = "siemens" in self.header.vendor if options.conjugate is None else options.conjugate

        header = self.header
        counters = imaging["idx"]
        ndim = 3 if max(header.encoded_matrix[2], counters["kspace_encode_step_2"].max() + 1) > 1 else 2
        grid = grid_from(options, header.matrix[:ndim], header.fov[:ndim])
        self.dwell = _dwell_time(imaging[0])
        stated = {name: getattr(header, name) for name in ("echo_times", "echo_spacing", "repetition_time")}
        stated |= {"matrix": header.matrix[:ndim], "fov": header.fov[:ndim], "dwell_time": self.dwell}
        self.placement = placed(imaging, grid, header.fov[2], options.slice_spacing)
        self.reference_placement = self._reference_placement()
        self.remarks += overruled(options, stated) + self.reference_placement.doubts
        # `frame_of` maps a readout's number to its frame.
        frames = ranks(np.c_[tuple(heads["idx"][name] for name in ("repetition", "phase", "set"))])
        used = np.unique(frames[self.kinds == "imaging"])
        self.frame_of = np.searchsorted(used, frames)
        if len(used) > len(np.unique(counters["repetition"])):
            self.remarks.append("Its phase and set counters are read as further frames.")

    def scan(self) -> RawData:
        """Build the scan, with its timing, noise, navigators and calibration lines."""
        heads = self.heads
        labels = self._labels("imaging")
        # The first two frames of the first slice serve to settle the trajectory's unit and the size of a frame.
        examples = labels.numbers[(labels.slices == 0) & (labels.frames <= 1)]
        require_within(
            "samples in one frame, over all coils", self.coils * heads["number_of_samples"][examples].sum(dtype=int) / 2
        )
        try:
            self.sampling = self._sampling(self.header, examples)
        except MissingSettingsError as error:
            raise MissingSettingsError(error.cause, error.needed + self._timing(labels, False).missing) from error
        self.remarks += self.sampling.notes
        is_epi = self._is_epi(first_image(labels.where(labels.slices == 0)).numbers)
        self.timing = self._timing(labels, is_epi)
        if is_epi:
            self._mark_navigators(labels)
        self._embed_calibration()

        readouts, scan = self._image("imaging", self._labels("imaging"), self.sampling, self.timing, is_epi)
        if corrections := self.sampling.correct_centres(scan):
            self.remarks += corrections
            readouts, scan = self._image("imaging", self._labels("imaging"), self.sampling, self.timing, is_epi)
        if scan.frames < self.header.frames and scan.frames == labels.frames.max() + 1:
            self.remarks.append(
                Doubt(f"The header announces {self.header.frames} frames; the file holds {scan.frames}.")
            )
        navigators = None
        if is_epi and len((found := self._navigator_labels()).numbers):
            polarity = np.zeros(len(heads), int)
            polarity[found.numbers] = [
                polarity_of(self.sampling.line(n, self.timing.dwell_time)) for n in found.numbers
            ]
            navigators = navigators_of(found, polarity, readouts, self._fetcher(self.sampling))
        reference = self._reference()
        assert scan.shots is not None
        excitations = (int(scan.shots.max()) + 1) * int((readouts.table[0, 0, 0] >= 0).sum(1).max())
        period = self.options.repetition_time or self._repetition_time(excitations)
        scan = dataclasses.replace(
            scan,
            repetition_time=period,
            slice_times=readouts.slice_times(heads["acquisition_time_stamp"], period),
            noise=self._noise(),
            remarks=self.remarks + left_out_notes(self.kinds, self.space),
            missing_timing=self.timing.missing,
            reference=reference,
            navigators=navigators,
            encoded_shape=encoded_shape(self.header, scan, self.options),
        )
        heights, header = (self.placement.heights, self.reference_placement.heights), self.header
        clues = SliceClues(*heights, header.multiband_factor, header.slices, 1e3 * header.band_gap)
        return with_bands(scan, clues, self.options)

    def _sampling(self, header: Header, examples: np.ndarray) -> Sampling:
        """Return the sampling of the encoding with this `header`; the readouts in `examples` settle its unit."""
        return Sampling(self.heads, self.source.stored, header, self.placement.geometry.grid, examples, self.options)

    def _numbers(self, kind: str) -> np.ndarray:
        """Return the numbers of the readouts of one kind, in the order of acquisition."""
        return self.order[self.kinds[self.order] == kind]

    def _placement_of(self, kind: str) -> Placement:
        return self.reference_placement if kind == "calibration" else self.placement

    def _labels(self, kind: str, numbers: np.ndarray | None = None) -> Labels:
        """Return the counters of the readouts of one kind, or of those with these `numbers`.

        A line's label has three columns: partition, phase-encoding step and segment. Readouts are left out if their
        slice is not imaged or if they have another number of coils.
        """
        numbers = self._numbers(kind) if numbers is None else numbers
        counters = self.heads["idx"][numbers]
        lines = np.c_[counters["kspace_encode_step_2"], counters["kspace_encode_step_1"], counters["segment"]]
        labels = Labels(
            numbers,
            self._placement_of(kind).slice_of[counters["slice"]],
            self.frame_of[numbers],
            counters["contrast"],
            lines,
            counters["average"],
        )
        return labels.where((labels.slices >= 0) & (self.heads["active_channels"][numbers] == self.coils))

    def _is_epi(self, numbers: np.ndarray) -> bool:
        """Return whether the readouts of one image are the lines of an EPI.

        Converters often label EPI as Cartesian, so parallel lines that run in both directions count as EPI too.
        """
        lines = [self.sampling.line(number, self.dwell or _PLACEHOLDER_DWELL_TIME) for number in numbers]
        polarities = set(map(polarity_of, lines))
        axes = {np.ptp(line, axis=0).argmax() for line in lines}
        is_stated = self.header.trajectory == "epi" or bool(self.options.echo_spacing)
        return len(lines) > 1 and 0 not in polarities and len(axes) == 1 and (is_stated or len(polarities) > 1)

    def _timing(self, labels: Labels, is_epi: bool) -> Timing:
        """Return the timing from the options and the header, with an echo time for each contrast that occurs."""
        contrasts = np.unique(labels.echoes)
        header = self.header
        is_indexed = contrasts.max() < len(header.echo_times)
        times = [header.echo_times[contrast] for contrast in contrasts] if is_indexed else header.echo_times
        return timing_from(
            self.options,
            len(contrasts),
            is_epi=is_epi,
            echo_times=times,
            dwell_time=self.dwell,
            echo_spacing=header.echo_spacing,
        )

    def _mark_navigators(self, labels: Labels) -> None:
        """Mark as phase-correction lines the unflagged readouts that repeat one line at the start of an EPI train."""
        stores_phase_encoding = self.sampling.columns > 1
        lines = self._stored_lines(labels.numbers) if stores_phase_encoding else labels.lines[:, 1]
        trains = np.c_[labels.slices, labels.frames, labels.echoes, labels.lines[:, 0]]
        # The segment counter may count shots, or only the two directions, so trains are formed without and with it.
        for keys in (trains, np.c_[trains, labels.lines[:, 2]]):
            self.kinds[labels.numbers[unlabelled_navigators(ranks(keys), lines)]] = "phase-correction"

    def _stored_lines(self, numbers: np.ndarray) -> np.ndarray:
        """Label each readout by the phase encoding of its stored trajectory, in fractions of a grid line."""
        _, firsts, inverse = np.unique(self.source.path_numbers[numbers], return_index=True, return_inverse=True)
        lines = [self.sampling.line(number, self.timing.dwell_time) for number in numbers[firsts]]
        across = 1 - np.ptp(lines[0][:, :2], axis=0).argmax()
        fov = self.placement.geometry.grid.fov[across]
        return np.round([_STEPS_PER_LINE * np.median(line[:, across]) * fov for line in lines])[inverse]

    def _navigator_labels(self) -> Labels:
        """Return the phase-correction readouts that have the images' encoding and length, and are not calibration."""
        labels = self._labels("phase-correction")
        first = self.heads[self._numbers("imaging")[0]]
        heads = self.heads[labels.numbers]
        is_own = ~has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & (heads["encoding_space_ref"] == self.space)
        return labels.where(is_own & (heads["number_of_samples"] == first["number_of_samples"]))

    def _embed_calibration(self) -> None:
        """Count the calibration lines as imaging lines if they fill gaps between those."""
        imaging = self._labels("imaging")
        calibration = self._labels("calibration")
        heads = self.heads[calibration.numbers]
        first = self.heads[imaging.numbers[0]]
        is_alike = all((heads[name] == first[name]).all() for name in ("number_of_samples", "encoding_space_ref"))
        is_separate = self.header.calibration_mode in ("separate", "external")
        if not len(heads) or not is_alike or is_separate or self.reference_placement is not self.placement:
            return
        # The lines are compared without their segment counter.
        if are_embedded(*(part._replace(lines=part.lines[:, :2]) for part in (imaging, calibration))):
            self.kinds[calibration.numbers] = "imaging"
            self.remarks.append(f"{len(heads)} calibration readout(s) lie between the imaging lines, and join them.")

    def _image(
        self, kind: str, labels: Labels, sampling: Sampling, timing: Timing, is_epi: bool
    ) -> tuple[Readouts, RawData]:
        """Return the readouts of `labels` as a table and as a scan."""
        repeats = occurrences(np.c_[tuple(labels[1:])])
        if repeats.any() and kind == "imaging":
            self.remarks.append("Readouts with equal counters are read as further parts of one image, in order.")
        readouts, doubts = sort_readouts(labels._replace(lines=np.c_[labels.lines, repeats]))
        self.remarks += doubts
        counters = self.heads["idx"]
        shots: list[np.ndarray] = []
        steps = counters["kspace_encode_step_1"], counters["kspace_encode_step_2"], counters["segment"]
        kinds = ranks(np.c_[self.source.path_numbers, has_flag(self.heads, ismrmrd.ACQ_IS_REVERSE), *steps])
        readouts.require_alike(kinds, lambda number: sampling.line(number, timing.dwell_time))

        def build(numbers: np.ndarray, echo: int) -> Trajectory:
            # The echoes of one scan may differ in bandwidth.
            own_dwell = _dwell_time(self.heads[numbers[0]])
            uses_own = 0 < own_dwell < LONGEST_DWELL_TIME and not self.options.dwell_time
            dwell = own_dwell if uses_own else timing.dwell_time
            trajectory, own_shots = sampling.trajectory(numbers, timing._replace(dwell_time=dwell), echo, is_epi)
            shots.append(own_shots)
            return trajectory

        trajectories = readouts.trajectories(kinds, build)
        length = trajectories[0].times.shape[-1]
        load = readouts.loader(self._fetcher(sampling), length)
        geometry, first_shots = self._placement_of(kind).geometry, shots[0][filled(len(shots[0]), length)]
        scan = RawData(self.path, geometry, trajectories, readouts.table.shape[1], self.coils, None, load)
        scan = dataclasses.replace(scan, is_conjugate=self.is_conjugate, shots=torch.from_numpy(first_shots))
        if sampling.camera_axes is not None and self.heads["trajectory_dimensions"][labels.numbers].all():
            scan = with_camera(scan, sampling.camera(readouts, length))
        return readouts, scan

    def _fetcher(self, sampling: Sampling) -> Fetch:
        """Return a function that fetches readouts, drops their discarded samples and recentres ramp-sampled ones."""
        heads = self.heads
        fetch = self.source.fetch
        dwell = self.timing.dwell_time
        is_conjugate = self.is_conjugate

        def prepared(number: int, stored: np.ndarray) -> np.ndarray:
            factor = sampling.recentring(number, dwell)
            samples = stored[:, kept_samples(heads[number])]
            if factor is None:
                return samples
            # `RawData.read` conjugates the product later, so the factor must be in the file's convention.
            return samples * (factor.conj() if is_conjugate else factor)

        return lambda numbers: [prepared(number, stored) for number, stored in zip(numbers, fetch(numbers))]

    def _reference_placement(self) -> Placement:
        """Return where the calibration lines lie: at the images' slices, or at all those of a multiband scan."""
        heads = self.heads[(self.kinds == "calibration") & (self.heads["active_channels"] == self.coils)]
        slices = len(np.unique(heads["idx"]["slice"]))
        if slices <= self.placement.geometry.slices or self.options.multiband_factor == 1:
            return self.placement
        own = placed(heads, self.placement.geometry.grid, self.header.fov[2], self.options.slice_spacing)
        clues = SliceClues(self.placement.heights, own.heights, self.header.multiband_factor)
        return own if band_count(clues, self.options, False)[0] > 1 else self.placement

    def _reference(self) -> RawData | None:
        """Return the calibration lines as a scan of one image for each slice; None if there are too few.

        It holds the lines that are only for calibration, and those flagged for both calibration and imaging.
        """
        if not len(self._labels("calibration").numbers):
            return None
        is_both = (self.kinds == "imaging") & has_flag(self.heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        numbers = self.order[(is_both | (self.kinds == "calibration"))[self.order]]
        labels, slices = first_image(self._labels("calibration", numbers)), self.reference_placement.geometry.slices
        if len(set(labels.slices)) < slices or len(labels.numbers) < _FEWEST_CALIBRATION_LINES * slices:
            return None
        heads = self.heads[labels.numbers]
        sampling = copy.copy(self.sampling)
        if (space := heads["encoding_space_ref"][0]) != self.space:
            sampling = self._sampling(self.source.header(int(space)), labels.numbers)
        # Calibration lines that all run in one direction are not EPI, and so are not ramp-sampled.
        sampling.has_ramps &= bool(has_flag(heads, ismrmrd.ACQ_IS_REVERSE).any())
        # Those from a separate scan may be counted from their own first line, which moves the centre.
        sampling.header = sampling.header._replace(centres=own_centres(sampling.header, heads))
        timing = self.timing._replace(echo_times=self.timing.echo_times[:1])
        self.kinds[self._numbers("calibration")] = "reference"
        self.remarks.append(f"{len(labels.numbers)} calibration readout(s) give the coil maps, and are not imaged.")
        return self._image("calibration", labels, sampling, timing, False)[1]

    def _repetition_time(self, excitations: int) -> float | None:
        """Return the time between frames in s; None if the header gives no sensible one.

        The header's TR is between excitations of a slice, and a frame takes one for each shot and average.
        """
        duration = self.header.repetition_time * excitations
        if not 0 < duration < LONGEST_REPETITION_TIME:
            return None
        if excitations > 1:
            self.remarks.append(
                f"A frame is taken to last {excitations} times the TR; set data.repetition_time otherwise."
            )
        return duration

    def _noise(self) -> torch.Tensor | None:
        """Return the samples of the noise scans, `(coils, count)`; None if there are none for these coils."""
        numbers = np.flatnonzero((self.kinds == "noise") & (self.heads["active_channels"] == self.coils))
        numbers = numbers[:_MOST_NOISE_READOUTS]
        if not len(numbers):
            return None
        parts = [part[:, kept_samples(head)] for head, part in zip(self.heads[numbers], self.source.fetch(numbers))]
        noise = np.concatenate(parts, axis=1)
        return torch.from_numpy(noise.conj() if self.is_conjugate else noise)


def _dwell_time(head: np.void) -> float:
    """Return a readout's dwell time in s, rounded to 0.1 ns."""
    return round(float(head["sample_time_us"]), 4) / 1e6
