"""A lab's everyday protocols through `mrdyn-recon`, on k-space from `benchmarks.scanner`, with all maps estimated."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

from benchmarks.common import print_headings, print_row, public_data
from benchmarks.scanner import sequences
from benchmarks.scanner.sequences import Epi
from benchmarks.scanner.signal import Head, Scanner, State, measured_head


class Run(NamedTuple):
    """The `folder` of a finished run, its processor time in `seconds`, and its peak memory in `gigabytes`."""

    folder: Path
    seconds: float
    gigabytes: float

    def path(self, ending: str) -> Path:
        """Of the output whose name has this `ending`."""
        return next(self.folder.rglob(f"*{ending}.nii.gz"))

    def values(self, ending: str = "part-mag_*bold") -> np.ndarray:
        """`(nx, ny, nz, frames)`."""
        return nibabel.Nifti1Image.from_filename(self.path(ending)).get_fdata()


def recon(scan: Path, *settings: str) -> Run:
    """Run the command on `scan` in a process of its own, and print its warnings."""
    folder = Path(tempfile.mkdtemp(prefix=scan.stem, dir=scan.parent)) / "run"
    line = [sys.executable, "-c", "from mrdyn.cli.recon import main; main()", f"data.kspace={scan}", *settings]
    with subprocess.Popen([*line, f"output={folder}"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        assert process.stdout is not None
        output = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(output)
    for warning in (line for line in output.splitlines() if line.startswith("Warning")):
        print(f"{scan.stem}: {warning}", file=sys.stderr)
    return Run(folder, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9)


def error_of(images: np.ndarray, truth: np.ndarray, brain: np.ndarray) -> float:
    """The relative error over the `brain`, after the best common scale."""
    own, wanted = images[brain], truth[brain]
    return float(np.linalg.norm(own * (own @ wanted) / (own @ own) - wanted) / np.linalg.norm(wanted))


def fluctuation(series: np.ndarray, brain: np.ndarray) -> float:
    """The root mean square over the `brain` of each voxel's deviation in time, over the mean signal."""
    return float(np.sqrt(series[brain].var(-1, ddof=1).mean()) / series[brain].mean())


def largest_leak(change: np.ndarray, response: np.ndarray, index: int) -> float:
    """The largest share of the `response`, `(nx, ny)`, of slice `index` that another slice of `change` shows."""
    # It would leak to wherever its slice folds, so every shift along the phase encoding is tried.
    patterns = np.stack([np.roll(response, shift, 1) for shift in range(response.shape[1])])
    amplitudes = np.einsum("sxy,xyz->sz", patterns, change)
    return float(abs(np.delete(amplitudes, index, 1)).max() / amplitudes[0, index])


def reference(folder: Path, head: Head) -> None:
    """A 64 x 64 GRE as `data.prior` of an 80 x 80 EPI, beside its map as `data.field_map`."""
    scanner, heights = Scanner(head), np.arange(16) * 0.003 - 0.024
    gre = sequences.gre(folder / "gre.h5", scanner, heights)
    between = sequences.gre(folder / "between.h5", scanner, np.arange(13) * 0.004 - 0.0255)
    two_steps = f"data.field_map={recon(gre, 'method=fieldmap').path('regularized_fieldmap')}"
    print_headings(["Since the GRE", "Its map as data.field_map", "As data.prior", "Likewise, with 4 mm slices"])
    changes = {"nothing": State(), "2 mm": State(shift=(0.001, 0.0014, 0.001)), "40 Hz": State(frequency=40.0)}
    for number, (label, state) in enumerate(changes.items()):
        scan = sequences.epi(folder / f"epi{number}.h5", scanner, heights, [state] * 2)
        truth, _, brain = scanner.truth(heights, state)
        runs = (recon(scan, setting) for setting in (two_steps, f"data.prior={gre}", f"data.prior={between}"))
        print_row(label, *(error_of(run.values()[..., 0], truth, brain) for run in runs))


def multiband(folder: Path, head: Head) -> None:
    """One to four bands with 16 coils and twofold acceleration. Frames: rest, an activation, and a breath of 3 Hz."""
    scanner, heights = Scanner(head, coils=16), np.arange(12) * 0.0075 - 0.033

    def activation(points: np.ndarray) -> np.ndarray:
        return 1 + 0.1 * (np.linalg.norm(points - [0.02, -0.01, heights[5]], axis=-1) < 0.014) * (
            points[..., 2] == heights[5]
        )

    states = [State(), State(gain=activation), State(breathing=3.0)]
    gre = sequences.gre(folder / "gre.h5", scanner, heights)
    truth, field, brain = scanner.truth(heights)
    response, breath = scanner.truth(heights, states[1])[0] - truth, scanner.truth(heights, states[2])[1] - field
    print_headings(["Bands", "Error", "Largest leak", "Error of the breath (Hz)", "Processor time (s)"])
    for bands in (1, 2, 3, 4):
        run = recon(
            sequences.epi(folder / f"bands{bands}.h5", scanner, heights, states * 4, bands=bands, same_noise=(0, 1)),
            f"data.prior={gre}",
        )
        images, maps = run.values(), run.values("fieldmapnet_fieldmap")
        leak = largest_leak(images[..., 1] - images[..., 0], response[..., 5], 5)
        missed = np.sqrt(np.mean((maps[..., 2] - maps[..., 0] - breath)[brain] ** 2))
        print_row(bands, error_of(images[..., 0], truth, brain), leak, float(missed), run.seconds)


def volumes(folder: Path, head: Head) -> None:
    """The fluctuation of 3D scans under 2 Hz of breathing from shot to shot, over that of a still scan."""
    scanner, heights, states = Scanner(head, matrix=(64, 64)), np.arange(16) * 0.00375 - 0.024, [State()] * 6
    prior, brain = f"data.prior={sequences.gre(folder / 'gre.h5', scanner, heights, 48)}", scanner.truth(heights)[2]
    readouts = {
        "3D EPI": (Epi(), 1),
        "without navigators": (Epi(has_navigators=False), 1),
        "2 x 2 with blipped CAIPI": (Epi(), 2),
        "stack of spirals": (None, 1),
    }
    print_headings(["Readout", "Static map (method=mbir)", "Default"])
    for number, (label, (readout, step)) in enumerate(readouts.items()):
        still, breathing = (
            sequences.volume(
                folder / f"v{number}-{size}.h5", scanner, heights, states, size, readout, partition_step=step
            )
            for size in (0, 2)
        )
        print_row(
            label,
            *(
                fluctuation(recon(breathing, prior, method).values(), brain)
                / fluctuation(recon(still, prior, method).values(), brain)
                for method in ("method=mbir", "method=fieldmapnet")
            ),
        )


def large(folder: Path, head: Head) -> None:
    """The memory and time of a 104 x 90 x 72 series of eight bands and 32 coils."""
    scanner, heights = Scanner(head, 32, (104, 90), (0.208, 0.2)), np.arange(72) * 0.002 - 0.071
    gre = sequences.gre(folder / "gre.h5", scanner, heights[::2] + 0.001, 52)
    readout = Epi((0.033,), acceleration=1, partial_fourier=1.0, echo_spacing=5.8e-4, has_reference_lines=False)
    truth, _, brain = scanner.truth(heights)
    # These frames are a whole block, and a longer series only has more of those.
    states = [State(frequency=np.sin(frame)) for frame in range(18)]
    run = recon(sequences.epi(folder / "large.h5", scanner, heights, states, readout, bands=8), f"data.prior={gre}")
    print_headings(["Frames", "Error", "Peak memory (GB)", "Processor time a frame, with the set-up (s)"])
    print_row(len(states), error_of(run.values()[..., 0], truth, brain), run.gigabytes, run.seconds / len(states))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (reference, multiband, volumes, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the scans and the outputs")
    arguments = parser.parse_args()
    if (data := public_data()) is not None:
        with tempfile.TemporaryDirectory() as scratch:
            tables[arguments.table](arguments.keep or Path(scratch), measured_head(data))
