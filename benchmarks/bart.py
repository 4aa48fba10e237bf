"""BART's `pics -l2`, for the problems that have no field and Tikhonov's penalty."""

import re
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import error
from benchmarks.tuning import Reduction
from benchmarks.workloads import Problem

_MOST_ITERATIONS = 60


def pics(problem: Problem, exact: Tensor, coils: int, accuracy: float, repeats: int) -> tuple[float, float, int]:
    """Seconds by BART's own clock, error and iterations, for the fewest iterations that reach `accuracy`.

    If none do, these are of the iteration that came closest. The compression and the files are off the clock.
    """
    reduction = Reduction(problem.frames([0]), coils, crop=not problem.is_cartesian)
    small = reduction.problem
    scale = problem.grid.size / small.grid.size  # of AᴴA, since both normalise by the size of their grid
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        arguments = ["-l2", f"-r{float(problem.penalty().weight) * scale}", "-w1", *_write_inputs(folder, small)]

        def run(iterations: int) -> tuple[float, float, int]:
            command = ["bart", "pics", "-d2", f"-i{iterations}", *arguments, "image"]
            log = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
            values = np.fromfile(folder / "image.cfl", np.complex64).reshape(small.grid.shape, order="F")
            image = reduction.padded(torch.from_numpy(values).to(exact)) * scale**0.5
            return (
                float(re.findall(r"Total Time: ([\d.]+)", log.stdout + log.stderr)[0]),
                error(image, exact),
                iterations,
            )

        tried = [run(1)]
        while tried[-1][1] > accuracy and len(tried) < _MOST_ITERATIONS:
            tried.append(run(len(tried) + 1))
            if len(tried) > 6 and tried[-1][1] > 0.97 * tried[-4][1]:
                break
        _, reached, iterations = min(tried, key=lambda result: result[1])
        return statistics.median(run(iterations)[0] for _ in range(repeats)), reached, iterations


def _write_inputs(folder: Path, problem: Problem) -> list[str]:
    """Write the files, and return the arguments that name them."""
    shape, kspace = (*problem.grid.shape, 1)[:3], problem.kspace[0].T
    k = problem.trajectory.k * problem.trajectory.k.new_tensor(problem.grid.fov)
    _write(folder / "maps", (problem.coil_maps * problem.mask).movedim(0, -1).reshape(*shape, -1))
    if problem.is_cartesian:
        filled = kspace.new_zeros(*problem.grid.shape, kspace.shape[-1])
        filled[tuple((k.round().long() + k.new_tensor(problem.grid.shape).long() // 2).T)] = kspace
        _write(folder / "kspace", filled.reshape(*shape, -1))
        return ["kspace", "maps"]
    _write(folder / "kspace", kspace[None, :, None])
    _write(folder / "trajectory", torch.nn.functional.pad(k, (0, 3 - k.shape[1])).T)
    return ["-t", "trajectory", "kspace", "maps"]


def _write(stem: Path, values: Tensor) -> None:
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
    values.cfloat().cpu().numpy().ravel(order="F").tofile(stem.with_suffix(".cfl"))
