"""FieldMapNet's accuracy through the public pipeline, with an estimated prior, on heads never trained or tuned on."""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from benchmarks.common import measured_head, print_headings, print_row, public_data, rms
from mrdyn import (
    Calibration,
    Scan,
    Series,
    SimulatedScan,
    calibrate,
    estimate_field_map,
    reconstruct_series,
    simulate_scan,
)
from mrdyn.methods.imaging import MbirSettings, SliceSolver, choose_penalty, imaging_for
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.motion.rigid import Stack
from mrdyn.workflow.opening import series_from_call
from mrdyn.workflow.raw_series import RawSlice

ECHO_TIMES, REPETITION_TIME, SEED = (0.0267, 0.0277, 0.0289), 3.1, 100001
STEPS = {"Phase": {"estimator": "phase", "motion": False}, "Motion and phase": {"estimator": "phase"}}
ABLATED_FRAMES = 4


def scene(name: str, data: Path, moves: bool, frames: int) -> SimulatedScan:
    """Every slice that holds brain, under deep breathing, drift and a task."""
    heads = data / "heads"
    single = dict.fromkeys(("magnitude", "field_map", "coil_maps"), str(heads / "slice_16_coils.npz"))
    whole = measured_head(data, "sub-01")
    head, slices = {"sub-01": (whole, 40), "slice_16_coils": (single, 1), "template": ({}, 46)}[name]
    return simulate_scan(
        seed=SEED,
        protocol={"slices": slices, "slice_spacing": 0.003, "slice_offset": 0.0, "frames": frames},
        physiology={"translation": 0.003 * moves, "rotation": 3.0 * moves, "block_duration": 15.5},
        head=head | {"breathing": str(heads / "breathing_harmonics.npy")},
    )


def with_true_maps(simulated: SimulatedScan, calibration: Calibration) -> Tensor:
    """The magnitudes that the same coil maps, support and penalty give."""
    series = series_from_call(simulated.scan, calibration, None)
    imaging, slices = imaging_for(series, MbirSettings()), []
    for index, field_maps in enumerate(simulated.truth.field_maps):
        raw = RawSlice.calibrated(series, index, fit_echoes=False)
        solver = SliceSolver.under(imaging, raw, choose_penalty(imaging, raw))
        slices.append(solver.first_echo(range(simulated.scan.frames), field_maps))
    return torch.stack(slices).abs()


def without_frequency(errors: Tensor, brain: Tensor) -> Tensor:
    """What the best uniform correction of each slice and frame leaves of a field's `errors`."""
    return errors - (errors * brain).sum((2, 3), keepdim=True) / brain.sum((2, 3), keepdim=True).clamp_min(1)


def field_rows(name: str, simulated: SimulatedScan, calibration: Calibration, series: Series) -> None:
    """The field's error, and on a few frames what each step adds."""
    scan, truth, brain = simulated.scan, simulated.truth, simulated.truth.brain > 0.5
    errors, magnitude = series.field_maps - truth.field_maps, series.images[:, :, 0].abs()
    has_signal = brain & (magnitude > 0.3 * magnitude[brain].median())
    static = calibration.field_map[:, None] - truth.field_maps
    print_headings(
        ["Scan", "Static (Hz)", "Best frequency", "Dynamic", "With signal", "Share with signal", "Median error"]
    )
    share, median = f"{has_signal.sum() / brain.sum():.1%}", float(errors[brain].abs().median())
    print_row(
        name,
        *(rms(part[brain]) for part in (static, without_frequency(static, brain), errors)),
        rms(errors[has_signal]),
        share,
        median,
    )

    few = list(range(scan.frames))[:: -(scan.frames // ABLATED_FRAMES)]
    kspace = torch.stack([scan.kspace(slice_index=index)[few] for index in range(scan.slices)])
    shorter = Scan(scan.grid, scan.trajectories, kspace, affine=scan.affine)
    maps = [reconstruct_series(shorter, calibration, **options).field_maps for options in STEPS.values()]
    steps = [static[:, few], *(part - truth.field_maps[:, few] for part in maps), errors[:, few]]
    print_headings(["Scan", "Static", *STEPS, "Motion, network and phase"])
    print_row(name, *(rms(part[brain[:, few]]) for part in steps))


def image_rows(name: str, simulated: SimulatedScan, calibration: Calibration, series: Series) -> None:
    """Magnitude and pose errors, and tSNR and BOLD amplitude after realignment by the estimated poses."""
    truth, brain, frames = simulated.truth, simulated.truth.brain > 0.5, simulated.scan.frames
    images = [
        series.static_images.abs(),
        series.frequency_images.abs(),
        series.images[:, :, 0].abs(),
        with_true_maps(simulated, calibration),
    ]
    shift, turn = (float(part.norm(dim=1).max()) for part in (series.poses - truth.poses).chunk(2, 1))
    print_headings(["Scan", "Magnitude error, static (%)", "Frequency", "Dynamic", "Worst pose error (mm)", "(°)"])
    errors = (100 * rms((part - images[-1])[brain]) / rms(images[-1][brain]) for part in images[:-1])
    print_row(name, *errors, 1e3 * shift, math.degrees(turn))

    stack = Stack((*brain.shape[2:], len(brain)), simulated.scan.affine, images[0])

    def realigned(values: Tensor) -> Tensor:
        return stack.realigned(values.permute(1, 2, 3, 0), series.poses)

    inside, active = (realigned(part).mean(0) for part in (truth.brain, truth.active))
    response = task_regressor(truth.events, frames, REPETITION_TIME).float()
    response = (response - response.mean()) / response.max()
    print_headings(["Scan", "Maps", "Median tSNR", "10th percentile", "BOLD amplitude over the simulated one"])
    ratios = []
    for label, values in zip(("static", "frequency", "dynamic", "true"), map(realigned, images)):
        quiet, course = values[:, (inside > 0.5) & (active < 0.01)], values[:, active > 0.95].mean(1).log()
        ratios.append((quiet.mean(0) / quiet.std(0)).quantile(torch.tensor([0.5, 0.1])))
        print_row(name, label, *ratios[-1].tolist(), float(course @ response / response.square().sum()) / ECHO_TIMES[0])
    print_row(name, "won back", *(f"{part:.0%}" for part in (ratios[2] - ratios[0]) / (ratios[3] - ratios[0])), "")


def prior_ratios(data: Path, snr: float = 20.0) -> np.ndarray:
    """For each slice of a measured map, the error of `estimate_field_map` over that of the two plain differences."""
    maps = torch.from_numpy(scipy.io.loadmat(data / "brain-field-maps/fmap_ss.mat")["fm"]).float().unbind(2)
    x, y = torch.meshgrid(*[torch.linspace(-1, 1, 64)] * 2, indexing="ij")
    inside, times = (x / 0.62).square() + (y / 0.78).square() < 1, torch.tensor(ECHO_TIMES)[:, None, None]
    generator, ratios = torch.Generator().manual_seed(0), []
    for field in maps:
        noise = torch.randn(3, 64, 64, dtype=torch.complex64, generator=generator) * math.sqrt(2) / snr
        echoes = inside * torch.exp(1j * (x + y * y) - 2j * math.pi * field * times) + noise
        error = rms((estimate_field_map(echoes, ECHO_TIMES) - field)[inside])
        slopes = 2 * math.pi * (times[1:] - times[0])
        # A wrap of the plain difference is not held against it.
        plain = (echoes[0] * echoes[1:].conj() * torch.exp(-1j * slopes * field)).angle() / slopes
        ratios.append([error / rms(part[inside]) for part in plain])
    return np.array(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", choices=["sub-01", "slice_16_coils", "template", "prior"])
    parser.add_argument("--moves", action="store_true", help="by up to 3 mm and 3 degrees")
    parser.add_argument("--frames", type=int, default=16, help="under 12 leaves out the tables of images")
    arguments, data = parser.parse_args(), public_data()
    if data is None:
        return
    if arguments.scene == "prior":
        print_headings(["Error over the plain difference's", "Echoes 1 and 2", "Echoes 1 and 3"])
        ratios = prior_ratios(data)
        print_row("median slice", *np.median(ratios, 0).tolist())
        print_row("worst slice", *ratios.max(0).tolist())
        return
    name = f"{arguments.scene}, {'moving' if arguments.moves else 'still'}"
    simulated = scene(arguments.scene, data, arguments.moves, arguments.frames)
    with torch.no_grad():
        calibration = calibrate(simulated.prior)
        series = reconstruct_series(simulated.scan, calibration)
        for rows in (field_rows, image_rows)[: 1 + (arguments.frames >= 12)]:
            rows(name, simulated, calibration, series)


if __name__ == "__main__":
    main()
