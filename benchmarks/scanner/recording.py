"""Collect noisy readouts, and write them as an MRD file."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from benchmarks.scanner.signal import Scanner

_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
_READOUTS_PER_WRITE = 2048


class Recording:
    """The readouts of one scan on their way to the file `path`. The noise is seeded by the file's name."""

    def __init__(self, path: Path, scanner: Scanner) -> None:
        self.path, self.scanner = path, scanner
        self.generator = np.random.default_rng(list(path.name.encode()))
        self.waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.count = 0
        with h5py.File(path, "w") as file:
            file.create_dataset("dataset/data", (0,), acquisition_dtype, maxshape=(None,))

    def add(
        self,
        samples: np.ndarray,
        dwell: float,
        height: float,
        flags: Sequence[int] = (),
        k: np.ndarray | None = None,
        **counters: int,
    ) -> None:
        """Add noise to `samples`, `(coils, samples)`, and keep them with their trajectory `k`, if they store one."""
        head = np.zeros((), acquisition_dtype["head"])
        head["active_channels"], head["number_of_samples"] = samples.shape
        head["center_sample"] = samples.shape[1] // 2 * (k is None)
        head["trajectory_dimensions"] = 0 if k is None else k.shape[1]
        head["sample_time_us"], head["flags"] = 1e6 * dwell, sum(1 << (flag - 1) for flag in flags)
        head["scan_counter"] = head["acquisition_time_stamp"] = self.count
        head["position"] = 0, 0, 1e3 * height
        head["read_dir"], head["phase_dir"], head["slice_dir"] = np.diag([-1, -1, 1])
        for name, value in counters.items():
            head["idx"][_COUNTERS.get(name, name)] = value
        values = np.ascontiguousarray(samples, np.complex64).view(np.float32).ravel()
        values = values + self.scanner.noise * self.generator.standard_normal(len(values), np.float32)
        self.waiting.append((head, np.zeros(0, np.float32) if k is None else k.astype(np.float32).ravel(), values))
        self.count += 1
        if len(self.waiting) == _READOUTS_PER_WRITE:
            self._write_waiting()

    def add_lines(
        self, lines: np.ndarray, dwell: float, height: float, ky: np.ndarray, flags: Sequence[int], **counters: int
    ) -> None:
        """Add `lines`, `(lines, coils, samples)`, at `ky`. With the flag for reversal, every second one has it."""
        for place, (samples, step) in enumerate(zip(lines, ky)):
            own = [flag for flag in flags if flag != ismrmrd.ACQ_IS_REVERSE or place % 2]
            self.add(samples, dwell, height, own, line=step + self.scanner.matrix[1] // 2, **counters)

    def finish(
        self,
        trajectory: str,
        echo_times: Sequence[float],
        repetition_time: float,
        *,
        thickness: float = 0.003,
        partitions: int = 1,
        slices: int = 1,
        echo_spacing: float = 0.0,
        parallel_imaging: str = "",
    ) -> Path:
        """Write the header, with `parallel_imaging` as XML within that element."""
        self._write_waiting()
        sizes = [*self.scanner.matrix, partitions]
        lengths = [1e3 * length for length in (*self.scanner.fov, thickness * partitions)]
        space = "".join(
            _element(name, "".join(map(_element, "xyz", values)))
            for name, values in (("matrixSize", sizes), ("fieldOfView_mm", lengths))
        )
        counts = {"kspace_encoding_step_1": sizes[1], "kspace_encoding_step_2": partitions, "slice": slices}
        limits = "".join(
            _element(name, "".join(map(_element, ("minimum", "maximum", "center"), (0, count - 1, count // 2))))
            for name, count in counts.items()
        )
        encoding = {"encodedSpace": space, "reconSpace": space, "encodingLimits": limits, "trajectory": trajectory}
        encoding["parallelImaging"] = _element("calibrationMode", "separate") + parallel_imaging
        times = [("TR", repetition_time), *(("TE", time) for time in echo_times), ("echo_spacing", echo_spacing)]
        header = _element("encoding", "".join(map(_element, encoding, encoding.values())))
        header += _element("sequenceParameters", "".join(_element(name, 1e3 * time) for name, time in times))
        with h5py.File(self.path, "r+") as file:
            xml = f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{header}</ismrmrdHeader>'
            file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        return self.path

    def _write_waiting(self) -> None:
        records = np.zeros(len(self.waiting), acquisition_dtype)
        for place, record in enumerate(self.waiting):
            records[place] = record
        with h5py.File(self.path, "r+") as file:
            file["dataset/data"].resize((self.count,))
            file["dataset/data"][self.count - len(records) :] = records
        self.waiting = []


def _element(name: str, content: object) -> str:
    return f"<{name}>{content}</{name}>"
