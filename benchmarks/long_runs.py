"""Time and peak memory of whole runs, each in a process of its own."""

import argparse
import pstats
import re
import sys
import tempfile
from functools import cache
from pathlib import Path

import torch

from benchmarks.common import print_headings, print_row
from benchmarks.processes import cost_of
from benchmarks.workloads import paper_slice
from mrdyn import reconstruct
from mrdyn.io.geometry import Geometry
from mrdyn.io.raw.mrd.writer import write_mrd
from mrdyn.simulation.head import Head
from mrdyn.simulation.physiology import draw_course
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Physiology, Protocol

_ARITHMETIC = re.compile("fft|linalg|embedding_bag|conv2d|dense.py|hermitian.py")  # as cProfile names them


def measure(*arguments: object, **environment: str) -> tuple[float, float]:
    """Wall time in s and peak memory in GB of a Python process."""
    cost = cost_of(sys.executable, *arguments, **environment)
    return cost.wall_seconds, cost.gigabytes


def write_scan(folder: Path, protocol: Protocol, whole_head: bool = False) -> list[str]:
    """Eight simulated frames, repeated, since only the cost is measured; of each slice, or of the middle one alone."""
    scanner = Scanner(Head(100001), protocol, 1)
    course = draw_course(Physiology(breathing=3.0, translation=5e-4, rotation=0.5), 8, 3.1, 1)
    geometry = Geometry(scanner.grid, protocol.slices, scanner.affine)
    sources = range(protocol.slices) if whole_head else [protocol.slices // 2] * protocol.slices
    files = {
        "kspace": (scanner.trajectories, lambda index: scanner.series(index, course)[0], protocol.frames),
        "prior": (scanner.prior_trajectories, lambda index: scanner.prior(index)[0][None], 1),
    }
    for key, (trajectories, simulate, count) in files.items():
        kspace = list(map(cache(simulate), sources))
        frames = (
            (index, frame, part[frame % len(part)]) for frame in range(count) for index, part in enumerate(kspace)
        )
        write_mrd(
            folder / f"{key}.h5", geometry, trajectories, frames, shots=1, repetition_time=3.1, field_strength=3.0
        )
    return [*(f"data.{key}={folder / key}.h5" for key in files), f"output={folder / 'out'}", "overwrite=true"]


def paper(folder: Path, arguments: list[str]) -> None:
    """The FieldMapNet experiment: 80 x 80, 65 frames, 32 coils. On one thread, as the profiler sees no other."""
    seconds, memory = measure("-m", "cProfile", "-o", folder / "profile", "recon.py", *arguments, OMP_NUM_THREADS="1")
    rows = pstats.Stats(str(folder / "profile")).stats
    total = {(Path(file).name, name): row[3] for (file, _, name), row in rows.items()}
    network = total["field_update.py", "update_field_map"]
    checks = (
        ("frame_survey.py", "survey_kspace"),
        ("frame_frequencies.py", "find_frequencies"),
        ("receiver_phase.py", "field_correction"),
    )
    stages = {
        "checks of the frames, the frequency and the receiver's phase": sum(total[name] for name in checks),
        "calibration": total["raw_series.py", "_calibrate_group"] + total["from_kspace.py", "prepare_reference"],
        "reading k-space, and its time-segment images": total["from_kspace.py", "transform_kspace"],
        "first pass, with and without the frequency": total["from_kspace.py", "reconstruct_first_images"],
        "later passes": total["from_kspace.py", "images_to_compare"] + total["from_kspace.py", "reconstruct_with_maps"],
        "poses and realignment": total["motion_stages.py", "find_poses"] + total["motion_stages.py", "realign"],
        "network": network,
        "report": total["writing.py", "write_report"],
        "writing": total["writing.py", "write_outputs"],
    }
    stages["start-up, indexing and saving results"] = seconds - sum(stages.values())
    arithmetic = sum(
        row[2] for (file, _, name), row in rows.items() if _ARITHMETIC.search(name if file == "~" else Path(file).name)
    )
    print(f"{seconds:.0f} s, {memory:.2f} GB at the peak.")
    print(f"Products, factorisations, FFTs, interpolation and convolutions take {arithmetic / seconds:.0%}.")
    print_headings(["Stage", "Time (s)", "Share"])
    for stage, spent in stages.items():
        print_row(stage, spent, f"{spent / seconds:.0%}")


def beside(arguments: list[str], checkouts: list[Path]) -> None:
    """The same experiment and files, on all threads, in each checkout."""
    print_headings(["Checkout", "Wall time (s)", "Peak memory (GB)"])
    for place in checkouts:
        print_row(str(place), *measure(place / "recon.py", *arguments))


def scaling(folder: Path) -> None:
    """Ten times the frames, and ten times the slices."""
    print_headings(["Slices", "Frames", "Wall time (s)", "Peak memory (GB)"])
    for slices, frames in ((1, 72), (1, 720), (10, 72)):
        protocol = Protocol(matrix=48, coils=8, slices=slices, frames=frames)
        print_row(slices, frames, *measure("recon.py", *write_scan(folder, protocol)))


def training_memory(folder: Path) -> None:
    """A gradient through 10 and through 100 iterations, each way."""
    print_headings(["Iterations", "Peak memory (GB)"])
    for iterations in (10, 100):
        print_row(iterations, measure("-c", f"from benchmarks.long_runs import step; step({iterations})")[1])


def step(iterations: int) -> None:
    """One training step of exactly this many iterations."""
    problem = paper_slice(frames=2, coils=8)
    problem.field_maps.requires_grad_()
    problem.weight = 1e-5
    operator = problem.operator(normal_form="forward_adjoint")
    solution = reconstruct(operator, problem.kspace, penalty=problem.penalty(), tolerance=0, max_iterations=iterations)
    assert solution.iterations.min() == iterations
    torch.view_as_real(solution.value).square().sum().backward()


def start_up(folder: Path) -> None:
    """The best of five."""
    print_headings(["Command", "Time (s)"])
    lines = {
        "`import torch`": ("-c", "import torch"),
        "`import torch, mrdyn`": ("-c", "import torch, mrdyn"),
        "`from mrdyn import FieldCorrectedNufft, reconstruct`": (
            "-c",
            "from mrdyn import FieldCorrectedNufft, reconstruct",
        ),
        "`recon.py --help`": ("recon.py", "--help"),
    }
    for name, line in lines.items():
        print_row(name, min(measure(*line)[0] for _ in range(5)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["paper", "scaling", "training_memory", "start_up"])
    parser.add_argument("--slices", type=int, default=80, help="of the paper's experiment; each takes 0.11 GB of disk")
    parser.add_argument("--beside", type=Path, nargs="*", help="only time it, here and in any other checkouts")
    parser.add_argument("--head", action="store_true", help="spread the slices over 240 mm, and do not copy one")
    chosen = parser.parse_args()
    tables = {"scaling": scaling, "training_memory": training_memory, "start_up": start_up}
    with tempfile.TemporaryDirectory() as scratch:
        if chosen.table != "paper":
            tables[chosen.table](Path(scratch))
        else:
            spacing = {"slice_spacing": 0.24 / chosen.slices} if chosen.head else {}
            scan = write_scan(Path(scratch), Protocol(slices=chosen.slices, **spacing), chosen.head)
            if chosen.beside is None:
                paper(Path(scratch), scan)
            else:
                beside(scan, [Path(), *chosen.beside])
