"""`method=inspect`: what a file holds, and how it would be read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.array_files import ARRAY_SUFFIXES, list_arrays
from mrdyn.io.images.echoes import read_echo_images
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.images.nifti import read_nifti
from mrdyn.io.pulseq.reader import read_sequence
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.text import read_events
from mrdyn.pipelines.images import image_files
from mrdyn.pipelines.opening import prior_options
from mrdyn.pipelines.request import Data, paths

_INSPECTED = ("kspace", "prior", "field_map", "magnitude", "phase", "events", "bold", "atlas")


def inspect(data: Data) -> Iterator[tuple[int, str]]:
    """Lines, each with its depth of indentation, that say what each given file holds."""
    files = [(name, path) for name in _INSPECTED for path in paths(getattr(data, name))]
    if not files:
        raise InputError("There is nothing to inspect; name a file, as in method=inspect data.kspace=scan.h5.")
    for name, path in files:
        yield 0, str(path)
        yield from ((1, line) for line in _describe(name, path, data))
    yield from ((0, note) for note in _interpretation(data))


def _interpretation(data: Data) -> list[str]:
    """What a run would note as it reads the phase images, and the field map onto the scan."""
    notes, geometry = list[str](), None
    if data.phase:
        phases, magnitudes = image_files(data)
        geometry = read_echo_images(phases, magnitudes, data.echo_times, notes).header.geometry(2)
    if data.field_map:
        geometry = read_scan(Path(data.kspace), data, least_coverage=0).geometry if data.kspace else geometry
        read_field_map(Path(data.field_map), geometry, data.field_map_unit, data.field_map_flip, notes)
    return notes


def _describe(key: str, path: Path, data: Data) -> Iterator[str]:
    name = path.name.lower()
    if name.endswith((".nii", ".nii.gz")):
        image = read_nifti(path)
        finite = image.values[np.isfinite(image.values)]
        yield f"Geometry: {image.geometry(3)}; {image.values.shape[3]} volume(s)"
        yield f"Values: {finite.min(initial=np.inf):.4g} to {finite.max(initial=-np.inf):.4g}"
        yield from (
            f"Sidecar {label}: {value}"
            for label, value in image.sidecar.items()
            if label.startswith(("echotime", "units"))
        )
    elif name.endswith((".tsv", ".csv", ".txt")):
        yield from (f"Event at {onset:g} s for {length:g} s" for onset, length in read_events(path, data.trial_type))
    elif name.endswith(".seq"):
        sequence = read_sequence(path)
        yield f"{len(sequence.k)} readouts of {len(sequence.k[-1])} samples; FOV {sequence.fov} m"
        yield f"k reaches {np.abs(np.concatenate(sequence.k)[:, :2]).max():.4g} cycles/m in the plane"
    else:
        if path.suffix.lower() in ARRAY_SUFFIXES:
            for variable, array in list_arrays(path).items():
                yield f"Array {variable}: {array.shape}, {'complex' if array.is_complex else 'real'}"
        if key not in ("kspace", "prior"):
            return
        scan = read_scan(path, prior_options(data) if key == "prior" else data, least_coverage=0)
        yield from (f"{label}: {value}" for label, value in scan.facts().items())
        yield from scan.notes
        yield from (f"Warning: {warning}" for warning in scan.warnings)
