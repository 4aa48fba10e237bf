"""Accuracy of the shipped FieldMapNet, from k-space, on subjects that it was never trained or tuned on."""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from benchmarks.common import print_headings, print_row, public_data, rms
from mrdyn import FieldCorrectedNufft, FieldMapNet, estimate_baseline, load_network, update_field_map
from mrdyn.cli.jobs.mbir import regularization
from mrdyn.cli.recon_config import Mbir, ReconConfig
from mrdyn.methods.preparation import prepare
from mrdyn.simulation.anatomy import Volume
from mrdyn.simulation.files import field_in_tissue
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.physiology import Course, draw_course
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Physiology, Protocol

FRAMES = 6
_IMAGING = regularization(ReconConfig(Mbir()))
_ESTIMATORS = ("phase", "network", "both")


def score(
    head: Head, course: Course, protocol: Protocol, seed: int, network: FieldMapNet, exact_prior: bool
) -> dict[str, Tensor]:
    """The errors of every brain voxel of every frame, for each estimate."""
    scanner, errors = Scanner(head, protocol, seed), dict[str, list[Tensor]]()
    echo_time = protocol.echo_times[0]
    for part in range(protocol.slices):
        (prior_kspace, prior), (kspace, truth) = scanner.prior(part), scanner.series(part, course)
        coil_maps, mask, level = prepare(scanner.grid, scanner.prior_trajectories[0], prior_kspace[0])
        maps = {"coil_maps": coil_maps, "mask": mask}
        static = field_in_tissue(prior)
        if not exact_prior:
            static = estimate_baseline(
                scanner.grid, scanner.prior_trajectories, prior_kspace, passes=2, **maps
            ).field_map
        operator = FieldCorrectedNufft(
            scanner.grid, scanner.trajectories[0].shifted(echo_time), field_map=static, **maps
        )
        first_pass = _IMAGING.solve(operator, torch.cat([prior_kspace[:1], kspace[:, 0]]), level).value
        prior_image, images, brain = first_pass[0], first_pass[1:], truth.brain > 0.5
        estimates = {"static": static} | {
            name: update_field_map(images, prior_image, static, echo_time, network=network, estimator=name)
            for name in _ESTIMATORS
        }
        estimates["timed"] = update_field_map(
            images, prior_image, static, echo_time, network=network, operator=operator
        )
        true_maps = torch.stack([field_in_tissue(Tissue(*frame)) for frame in zip(*truth)])
        dynamic, best = (
            _IMAGING.solve(operator.with_maps(field_map=f), kspace[:, 0], level, images).value
            for f in (estimates["timed"], true_maps)
        )
        found = {name: estimate - truth.field_map for name, estimate in estimates.items()}
        found |= {
            name: 100 * (x.abs() - best.abs()) / rms(best[brain])
            for name, x in (("static image", images), ("image", dynamic))
        }
        for name, values in found.items():
            errors.setdefault(name, []).append(values[brain])
    return {name: torch.cat(values) for name, values in errors.items()}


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
            "Both, with `operator`",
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
            course = measured_course(data, seed) if physiology is None else draw_course(physiology, FRAMES, 3.1, seed)
            with torch.no_grad():
                scores.append(score(head, course, protocol, seed, network, exact_prior))
        print_row(name, *(rms(torch.cat([part[column] for part in scores])) for column in scores[0]))


if __name__ == "__main__":
    main()
