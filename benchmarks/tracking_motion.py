"""Tracking on a measured head that moves, with all maps and poses estimated: the figures of docs/tracking.md.

python -m benchmarks.tracking_motion stack|long
"""

import argparse
import dataclasses
import time
import warnings
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.common import measured_head, print_headings, print_row, public_data, rms
from benchmarks.tracking import PROTOCOL
from mrdyn import SimulatedScan, calibrate, track_series
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.simulation.settings import HeadFiles, Physiology, Simulation
from mrdyn.simulation.subject import Subject

SEED = 100002
_IN_THE_PLANE = torch.tensor([1.0, 1, 0, 0, 0, 1])


def simulated(data: Path, motion: float, in_plane: bool, **protocol: float) -> SimulatedScan:
    """The abstract's protocol on `sub-01`, which moves by up to `motion` mm and degrees, and responds by -1 /s."""
    head = {name: path for name, path in measured_head(data, "sub-01").items() if name != "breathing"}
    physiology = Physiology(breathing=1, drift=3, translation=1e-3 * motion, rotation=motion, block_duration=16)
    subject = Subject(Simulation(SEED, dataclasses.replace(PROTOCOL, **protocol), physiology, HeadFiles(**head)))
    if in_plane:
        for part, peak in zip(
            (subject.course.poses.mul_(_IN_THE_PLANE)).chunk(2, 1), (motion, torch.pi * motion / 180)
        ):
            part *= peak / part.norm(dim=1).max()
    return subject.in_memory(progress=False)


def scores(scan: SimulatedScan, r2star: Tensor, slices: slice, rim: int = 0) -> tuple[Tensor, float]:
    """The false changes in the brain beside the active region, `(frames, voxels)`, and the response's amplitude.

    The brain's outermost `rim` voxels are left out.
    """
    truth, changes = scan.truth, (r2star - r2star[:, :1])[slices].transpose(0, 1)[1:]
    brain, active = truth.brain[slices, 0] > 0.5, truth.active[slices, 0]
    is_inner = functional.max_pool2d((~brain).float(), 2 * rim + 1, 1, rim) == 0
    is_quiet = is_inner & (functional.max_pool2d(active, 5, 1, 2) == 0)
    expected = task_regressor(truth.events, r2star.shape[1], scan.scan.repetition_time).float()
    response = -(expected / expected.max())[1:]
    response -= response.mean()
    return changes[:, is_quiet], float(changes[:, active > 0.9].mean(1) @ response / (response @ response))


def stack(data: Path, frames: int) -> None:
    """Eight slices, still and at 2 mm and 2°. The two at the ends see tissue that the first frame does not hold."""
    print_headings(["Head", "Poses", "False ΔR2* (1/s)", "Two voxels inside the brain", "Amplitude"])
    for name, motion in (("2 mm and 2°", 2), ("still", 0)):
        scan = simulated(data, motion, False, slices=8, frames=frames, repetition_time=3.0)
        calibration = calibrate(scan.prior)
        for follows in (True, False):
            r2star = track_series(scan.scan, calibration, motion=follows).realigned_r2star
            false, amplitude = scores(scan, r2star, slice(1, -1))
            inner = scores(scan, r2star, slice(1, -1), rim=2)[0]
            print_row(name, "estimated" if follows else "none", rms(false), rms(inner), amplitude)


def long(data: Path, frames: int) -> None:
    """One slice that moves within its plane by 2 mm and 2°."""
    scan = simulated(data, 2, True, frames=frames)
    calibration, start = calibrate(scan.prior), time.perf_counter()
    maps = track_series(scan.scan, calibration)
    seconds = (time.perf_counter() - start) / frames
    false, amplitude = scores(scan, maps.realigned_r2star, slice(None))
    print_headings(["Sixth of the series", "Translation (mm)", "Rotation (°)", "False ΔR2* (1/s)"])
    shifts, turns = (part.norm(dim=1) for part in maps.poses[1:].chunk(2, 1))
    for number, parts in enumerate(zip((1e3 * shifts).chunk(6), turns.rad2deg().chunk(6), false.chunk(6)), 1):
        print_row(number, *map(rms, parts))
    print(f"\nAmplitude {amplitude:.2f}, {int(maps.flagged.sum())} frames flagged, and {seconds:.3f} s a frame.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["stack", "long"])
    parser.add_argument("--frames", type=int)
    arguments = parser.parse_args()
    if source := public_data():
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            stack(source, arguments.frames or 16) if arguments.part == "stack" else long(
                source, arguments.frames or 600
            )
