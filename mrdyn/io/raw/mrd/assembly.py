"""Make a scan of readouts with MRD's flags and counters, which Siemens' own files map onto too."""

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
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.mrd.placement import placed
from mrdyn.io.raw.mrd.sampling import Sampling, has_flag, kept_samples, polarity_of
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.readouts import (
    MULTIBAND,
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
from mrdyn.io.raw.units import Timing, grid_from, overruled, timing_from
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.sampling.trajectory import Trajectory

# A readout is of the first kind whose flag it has, else imaging.
_KINDS = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA,),
    "phase-correction": (ismrmrd.ACQ_IS_PHASECORR_DATA,),
    "navigator": (
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
        ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
        ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    ),
    "coil-correction": (ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,),
    "imaging": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,),
}
_MOST_NOISE_READOUTS, _FEWEST_CALIBRATION_LINES = 512, 4


class Acquisitions(NamedTuple):
    """A file's readouts.

    Attributes:
        heads: their headers, with MRD's fields.
        header: gives the header of an encoding, by its number.
        path_numbers: equal for readouts that store the same trajectory.
        stored: gives that trajectory, `(samples, columns)`, by a readout's number.
        fetch: gives their samples as they are stored.
    """

    heads: np.ndarray
    header: Callable[[int], Header]
    path_numbers: np.ndarray
    stored: Callable[[int], np.ndarray]
    fetch: Fetch


def assemble(path: Path, acquisitions: Acquisitions, options: ReadOptions) -> RawData:
    """The images' readouts, with their noise, navigators and calibration lines."""
    return _Assembly(path, acquisitions, options).scan()


class _Assembly:
    def __init__(self, path: Path, acquisitions: Acquisitions, options: ReadOptions) -> None:
        self.path, self.source, self.options, self.remarks = path, acquisitions, options, list[str]()
        self.heads = heads = acquisitions.heads
        self.order = np.lexsort((heads["scan_counter"], heads["acquisition_time_stamp"]))
        self.kinds = np.select([has_flag(heads, *flags) for flags in _KINDS.values()], list(_KINDS), "imaging")
        if not (self.kinds == "imaging").any():
            raise InputError("It holds no imaging readouts, only noise or calibration; give the scan itself.")
        self.space = heads["encoding_space_ref"][self.kinds == "imaging"].min()
        self.kinds = np.where(
            (self.kinds == "imaging") & (heads["encoding_space_ref"] != self.space), "other", self.kinds
        )
        self.header, imaging = acquisitions.header(int(self.space)), heads[self._numbers("imaging")]
        if self.header.multiband_factor > 1:
            raise InputError(MULTIBAND)
        self.coils = int(imaging["active_channels"][0])
        if (imaging["active_channels"] != self.coils).any() or not self.coils:
            raise InputError("Its imaging readouts differ in their number of coils; export one scan at a time.")
        self.is_conjugate = "siemens" in self.header.vendor if options.conjugate is None else options.conjugate

        header, counters = self.header, imaging["idx"]
        ndim = 3 if max(header.encoded_matrix[2], counters["kspace_encode_step_2"].max() + 1) > 1 else 2
        grid = grid_from(options, header.matrix[:ndim], header.fov[:ndim])
        self.dwell = round(float(imaging["sample_time_us"][0]), 4) / 1e6
        stated = {name: getattr(header, name) for name in ("echo_times", "echo_spacing", "repetition_time")}
        stated |= {"matrix": header.matrix[:ndim], "fov": header.fov[:ndim], "dwell_time": self.dwell}
        self.geometry, places, doubts = placed(imaging, grid, header.fov[2], options.slice_spacing)
        self.remarks += overruled(options, stated) + doubts
        self.slice_of = np.full(heads["idx"]["slice"].max().item() + 1, -1)
        self.slice_of[np.unique(counters["slice"])] = places
        frames = ranks(np.c_[tuple(heads["idx"][name] for name in ("repetition", "phase", "set"))])
        used = np.unique(frames[self.kinds == "imaging"])
        self.frame_of = np.searchsorted(used, frames)
        if len(used) > len(np.unique(counters["repetition"])):
            self.remarks.append("Its phase and set counters are read as further frames.")

    def scan(self) -> RawData:
        """All of it."""
        heads, labels = self.heads, self._labels("imaging")
        examples = labels.numbers[(labels.slices == 0) & (labels.frames <= 1)]
        require_within(
            "samples in one frame, over all coils", self.coils * heads["number_of_samples"][examples].sum(dtype=int) / 2
        )
        grid, unit = self.geometry.grid, self.options.trajectory_unit
        try:
            self.sampling = Sampling(heads, self.source.stored, self.header, grid, examples, unit)
        except MissingSettingsError as error:
            raise MissingSettingsError(error.cause, error.needed + self._timing(labels, False).missing) from error
        self.remarks += self.sampling.notes
        is_epi = self._is_epi(first_image(labels.where(labels.slices == 0)).numbers)
        self.timing = self._timing(labels, is_epi)
        if is_epi:
            self._mark_navigators(labels)
        self._embed_calibration()

        readouts, scan, shots = self._image("imaging", self._labels("imaging"), self.sampling, self.timing, is_epi)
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
        excitations = shots * int((readouts.table[0, 0, 0] >= 0).sum(1).max())
        period = self.options.repetition_time or self._repetition_time(excitations)
        return dataclasses.replace(
            scan,
            repetition_time=period,
            slice_times=readouts.slice_times(heads["acquisition_time_stamp"], period),
            noise=self._noise(),
            remarks=self.remarks + self._left_out(),
            missing_timing=self.timing.missing,
            reference=reference,
            navigators=navigators,
        )

    def _numbers(self, kind: str) -> np.ndarray:
        """In the order of acquisition."""
        return self.order[self.kinds[self.order] == kind]

    def _labels(self, kind: str, numbers: np.ndarray | None = None) -> Labels:
        numbers = self._numbers(kind) if numbers is None else numbers
        counters = self.heads["idx"][numbers]
        lines = np.c_[counters["kspace_encode_step_2"], counters["kspace_encode_step_1"], counters["segment"]]
        labels = Labels(
            numbers,
            self.slice_of[counters["slice"]],
            self.frame_of[numbers],
            counters["contrast"],
            lines,
            counters["average"],
        )
        return labels.where((labels.slices >= 0) & (self.heads["active_channels"][numbers] == self.coils))

    def _is_epi(self, numbers: np.ndarray) -> bool:
        """Converters often label EPI as Cartesian; parallel lines that alternate within one echo give it away."""
        lines = [self.sampling.line(number, self.dwell or 1e-6) for number in numbers]
        polarity, axes = set(map(polarity_of, lines)), {np.ptp(line, axis=0).argmax() for line in lines}
        is_said = self.header.trajectory == "epi" or bool(self.options.echo_spacing)
        return len(lines) > 1 and 0 not in polarity and len(axes) == 1 and (is_said or len(polarity) > 1)

    def _timing(self, labels: Labels, is_epi: bool) -> Timing:
        contrasts, header = np.unique(labels.echoes), self.header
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
        """A train's first readouts that have no flag, but repeat one line."""
        stored = self.sampling.columns > 1
        lines = self._stored_lines(labels.numbers) if stored else labels.lines[:, 1]
        trains = np.c_[labels.slices, labels.frames, labels.echoes, labels.lines[:, 0]]
        # A segment counter may count shots, or only the two directions.
        for keys in (trains, np.c_[trains, labels.lines[:, 2]]):
            self.kinds[labels.numbers[unlabelled_navigators(ranks(keys), lines)]] = "phase-correction"

    def _stored_lines(self, numbers: np.ndarray) -> np.ndarray:
        """Which line of the grid each readout's stored trajectory follows."""
        _, firsts, inverse = np.unique(self.source.path_numbers[numbers], return_index=True, return_inverse=True)
        lines = [self.sampling.line(number, self.timing.dwell_time) for number in numbers[firsts]]
        across = 1 - np.ptp(lines[0][:, :2], axis=0).argmax()
        return np.round([4 * np.median(line[:, across]) * self.geometry.grid.fov[across] for line in lines])[inverse]

    def _navigator_labels(self) -> Labels:
        labels, first = self._labels("phase-correction"), self.heads[self._numbers("imaging")[0]]
        heads = self.heads[labels.numbers]
        is_own = ~has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & (heads["encoding_space_ref"] == self.space)
        return labels.where(is_own & (heads["number_of_samples"] == first["number_of_samples"]))

    def _embed_calibration(self) -> None:
        imaging, calibration = self._labels("imaging"), self._labels("calibration")
        heads, first = self.heads[calibration.numbers], self.heads[imaging.numbers[0]]
        is_alike = all((heads[name] == first[name]).all() for name in ("number_of_samples", "encoding_space_ref"))
        may_be = len(heads) and is_alike and self.header.calibration_mode not in ("separate", "external")
        if may_be and are_embedded(*(part._replace(lines=part.lines[:, :2]) for part in (imaging, calibration))):
            self.kinds[calibration.numbers] = "imaging"
            self.remarks.append(f"{len(heads)} calibration readout(s) lie between the imaging lines, and join them.")

    def _image(
        self, kind: str, labels: Labels, sampling: Sampling, timing: Timing, is_epi: bool
    ) -> tuple[Readouts, RawData, int]:
        """The readouts of `labels` as a scan, and the excitations of its first image."""
        repeats = occurrences(np.c_[tuple(labels[1:])])
        if repeats.any() and kind == "imaging":
            self.remarks.append("Readouts with equal counters are read as further parts of one image, in order.")
        readouts, doubts = sort_readouts(labels._replace(lines=np.c_[labels.lines, repeats]))
        self.remarks += doubts
        counters, shots = self.heads["idx"], []
        steps = counters["kspace_encode_step_1"], counters["kspace_encode_step_2"], counters["segment"]
        kinds = ranks(np.c_[self.source.path_numbers, has_flag(self.heads, ismrmrd.ACQ_IS_REVERSE), *steps])
        readouts.require_alike(kinds, lambda number: sampling.line(number, timing.dwell_time))

        def build(numbers: np.ndarray, echo: int) -> Trajectory:
            # The echoes of one scan may differ in bandwidth.
            own = round(float(self.heads["sample_time_us"][numbers[0]]), 4) / 1e6
            dwell = own if 0 < own < 1e-3 and not self.options.dwell_time else timing.dwell_time
            trajectory, count = sampling.trajectory(numbers, timing._replace(dwell_time=dwell), echo, is_epi)
            shots.append(count)
            return trajectory

        trajectories = readouts.trajectories(kinds, build)
        load = readouts.loader(self._fetcher(sampling), trajectories[0].times.shape[-1])
        scan = RawData(self.path, self.geometry, trajectories, readouts.table.shape[1], self.coils, None, load)
        return readouts, dataclasses.replace(scan, is_conjugate=self.is_conjugate), shots[0]

    def _fetcher(self, sampling: Sampling) -> Fetch:
        heads, fetch, dwell, is_conjugate = self.heads, self.source.fetch, self.timing.dwell_time, self.is_conjugate

        def one(number: int, stored: np.ndarray) -> np.ndarray:
            factor = sampling.recentring(number, dwell)
            samples = stored[:, kept_samples(heads[number])]
            return samples if factor is None else samples * (factor.conj() if is_conjugate else factor)

        return lambda numbers: [one(*pair) for pair in zip(numbers, fetch(numbers))]

    def _reference(self) -> RawData | None:
        """The calibration lines that are no part of the images, with those that are both."""
        if not len(self._labels("calibration").numbers):
            return None
        is_both = (self.kinds == "imaging") & has_flag(self.heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        labels = first_image(self._labels("", self.order[(is_both | (self.kinds == "calibration"))[self.order]]))
        if (
            len(set(labels.slices)) < self.geometry.slices
            or len(labels.numbers) < _FEWEST_CALIBRATION_LINES * self.geometry.slices
        ):
            return None
        heads, sampling = self.heads[labels.numbers], copy.copy(self.sampling)
        if (space := heads["encoding_space_ref"][0]) != self.space:
            grid, unit = self.geometry.grid, self.options.trajectory_unit
            sampling = Sampling(
                self.heads, self.source.stored, self.source.header(int(space)), grid, labels.numbers, unit
            )
        # A reference of plain lines has no ramps, and one from a scan of its own may count from its own first line.
        sampling.has_ramps &= bool(has_flag(heads, ismrmrd.ACQ_IS_REVERSE).any())
        sampling.header = sampling.header._replace(centres=_centres(sampling.header, heads))
        timing = self.timing._replace(echo_times=self.timing.echo_times[:1])
        self.kinds[self._numbers("calibration")] = "reference"
        self.remarks.append(f"{len(labels.numbers)} calibration readout(s) give the coil maps, and are not imaged.")
        return self._image("calibration", labels, sampling, timing, False)[1]

    def _repetition_time(self, excitations: int) -> float | None:
        """The header's TR is between excitations of a slice, and a frame takes one for each shot and average."""
        duration = self.header.repetition_time * excitations
        if excitations > 1 and 0 < duration < 60:
            self.remarks.append(
                f"A frame is taken to last {excitations} times the TR; set data.repetition_time otherwise."
            )
        return duration if 0 < duration < 60 else None

    def _noise(self) -> torch.Tensor | None:
        numbers = np.flatnonzero((self.kinds == "noise") & (self.heads["active_channels"] == self.coils))
        numbers = numbers[:_MOST_NOISE_READOUTS]
        if not len(numbers):
            return None
        parts = [part[:, kept_samples(head)] for head, part in zip(self.heads[numbers], self.source.fetch(numbers))]
        noise = np.concatenate(parts, axis=1)
        return torch.from_numpy(noise.conj() if self.is_conjugate else noise)

    def _left_out(self) -> list[str]:
        counts = dict(zip(*np.unique(self.kinds, return_counts=True)))
        notes = [f"Only the readouts of encoding {self.space} are used."] * ("other" in counts)
        kinds = [kind for kind in _KINDS if kind in counts and kind != "imaging"]
        return notes + [f"{counts[kind]} {kind} readout(s) are left out of the images." for kind in kinds]


def _centres(header: Header, heads: np.ndarray) -> list[int | None]:
    """The header's centre of each encoding step, unless it lies outside the middle half of the lines."""
    centres: list[int | None] = []
    for axis, stated in enumerate(header.centres, 1):
        steps = heads["idx"][f"kspace_encode_step_{axis}"].astype(int)
        middle, centre = (
            (steps.min() + steps.max() + 1) // 2,
            header.encoded_matrix[axis] // 2 if stated is None else stated,
        )
        centres.append(centre if abs(centre - middle) <= np.ptp(steps) / 4 else middle)
    return centres
