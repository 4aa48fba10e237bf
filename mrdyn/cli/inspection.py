"""`method=inspect`: what a file holds, and how it would be read."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mrdyn.checks import InputError
from mrdyn.cli.inputs import image_files, paths, prior_options
from mrdyn.cli.launch import one_line
from mrdyn.cli.recon_config import Data, ReconConfig
from mrdyn.io.array_files import ARRAY_SUFFIXES, list_arrays
from mrdyn.io.field_maps import read_field_map
from mrdyn.io.images import read_echo_images
from mrdyn.io.nifti import read_nifti
from mrdyn.io.pulseq import read_sequence
from mrdyn.io.raw import read_scan
from mrdyn.io.scan import Scan
from mrdyn.io.text import read_events
from mrdyn.sampling.trajectory import coverage

_INSPECTED = ("kspace", "prior", "field_map", "magnitude", "phase", "events", "bold", "atlas")


def inspect(config: ReconConfig) -> None:
    """Print what each given file holds. Nothing is written."""
    files = [(name, path) for name in _INSPECTED for path in paths(getattr(config.data, name))]
    if not files:
        raise InputError("There is nothing to inspect; name a file, as in method=inspect data.kspace=scan.h5.")
    for name, path in files:
        print(one_line(path), flush=True)
        for line in _describe(name, path, config):
            print(f"  {one_line(line)}", flush=True)
    for note in _interpretation(config.data):
        print(one_line(note))


def scan_facts(scan: Scan) -> dict[str, str]:
    """A scan in a few lines."""
    first, repetition = scan.trajectories[0], f"{scan.repetition_time:g} s" if scan.repetition_time else "unknown"
    return {
        "Geometry": str(scan.geometry),
        "Series": f"{scan.frames} frame(s), {scan.coils} coil(s), TR {repetition}",
        "Echo times": ", ".join(f"{time * 1e3:.4g} ms" for time in scan.echo_times),
        "Readout": f"{len(first.times)} samples, {first.times.min() * 1e3:.4g} to {first.times.max() * 1e3:.4g} ms, "
        f"reaching {coverage(scan.geometry.grid, first.k):.0%} of the grid's k-space",
        "Noise": "no noise scan" if scan.noise is None else f"{scan.noise.shape[1]} samples for whitening",
    }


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


def _describe(key: str, path: Path, config: ReconConfig) -> Iterator[str]:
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
        yield from (
            f"Event at {onset:g} s for {length:g} s" for onset, length in read_events(path, config.data.trial_type)
        )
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
        scan = read_scan(path, prior_options(config.data) if key == "prior" else config.data, least_coverage=0)
        yield from (f"{label}: {value}" for label, value in scan_facts(scan).items())
        yield from scan.notes
        yield from (f"Warning: {warning}" for warning in scan.warnings)
