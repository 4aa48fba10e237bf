"""Distortion correction of images, on measured scans and beside niimath's MEDIC: the figures of docs/images.md.

python -m benchmarks.distortion measured|series|memory
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from benchmarks.common import print_headings, print_row, public_data
from benchmarks.processes import Cost, cost_of
from benchmarks.scanner.images import EpiScanner, Frame
from benchmarks.scanner.signal import measured_head, phantom
from mrdyn.io.images.nifti import read_nifti, resample

ECHO_TIMES = (0.014, 0.032, 0.05)


def run(*words: object) -> Cost:
    """Run a program on one thread."""
    return cost_of(*words, OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", FSLOUTPUTTYPE="NIFTI_GZ")


def recon(output: Path, **files: Path | Sequence[Path]) -> Cost:
    """Run the command on files, by their keys under `data.`."""
    values = {key: own if isinstance(own, Path) else f"[{','.join(map(str, own))}]" for key, own in files.items()}
    settings = [f"data.{key}={value}" for key, value in values.items()]
    return run(Path(sys.executable).with_name("mrdyn-recon"), *settings, f"output={output}", "overwrite=true")


def medic(stem: Path, magnitudes: Sequence[Path], phases: Sequence[Path], *protocol: object) -> Cost:
    """Run niimath's MEDIC. `protocol` is the echo times in s, the total readout time and the direction."""
    times, total_time, direction = protocol
    listed = ",".join(f"{1e3 * time:g}" for time in times)
    settings = ["--te-ms", listed, "--total-readout-time", total_time, "--phase-encoding-direction", direction]
    return run("niimath", "--medic", "--magnitude", *magnitudes, "--phase", *phases, *settings, "--out-prefix", stem)


def load(folder: Path, pattern: str) -> np.ndarray:
    """The one image whose name ends so."""
    (path,) = folder.rglob(f"*{pattern}.nii.gz")
    return nibabel.Nifti1Image.from_filename(path).get_fdata(dtype=np.float32)


def pair_correlation(pair: Sequence[np.ndarray], masking: Sequence[np.ndarray]) -> float:
    """Over the voxels above 15 % of the 99th percentile of the sum of `masking`, widened by one."""
    total = sum(masking).squeeze()
    mask = ndimage.binary_dilation(total > 0.15 * np.percentile(total, 99))
    return float(np.corrcoef(*(image.squeeze()[mask] for image in pair))[0, 1])


def reversed_pair_figures(data: Path, folder: Path) -> dict[str, float]:
    """The measured AP and PA images under the GRE's map and under their own."""
    files = [data / f"heads/sub-01_dir-{direction}_epi.nii.gz" for direction in ("AP", "PA")]
    acquired = [nibabel.Nifti1Image.from_filename(path).get_fdata() for path in files]
    figures = {"Correlation as acquired": pair_correlation(acquired, acquired)}
    for name, source in (
        ("GRE", {"field_map": data / "heads/sub-01_phasediff.nii.gz"}),
        ("pair", {"reversed_pair": files}),
    ):
        for number, path in enumerate(files):
            recon(folder / f"{name}{number}", magnitude=path, **source)
        corrected = [load(folder / f"{name}{number}", "preproc_bold") for number in (0, 1)]
        figures[f"With the {name}'s map"] = pair_correlation(corrected, acquired)
        figures[f"With the {name}'s map, masked by the corrected sum"] = pair_correlation(corrected, corrected)
    difference = load(folder / "pair0", "undistorted_fieldmap") - load(folder / "GRE0", "undistorted_fieldmap")
    brain = load(folder / "GRE0", "brain_mask") > 0
    gre = read_nifti(data / "heads/sub-01_phasediff.nii.gz")
    is_measured = resample(gre.values[..., 0], gre.affine, read_nifti(files[0]).geometry(3), 0)[1]
    for name, inside in (("the brain", brain), ("the brain within the GRE's slices", brain & is_measured)):
        figures[f"The pair's map from the GRE's, in {name} (Hz, median)"] = float(np.median(abs(difference[inside])))
    return figures


def distance_from_medic(data: Path, folder: Path, echoes: int) -> float:
    """The median distance in Hz, in the brain, between our undistorted map of a measured run and niimath's."""
    magnitudes, phases = (
        sorted(data.glob(f"multi-echo-epi/*{echoes}echo*{part}*.nii.gz")) for part in ("mag", "phase")
    )
    recon(folder / f"echoes{echoes}", magnitude=magnitudes, phase=phases)
    sidecars = [json.loads(path.with_suffix("").with_suffix(".json").read_text()) for path in phases]
    protocol = (
        [own["EchoTime"] for own in sidecars],
        sidecars[0]["TotalReadoutTime"],
        sidecars[0]["PhaseEncodingDirection"],
    )
    medic(folder / f"medic{echoes}", magnitudes, phases, *protocol)
    ours, brain = (load(folder / f"echoes{echoes}", name).squeeze() for name in ("undistorted_fieldmap", "brain_mask"))
    return float(np.median(abs(ours - load(folder, f"medic{echoes}_fieldmaps").squeeze())[brain > 0]))


def measured(data: Path, folder: Path) -> None:
    """The figures on measured scans."""
    print_headings(["Figure", "Value"])
    for name, value in reversed_pair_figures(data, folder).items():
        print_row(name, value)
    for echoes in (2, 3):
        print_row(f"{echoes} echoes: our map from niimath's (Hz, median)", distance_from_medic(data, folder, echoes))


def without_frequency(scanner: EpiScanner, magnitude: Path, course: Sequence[Frame]) -> tuple[Path, np.ndarray]:
    """A series as a perfect navigator would correct it, and the frequency of each of its slices and frames in Hz."""
    _, weights, at_rest, _ = scanner.tissue(course[0])
    changes = [
        (weights * (scanner.tissue(frame)[2] - at_rest)).sum((0, 1)) / (weights.sum((0, 1)) + 1e-9) for frame in course
    ]
    frequencies = np.stack(changes, 1)
    values, phase = (
        nibabel.load(str(magnitude).replace("part-mag", part)).get_fdata() for part in ("part-mag", "part-phase")
    )
    lines = np.fft.fftfreq(scanner.shape[1], 1 / scanner.shape[1])[:, None, None]
    kspace = np.fft.fft(values * np.exp(-1j * np.pi * phase / 4096), axis=1)
    shifted = abs(np.fft.ifft(kspace * np.exp(2j * np.pi * lines * scanner.echo_spacing * frequencies), axis=1))
    sidecar = {"PhaseEncodingDirection": "j", "TotalReadoutTime": scanner.echo_spacing * (scanner.shape[1] - 1)}
    return scanner.save(str(magnitude).replace("part-mag_bold.nii.gz", "navigated"), shifted, **sidecar), frequencies


def series(data: Path, folder: Path, frames: int) -> None:
    """Temporal SNR, residual displacement and CPU time on a measured head that breathes, drifts and moves."""
    scanner = EpiScanner(measured_head(data))
    course = scanner.course(frames, breathing=1.5, drift=10.0, motion=0.003)
    magnitudes, phases = scanner.write_series(f"{folder}/three", course, ECHO_TIMES)
    gre = scanner.write_gre(f"{folder}/gre", course[0])
    fields, brains = (np.stack(part, -1) for part in zip(*(scanner.tissue(frame)[2:] for frame in course)))
    millimetres_per_hertz = 1e3 * scanner.voxel_size[1] * scanner.echo_spacing * scanner.shape[1]

    def row(name: str, images: np.ndarray, maps: np.ndarray, seconds: float | str) -> None:
        inside = images[brains[..., 0]]
        ratios = inside.mean(1) / (inside.std(1, ddof=1) + 1e-9)
        # Realignment takes up what shifts a whole frame.
        errors = np.where(brains, maps - fields, np.nan) * millimetres_per_hertz
        errors = abs(errors - np.nanmedian(errors, (0, 1, 2)))[brains]
        print_row(name, *map(float, (*np.percentile(ratios, [50, 10]), *np.percentile(errors, [50, 95]))), seconds)

    def ours(name: str, added: np.ndarray | float = 0.0, **files: Path | Sequence[Path]) -> None:
        output = folder / "".join(filter(str.isalnum, name))
        cost = recon(output, **files)
        images = load(output, "echo-2_desc-preproc_bold" if "three" in name else "desc-preproc_bold")
        row(name, images, load(output, "undistorted_fieldmap") + added, cost.seconds)

    print_headings(
        ["Correction", "tSNR, median", "tSNR, 10th percentile", "mm, median", "mm, 95th percentile", "CPU s"]
    )
    ours("static map", magnitude=magnitudes[1], field_map=gre)
    navigated, frequencies = without_frequency(scanner, magnitudes[1], course)
    ours("static map and frequency", frequencies, magnitude=navigated, field_map=gre)
    ours("dynamic, one echo", magnitude=magnitudes[1], phase=phases[1], field_map=gre)
    ours("dynamic, three echoes", magnitude=magnitudes, phase=phases)

    total_time = scanner.echo_spacing * (scanner.shape[1] - 1)
    seconds = medic(folder / "medic", magnitudes, phases, ECHO_TIMES, total_time, "j").seconds
    for echo, path in enumerate(magnitudes):
        seconds += run(
            "niimath", path, "-unwarp", folder / "medic_displacementmaps", "j", folder / f"unwarped{echo}"
        ).seconds
    maps = load(folder, "medic_fieldmaps")
    run("niimath", folder / "unwarped1", "-moco", "-1Dfile", folder / "poses.1D", folder / "realigned")
    row("niimath: MEDIC, unwarp, realign", load(folder, "realigned"), maps, seconds)
    nibabel.save(nibabel.Nifti1Image(maps * total_time, scanner.affine), folder / "shifts.nii.gz")
    at_once = ["-hmc", folder / "poses.1D", "-vsm", folder / "shifts.nii.gz", "j", "-jacobian", folder / "once.nii.gz"]
    run("niimath", magnitudes[1], "-resample", folder / "gre_magnitude1.nii.gz", *at_once)
    row("niimath: one resampling, with the Jacobian", load(folder, "once"), maps, "")


def memory(folder: Path, lengths: Sequence[int]) -> None:
    """Peak memory for three echoes of 104 x 90 x 72. Two frames are simulated, and repeated."""
    scanner = EpiScanner(phantom, (104, 90, 72), (0.002, 0.0022, 0.002))
    files = scanner.write_series(f"{folder}/two", scanner.course(2, breathing=1, drift=1, motion=0.001), ECHO_TIMES)
    print_headings(["Frames", "Peak GB", "CPU s"])
    for frames in lengths:
        for path in (*files[0], *files[1]):
            image = nibabel.Nifti1Image.from_filename(path)
            values = np.asarray(image.dataobj)[..., np.arange(frames) % 2]
            nibabel.save(nibabel.Nifti1Image(values, image.affine, image.header), path)
        cost = recon(folder / "out", magnitude=files[0], phase=files[1])
        print_row(frames, cost.gigabytes, cost.seconds)


def main() -> None:
    """Print one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["measured", "series", "memory"])
    parser.add_argument("--frames", type=int, nargs="+", help="the length of the series; several for memory")
    parser.add_argument("--folder", type=Path, help="where to keep the files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.part == "memory":
            memory(folder, arguments.frames or [8, 48])
        elif (data := public_data()) and arguments.part == "series":
            series(data, folder, (arguments.frames or [60])[0])
        elif data:
            measured(data, folder)


if __name__ == "__main__":
    main()
