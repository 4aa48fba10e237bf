"""Accuracy of `track` on the paper's experiment, with the baseline estimated from the same noisy k-space."""

import argparse

import torch
from torch import Tensor

from benchmarks.common import correlation, print_headings, print_row, rms
from mrdyn import calibrate, simulate_scan, track
from mrdyn.calibration.baseline import echo_images
from mrdyn.methods.track.baseline import first_frame_maps, joined_kspace, joined_operator
from mrdyn.methods.track.log_fit import log_fit
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.simulation.settings import Physiology, Protocol
from mrdyn.workflow.opening import series_from_call
from mrdyn.workflow.raw_series import RawSlice

SEED = 100001
PROTOCOL = Protocol(
    matrix=64,
    fov=0.22,
    slices=1,
    slice_offset=0.03,
    direction="out",
    echo_times=[0.025, 0.045],
    prior_echo_times=[0.005, 0.007, 0.025, 0.045],
    repetition_time=0.5,
    coils=8,
    snr=50.0,
)


class Experiment:
    """A simulated series with ΔR2* of -1 /s, breathing of ±1 Hz and 3 Hz of drift, and its estimated baseline."""

    def __init__(self, frames: int, snr: float) -> None:
        physiology = vars(Physiology(breathing=1.0, drift=3.0, block_duration=10.0))
        simulated = simulate_scan(
            seed=SEED, protocol=vars(PROTOCOL) | {"snr": snr, "frames": frames}, physiology=physiology
        )
        self.scan, self.truth = simulated.scan, simulated.truth
        self.brain, self.active = self.truth.brain[0, 0] > 0.5, self.truth.active[0, 0] > 0.9
        # The method's own stages, since the comparisons need its baseline and not only its results.
        raw = RawSlice.calibrated(series_from_call(self.scan, calibrate(simulated.prior), None), 0, fit_echoes=True)
        start = first_frame_maps(raw)
        self.operator = joined_operator(raw, start)
        self.kspace = joined_kspace(raw, range(frames))
        self.magnetization = start.magnetization
        self.echoes = self.kspace.unflatten(2, (2, -1)).transpose(1, 2)
        self.maps = raw.calibration.coils_and_mask | {"field_map": start.field_map}

    def tracked(self, kspace: Tensor, **options: bool) -> tuple[Tensor, Tensor]:
        """The changes of R2* and field."""
        maps = track(self.operator, self.magnetization, kspace, **options)
        return maps.r2star - maps.r2star[0], maps.field_map - maps.field_map[0]

    def images(self, echoes: Tensor) -> Tensor:
        """Statically corrected."""
        return echo_images(self.scan.grid, self.scan.trajectories, echoes, self.maps, OperatorCache())

    def matched_sigma(self) -> float:
        """The smoothing that gives the log fit the same peak response to a change in one voxel as tracking."""
        voxel = tuple(self.active.nonzero().float().mean(0).round().long().tolist())
        impulse = torch.zeros(2, *self.brain.shape)
        impulse[(1, *voxel)] = 5.0
        moved = self.operator.with_maps(r2star=self.operator.r2star + impulse)
        moved.tolerance = 1e-6
        kspace = moved(self.magnetization.cdouble()).cfloat()
        peak, images = self.tracked(kspace)[0][(1, *voxel)], self.images(kspace.unflatten(2, (2, -1)).transpose(1, 2))
        sigmas = torch.linspace(0.2, 1.5, 131).tolist()
        return min(
            sigmas, key=lambda sigma: abs(log_fit(images, images[0], PROTOCOL.echo_times, sigma)[0][(1, *voxel)] - peak)
        )

    def print_scores(self, name: str, r2star: Tensor, field_map: Tensor) -> None:
        """One row of the table."""
        true_r2star, true_field = (
            part[0, : len(r2star)] - part[0, 0] for part in (self.truth.r2star, self.truth.field_maps)
        )
        course, true_course = r2star[:, self.active].mean(1), true_r2star[:, self.active].mean(1)
        centred, errors = true_course - true_course.mean(), (r2star - true_r2star)[:, self.brain]
        amplitude, field_error = (
            float(course @ centred / (centred @ centred)),
            rms((field_map - true_field)[:, self.brain]),
        )
        print_row(
            name,
            float(correlation(course, true_course)),
            amplitude,
            rms(errors),
            field_error,
            rms(errors[-50:]) / rms(errors[10:60]),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=600)
    frames = parser.parse_args().frames
    print_headings(
        ["Estimate", "Correlation", "Amplitude", "ΔR2* RMSE (1/s)", "Δf RMSE (Hz)", "Last 50 / frames 10-60"]
    )
    for snr, count in ((50.0, frames), (0.0, min(frames, 120))):
        experiment, label = Experiment(count, snr), f"{count} frames, {f'SNR {snr:.0f}' if snr else 'no noise'}"
        experiment.print_scores(f"`track`, {label}", *experiment.tracked(experiment.kspace))
        images, sigma = experiment.images(experiment.echoes), experiment.matched_sigma()
        experiment.print_scores(
            f"log fit, σ = {sigma:.2f} voxels", *log_fit(images, images[0], PROTOCOL.echo_times, sigma)
        )
        if snr:
            experiment.print_scores(
                "single step, first 120 frames", *experiment.tracked(experiment.kspace[:120], single_step=True)
            )


if __name__ == "__main__":
    with torch.no_grad():
        main()
