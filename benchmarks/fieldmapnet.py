"""Accuracy of the shipped FieldMapNet, from k-space, on subjects that it was never trained or tuned on."""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from benchmarks.common import print_headings, print_row, public_data, rms
from mrdyn import FieldMapNet, Scan, SimulatedScan, calibrate, load_network, reconstruct_series, reconstruct_static
from mrdyn.simulation.anatomy import Volume
from mrdyn.simulation.head import Head
from mrdyn.simulation.physiology import Course
from mrdyn.simulation.settings import Physiology, Protocol, Simulation
from mrdyn.simulation.subject import Subject

FRAMES = 6


def score(simulated: SimulatedScan, network: FieldMapNet, exact_prior: bool) -> dict[str, Tensor]:
    """The errors of every brain voxel of every frame, for each estimate."""
    scan, truth, brain = simulated.scan, simulated.truth, simulated.truth.brain > 0.5
    calibration = calibrate(simulated.prior, field_map=truth.prior_field_map if exact_prior else None)
    errors = {"static": calibration.field_map[:, None] - truth.field_maps}
    for estimator in ("phase", "network", "both"):
        series = reconstruct_series(scan, calibration, network=network, estimator=estimator)
        errors[estimator] = series.field_maps - truth.field_maps
    kspace = torch.stack([scan.kspace(slice_index=index) for index in range(scan.slices)])
    frames = (Scan(scan.grid, scan.trajectories, frame, affine=scan.affine) for frame in kspace.split(1, 1))
    known = (calibration.with_maps(field_map=maps) for maps in truth.field_maps.unbind(1))
    best = torch.cat([reconstruct_static(*pair).static_images for pair in zip(frames, known)], 1).abs()
    for name, images in (("static image", series.static_images), ("image", series.images[:, :, 0])):
        errors[name] = 100 * (images.abs() - best) / rms(best[brain])
    return {name: values[brain] for name, values in errors.items()}


def measured_field(data: Path) -> Volume:
    """The measured 3 T map, placed so that its frontal hot spot lies above the template's sinuses."""
    values = torch.from_numpy(scipy.io.loadmat(data / "brain-field-maps/fmap_ss.mat")["fm"]).float()
    step = 220 / 64
    return Volume(values[None].contiguous(), (-33 * step, -38 * step, -44.0), (step, step, 3.0))


def measured_course(data: Path, seed: int) -> Course:
    """A breathing belt scaled to deep breathing, and head motion scaled to 3 mm and 3 degrees."""
    belt = torch.from_numpy(np.loadtxt(next((data / "respiration").glob("*.tsv.gz")))[:, 0]).float()
    belt = belt[belt.isfinite()]
    motion = torch.from_numpy(np.loadtxt(data / "bold/localizer_motion.tsv", skiprows=1)).float()
    frames = torch.linspace(10 + seed % 10, len(motion) - 1, FRAMES).long()
    moved = (motion - motion[0]).chunk(2, 1)
    poses = torch.cat([part * peak / part.norm(dim=1).max() for part, peak in zip(moved, (3.0, math.radians(3)))], 1)
    breathing = (belt[frames * 100] - belt[0]) * 3 / (math.sqrt(2) * belt.std())
    return Course(breathing, torch.zeros(FRAMES), poses[frames], torch.zeros(FRAMES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100001)
    parser.add_argument("--weights", help="another network than the shipped one")
    parser.add_argument("--from-row", type=int, default=0, help="skip the rows before this one")
    arguments, data = parser.parse_args(), public_data()
    network = load_network(arguments.weights)
    assert isinstance(network, FieldMapNet)

    still, moving = Physiology(breathing=3.0), Physiology(breathing=3.0, translation=0.003, rotation=3.0)
    rows = [
        ("deep breathing", still, False, True, {}),
        ("deep breathing and motion", moving, False, True, {}),
        ("measured map, deep breathing", still, True, True, {}),
        ("measured map, breathing and motion", moving, True, True, {}),
        ("measured map, belt and motion trace", None, True, True, {}),
        ("estimated prior, deep breathing", still, False, False, {}),
        ("estimated prior, breathing and motion", moving, False, False, {}),
        (
            "motion, TE 15 ms, 4 mm",
            moving,
            False,
            True,
            {"matrix": 56, "fov": 0.224, "echo_times": [0.015], "shots": 2},
        ),
        (
            "motion, TE 45 ms, 2 mm",
            moving,
            False,
            True,
            {"matrix": 104, "fov": 0.208, "echo_times": [0.045], "coils": 4},
        ),
    ]
    print_headings(
        [
            "Scan",
            "Static (Hz)",
            "Phase",
            "Network",
            "Both",
            "Image, static (%)",
            "Image, dynamic",
        ]
    )
    for name, physiology, is_measured, exact_prior, changes in rows[arguments.from_row :]:
        if is_measured and data is None:
            continue
        scores = []
        for index in range(1 if changes else arguments.subjects):
            seed = arguments.first_seed + index
            # Subjects take turns in height, so that together they cover the brain.
            offset = 0.004 + 0.04 * ((index + 0.5) / arguments.subjects - 0.5)
            settings = {"slices": 2, "slice_spacing": 0.04, "slice_offset": offset, "frames": FRAMES, "coils": 8}
            protocol = Protocol(**settings | {"in_plane_rotation": 37.0 * index} | changes)
            protocol.prior_echo_times = protocol.echo_times if exact_prior else protocol.prior_echo_times
            head = Head(seed, measured_field=measured_field(data) if is_measured else None)
            subject = Subject(Simulation(seed, protocol, physiology or still), head)
            subject.course = subject.course if physiology else measured_course(data, seed)
            with torch.no_grad():
                scores.append(score(subject.in_memory(progress=False), network, exact_prior))
        print_row(name, *(rms(torch.cat([part[column] for part in scores])) for column in scores[0]))


if __name__ == "__main__":
    main()
