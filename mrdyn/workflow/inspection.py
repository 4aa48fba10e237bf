"""`method=inspect`: describe what each file holds, and how a run would read it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.array_files import ARRAY_SUFFIXES, list_arrays
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.coil_maps import read_coil_maps
from mrdyn.io.images.echoes import open_echo_images
from mrdyn.io.images.nifti import open_nifti
from mrdyn.io.pulseq.reader import read_sequence
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.remarks import Doubt, MissingSettingsError
from mrdyn.io.text import read_events
from mrdyn.workflow.image_series import image_files
from mrdyn.workflow.opening import given_map, prior_options
from mrdyn.workflow.request import Request, paths

# These `data.` settings name files. "kspace" and "phase" come before the maps that are read with their geometry.
_FILE_KEYS = (
    "kspace", "prior", "trajectory", "sequence", "coil_maps", "magnitude", "phase", "field_map", "reversed_pair",
    "events", "bold", "atlas", "coverage",
)  # fmt: skip
_SIDECAR_KEYS = ("echotime", "units", "manufacturer", "phaseencodingdirection", "totalreadouttime", "mapspace")
_MOST_DATASETS = 20  # the most datasets that are listed for an HDF5 file that cannot be read as a scan


def inspect(request: Request) -> Iterator[tuple[int, str]]:
    """Yield pairs of an indentation depth and a line of text that say what each given file holds and what it lacks.

    A file that cannot be used does not keep the others from being described. The first such error is raised at the end.
    """
    data = request.data
    inspection = _Inspection(request)
    errors = []
    files = [(key, path) for key in _FILE_KEYS for path in paths(getattr(data, key)) if str(path) != "cartesian"]
    if not files:
        raise InputError("There is nothing to inspect; name a file, as in method=inspect data.kspace=scan.h5.")
    for key, path in files:
        yield 0, str(path)
        try:
            for line in inspection.contents(path):
                yield 1, line
            for remark in inspection.reading(key, path):
                yield 1, f"Warning: {remark}" if isinstance(remark, Doubt) else remark
        except MissingSettingsError as error:
            yield 1, f"Missing: {error}"
        except InputError as error:
            errors.append(error)
            yield 1, f"Cannot be used: {error}"
    if errors:
        raise errors[0]


class _Inspection:
    """Describes files in turn. It remembers the scan and its geometry, which are needed to read the maps."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.data = request.data
        self.scan: RawData | None = None
        self.geometry: Geometry | None = None

    def contents(self, path: Path) -> Iterator[str]:
        """Yield lines on what the file holds, going by its format alone and not by the setting that names it."""
        name = path.name.lower()
        if name.endswith((".nii", ".nii.gz")):
            file = open_nifti(path)
            image = file.sample
            finite = image.values[np.isfinite(image.values)]
            yield f"Geometry: {image.geometry(3)}; {file.length} volume(s)"
            among = f", in {image.values.shape[3]} of the volumes" if image.values.shape[3] < file.length else ""
            yield f"Values: {finite.min(initial=np.inf):.4g} to {finite.max(initial=-np.inf):.4g}{among}"
            shown = [label for label in image.sidecar if label.startswith(_SIDECAR_KEYS)]
            yield from (f"Sidecar {label}: {image.sidecar[label]}" for label in shown)
        elif name.endswith((".tsv", ".csv", ".txt")):
            events = read_events(path, self.data.trial_type)
            yield from (f"Event at {onset:g} s for {length:g} s" for onset, length in events)
        elif name.endswith(".seq"):
            sequence = read_sequence(path)
            yield f"{len(sequence.k)} readouts of {len(sequence.k[-1])} samples; FOV {sequence.fov} m"
            yield f"k reaches {np.abs(np.concatenate(sequence.k)[:, :2]).max():.4g} cycles/m in the plane"
        elif path.suffix.lower() in ARRAY_SUFFIXES:
            for variable, array in list_arrays(path).items():
                yield f"Array {variable}: {array.shape}, {'complex' if array.is_complex else 'real'}"

    def reading(self, key: str, path: Path) -> Iterator[str]:
        """Yield lines on how a run would read the file as the setting `data.<key>`."""
        data = self.data
        if key in ("kspace", "prior") and not path.name.lower().endswith((".nii", ".nii.gz", ".seq")):
            yield from self._raw_reading(key, path)
        elif key == "coil_maps" and self.scan is not None:
            yield from read_coil_maps(path, self.scan.geometry, self.scan.coils, self.scan.is_conjugate)[1]
        elif key == "phase" and path == paths(data.phase)[-1]:
            sign = {"1": 1, "-1": -1}.get(str(self.request.sign))
            echoes = open_echo_images(*image_files(data), data.echo_times, sign)
            self.geometry = echoes.header.geometry(2)
            yield from echoes.remarks
        elif key == "field_map" or (key == "reversed_pair" and path == paths(data.reversed_pair)[-1]):
            yield from given_map(self.request, self.geometry).remarks

    def _raw_reading(self, key: str, path: Path) -> Iterator[str]:
        """Yield the facts and remarks of a raw k-space file: the series, or the reference scan (`prior`)."""
        try:
            scan = read_scan(path, prior_options(self.data) if key == "prior" else self.data, least_coverage=0)
        except InputError:
            yield from _datasets(path)
            raise
        if key == "kspace":
            self.scan, self.geometry = scan, scan.geometry
        yield from (f"{label}: {value}" for label, value in scan.facts().items())
        yield from dict.fromkeys(scan.remarks)
        if scan.missing_timing:
            yield f"Missing, if a field or decay is to be modelled: {' '.join(scan.missing_timing)}"


def _datasets(path: Path) -> list[str]:
    """List the names and shapes of the datasets in an HDF5 file that is not MRD, or lacks part of a scan."""
    found: list[str] = []

    def note(name: str, node: object) -> None:
        if isinstance(node, h5py.Dataset):
            found.append(f"Dataset {name}: {node.shape}")

    if path.suffix.lower() not in ARRAY_SUFFIXES and path.is_file() and h5py.is_hdf5(path):
        with contextlib.suppress(OSError, RuntimeError, KeyError), h5py.File(path, "r") as file:
            file.visititems(note)
    return found[:_MOST_DATASETS]
