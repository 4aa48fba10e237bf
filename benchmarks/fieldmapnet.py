"""What `mrdyn-evaluate` does not score: FieldMapNet's poses and BOLD amplitude, and the static map's precision."""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from benchmarks.common import measured_head, print_headings, print_row, public_data, rms
from mrdyn import calibrate, estimate_field_map, reconstruct_series, reconstruct_static, simulate_scan
from mrdyn.methods.task_regressor import task_regressor
from mrdyn.motion.rigid import Stack

ECHO_TIMES, REPETITION_TIME, FRAMES = (0.0267, 0.0277, 0.0289), 3.1, 16


def response(data: Path) -> None:
    """The worst pose error, and the BOLD amplitude after realignment, on a measured head that moves."""
    simulated = simulate_scan(
        seed=100001,
        protocol={"matrix": 64, "coils": 4, "slices": 30, "slice_spacing": 0.004, "slice_offset": 0, "frames": FRAMES},
        physiology={"translation": 0.003, "rotation": 3.0, "block_duration": 15.5},
        head=measured_head(data, "sub-01"),
    )
    scan, truth, calibration = simulated.scan, simulated.truth, calibrate(simulated.prior)
    series = reconstruct_series(scan, calibration)
    shift, turn = (float(part.norm(dim=1).max()) for part in (series.poses - truth.poses).chunk(2, 1))
    print(f"Worst pose error: {1e3 * shift:.2g} mm and {math.degrees(turn):.2g}°")

    images = {
        "static": series.static_images,
        "frequency": series.frequency_images,
        "default": series.images[:, :, 0],
        "truth": reconstruct_static(scan, calibration.with_maps(field_map=truth.field_maps)).images[:, :, 0],
    }
    stack = Stack((*scan.grid.shape, scan.slices), scan.affine, truth.brain)

    def realigned(values: Tensor) -> Tensor:
        return stack.realigned(values.permute(1, 2, 3, 0), series.poses)

    is_active = realigned(truth.active).mean(0) > 0.95
    expected = task_regressor(truth.events, FRAMES, REPETITION_TIME).float()
    expected = (expected - expected.mean()) / expected.max()
    print_headings(["Maps", "BOLD amplitude over the simulated one"])
    for label, values in images.items():
        course = realigned(values.abs())[:, is_active].mean(1).log()
        print_row(label, float(course @ expected / expected.square().sum()) / ECHO_TIMES[0])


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


def prior(data: Path) -> None:
    """The precision of the reference scan's map."""
    ratios = prior_ratios(data)
    print_headings(["Error over the plain difference's", "Echoes 1 and 2", "Echoes 1 and 3"])
    print_row("median slice", *np.median(ratios, 0).tolist())
    print_row("worst slice", *ratios.max(0).tolist())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["response", "prior"])
    table = {"response": response, "prior": prior}[parser.parse_args().table]
    if (folder := public_data()) is not None:
        with torch.no_grad():
            table(folder)
