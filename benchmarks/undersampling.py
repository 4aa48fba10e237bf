"""Penalties within and across frames, on a measured head with rotating spirals undersampled fourfold."""

import argparse
from typing import Any

import torch

from benchmarks.common import error, measured_head, print_headings, print_row, public_data
from mrdyn import Scan, calibrate, reconstruct_static, simulate_scan
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.sampling.trajectory import of_frames

PROTOCOL = {"slices": 1, "slice_offset": 0.012, "frames": 32, "repetition_time": 1.5, "coils": 8}
PHYSIOLOGY = {"breathing": 1.0, "translation": 0.0, "rotation": 0.0, "block_duration": 12.0}
# The best of those within a frame is chosen with the truth, on a few frames; those across frames are all shown.
WITHIN = [
    {"weight": w, "order": order, "delta": d} for order in (1, 2) for w, d in ((0.01, 0.5), (0.1, 0.03), (0.3, 0.03))
]
WITHIN += [{"potential": "tv", "weight": weight} for weight in (0.001, 0.003)]
ACROSS = [{"weight": 0.002, "temporal_weight": weight} for weight in (0.1, 0.3)]
ACROSS += [{"weight": 0.002, "low_rank_weight": 0.01}]
FEW = [5, 20]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subject", nargs="?", default="sub-01")
    subject, data = parser.parse_args().subject, public_data()
    if data is None:
        return
    given, clean = (
        simulate_scan(
            seed=100001, protocol=PROTOCOL | changes, physiology=PHYSIOLOGY, head=measured_head(data, subject)
        )
        for changes in ({"undersampling": 4.0, "frame_rotation": 137.508}, {"snr": 0.0, "shots": 4})
    )
    scan, calibration, truth = given.scan, calibrate(given.prior), given.truth
    brain, active = truth.brain > 0.5, truth.active.mean(1) > 0.5
    response = task_regressor(truth.events, PROTOCOL["frames"], PROTOCOL["repetition_time"]).float()

    def amplitude(images: torch.Tensor) -> float:
        course = images.abs().transpose(0, 1)[:, active].mean(1)
        return float(course / course.mean() @ (response - response.mean()))

    reference = reconstruct_static(clean.scan, calibration, weight=0.001).images[:, :, 0]
    few = Scan(scan.grid, [of_frames(scan.trajectories[0], FEW)], scan.kspace(frames=FEW)[None], affine=scan.affine)

    def screened(options: dict[str, Any]) -> float:
        images = reconstruct_static(few, calibration, **options).images[:, :, 0]
        return error(images[brain[:, FEW]], reference[:, FEW][brain[:, FEW]])

    print_headings(["Settings", "NRMSE in the brain", "BOLD amplitude kept", "Iterations"])
    for options in (min(WITHIN, key=screened), *ACROSS):
        series = reconstruct_static(scan, calibration, **options)
        images, name = series.images[:, :, 0], ", ".join(f"{key}={value}" for key, value in options.items())
        kept = amplitude(images) / amplitude(reference)
        print_row(name, error(images[brain], reference[brain]), kept, int(series.iterations.max()))


if __name__ == "__main__":
    with torch.no_grad():
        main()
