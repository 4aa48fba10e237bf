"""Accuracy and cost of nMapping on a measured BOLD series. Frames 0 to 23 calibrate; the rest are scored."""

import argparse
import math
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.common import correlation, measured_head, print_headings, print_row, public_data, rms
from benchmarks.racing import timed
from mrdyn import (
    FieldCorrectedNufft,
    ParcelDecoder,
    ParcelEncoder,
    Trajectory,
    optimize_yarn_ball,
    write_parcel_scan,
    yarn_ball,
)
from mrdyn.io.images.atlases import read_atlas
from mrdyn.io.images.nifti import read_nifti, resample, write_nifti
from mrdyn.simulation.coils import CoilArray
from mrdyn.simulation.head import ISOCENTRE, Head
from mrdyn.simulation.measured import MeasuredBreathing, MeasuredHead
from mrdyn.simulation.parcel_scan import VolumeHead
from mrdyn.simulation.physiology import draw_course
from mrdyn.simulation.settings import HeadFiles, Physiology, Simulation

CALIBRATION = 24
SHEN, SCHAEFER = "atlases/shen278_2mm.nii.gz", "atlases/schaefer400_2mm.nii.gz"


class Series:
    """The measured series, with a simulated array and B0 field on its grid."""

    def __init__(self, data: Path) -> None:
        image, coverage = (read_nifti(data / f"bold/localizer_{name}.nii.gz") for name in ("mni", "coverage"))
        self.data, self.geometry, self.images = data, image.geometry(3), torch.from_numpy(image.values).movedim(3, 0)
        self.grid, self.acquired = (
            self.geometry.grid,
            resample(coverage.values[..., 0], coverage.affine, self.geometry, 0)[0] > 0,
        )
        voxels = torch.stack(torch.meshgrid(*map(torch.arange, self.grid.shape), indexing="ij"), -1).double()
        affine = torch.from_numpy(image.affine)
        points = (voxels @ affine[:3, :3].T + affine[:3, 3]).float() - torch.tensor(ISOCENTRE)
        self.coil_maps, head = CoilArray(32).maps(points), Head(100001)
        tissues = [head.slice_at(part, 3.0, torch.zeros(6)) for part in points.unbind(2)]
        self.field_map = torch.stack([tissue.field_map for tissue in tissues], -1).clamp(-100, 175)

    def labels(self, atlas: str) -> Tensor:
        """The parcels that lie at least half within the acquired slab."""
        return read_atlas(self.data / atlas, self.geometry, self.acquired).labels

    def kspace(self, images: Tensor, trajectory: Trajectory, **maps: Tensor) -> Tensor:
        """The signal model itself, summed voxel by voxel."""
        used = (images != 0).any(0).flatten().nonzero().flatten()
        r = self.grid.coordinates().reshape(-1, 3)[used]
        places = torch.cat([r, maps.get("field_map", torch.zeros(self.grid.shape)).flatten()[used, None]], 1).float()
        samples = 2 * torch.pi * torch.cat([trajectory.k, trajectory.times[:, None]], 1).float()
        values, parts = images.flatten(1)[:, used], []
        for rows in samples.split(64):
            phase = places @ rows.T
            parts.append(torch.complex(values @ phase.cos(), -values @ phase.sin()))
        return torch.cat(parts, 1)[:, None] / self.grid.size**0.5

    def score(
        self,
        name: str,
        labels: Tensor,
        trajectory: Trajectory,
        kspace: Tensor,
        images: Tensor,
        noise: float,
        **maps: Tensor,
    ) -> None:
        """One row of the table; `noise` is relative to the k = 0 sample."""
        deviation = noise * rms(kspace[:, :, 0])
        kspace = kspace + deviation * torch.randn(
            kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0)
        )
        encoder, cells = ParcelEncoder(self.grid, trajectory, labels, **maps), []
        truth = encoder.project(images[CALIBRATION:].double())
        for prior in ({}, {"variance": images[:CALIBRATION].var(0), "noise_std": deviation}):
            decoder = ParcelDecoder(encoder, **prior)
            courses = decoder(kspace[CALIBRATION:]).real.double()
            cells += scores(decoder, courses, truth)
        print_row(name, len(encoder.parcels), decoder.condition_number, *cells)


def scores(decoder: ParcelDecoder, courses: Tensor, truth: Tensor) -> list[float]:
    """The mean correlation with the true parcel means, and the RMSE of the connectivity."""
    error = decoder.connectivity(courses) - torch.corrcoef(truth.T)
    return [float(correlation(courses.real.double(), truth).mean()), rms(error)]


def breathing(data: Path) -> None:
    """One coil, the whole head, noise 1e-4 and a readout from 20 ms; with and without each frame's fit."""
    series, trajectory = Series(data), yarn_ball(echo_time=0.02)
    images, measured = series.images, MeasuredBreathing(data / "heads/breathing_harmonics.npy", 1)
    scenes = {
        "still": (Physiology(breathing=0, drift=0), {}),
        "breathing 1 Hz, drift 2 Hz": (Physiology(), {}),
        "… deep, 3 Hz": (Physiology(breathing=3), {}),
        "… a measured pattern": (Physiology(), {"breathing": measured}),
        "… 0.5 mm and 0.5°": (Physiology(translation=5e-4, rotation=0.5), {}),
    }
    encoder = ParcelEncoder(series.grid, trajectory, series.labels(SHEN))
    deviation, first = 1e-4 * float(images[0].sum()) / series.grid.size**0.5, images[:CALIBRATION]
    fits = [{}, *({"mean": first.mean(0), "field_order": order} for order in (2, 3))]
    decoders = [ParcelDecoder(encoder, variance=first.var(0), noise_std=deviation, **fit) for fit in fits]
    decoders += [ParcelDecoder(encoder, **fits[index]) for index in (0, 2)]
    truth, generator = encoder.project(images[CALIBRATION:].double()), torch.Generator().manual_seed(0)
    print_headings(["Head", "No fit", "Order 2", "Order 3", "Least squares, no fit", "Order 3"])
    for name, (physiology, options) in scenes.items():
        course = draw_course(physiology, len(images), 2.0, 1)
        kspace = VolumeHead(series.grid, **options).acquire(images, trajectory, course)[CALIBRATION:]
        kspace += deviation * torch.randn(kspace.shape, dtype=kspace.dtype, generator=generator)
        print_row(name, *("{:.3f} ({:.3f})".format(*scores(each, each(kspace), truth)) for each in decoders))


def decoded_files(series: Series, folder: Path, bold: Path, **scan: Any) -> dict[str, Tensor]:
    """The command's tables for MRD files of `bold` under a measured field. The files are kept in `folder`."""
    data = series.data
    if not (folder / "prior.h5").exists():
        head = measured_head(data, "sub-01")
        write_parcel_scan(folder, bold, head={name: head[name] for name in ("magnitude", "field_map")}, **scan)
    first = [(0, 0, series.images[:CALIBRATION].numpy())]
    write_nifti(folder / "first.nii.gz", series.geometry, CALIBRATION, 2.0, first)
    files = {"kspace": "scan.h5", "prior": "prior.h5", "bold": "first.nii.gz"}
    settings = [f"data.{key}={folder / name}" for key, name in files.items()]
    settings += [f"data.atlas={data / SHEN}", f"data.coverage={data / 'bold/localizer_coverage.nii.gz'}"]
    settings += ["method=nmapping", "data.trajectory_unit=cycles/fov", f"output={folder / 'out'}", "overwrite=true"]
    subprocess.run([sys.executable, "recon.py", *settings], check=True)
    paths = (path for path in folder.rglob("*.tsv") if "confounds" not in path.name)
    tables = {path.stem.split("desc-")[1]: torch.from_numpy(np.genfromtxt(path, skip_header=1)) for path in paths}
    kept = tables["nmapping_timeseries"][0].isfinite()
    reliability, matrix = tables.pop("nmapping_reliability")[kept, 1], tables.pop("nmapping_relmat")[kept][:, kept]
    return {name: own[:, kept] for name, own in tables.items()} | {"reliability": reliability, "matrix": matrix}


def raw_files(data: Path, folder: Path) -> None:
    """One echo and three, with 16 coils and all maps estimated. R2* fluctuates, in the 60 frames after the first 24."""
    series, trajectory = Series(data), yarn_ball()
    images, bold = series.images[CALIBRATION : CALIBRATION + 60], folder / "scored.nii.gz"
    folder.mkdir(parents=True, exist_ok=True)
    write_nifti(bold, series.geometry, len(images), 2.0, [(0, 0, images.numpy())])
    encoder = ParcelEncoder(series.grid, trajectory, series.labels(SHEN))
    truth, mean = encoder.project(images.double()), images.mean(0)
    head = MeasuredHead(HeadFiles(**measured_head(data, "sub-01")), max(series.grid.fov), Simulation.seed)
    points = 1e3 * series.grid.coordinates(dtype=torch.float32)
    field = torch.stack([head.slice_at(part, 3.0, torch.zeros(6)).field_map for part in points.unbind(2)], -1)
    coherence = encoder.project(mean * torch.exp(-2j * torch.pi * 0.02 * field)).abs() / encoder.project(mean)
    quarters = coherence.argsort().chunk(4)
    print_headings(
        ["Echoes (ms)", "r, most dephased quarter", "second", "third", "last", "Spearman", "Connectivity RMSE"]
    )
    for times in ([0.02], [0.002, 0.026, 0.05]):
        # The noise is a share of the first sample, which has decayed by 19 /s. This makes it the same in both scans.
        scan = {"echo_times": times, "relative_noise": 1e-4 * math.exp(19 * (times[0] - 0.02))}
        found = decoded_files(series, folder / str(len(times)), bold, coils=16, fluctuation="r2star", **scan)
        agreement = correlation(found["nmapping_timeseries"], truth)
        print_row(
            ", ".join(f"{1e3 * time:g}" for time in times),
            *(float(agreement[quarter].mean()) for quarter in quarters),
            float(stats.spearmanr(found["reliability"], agreement).statistic),
            rms(found["matrix"] - torch.corrcoef(truth.T)),
        )
    r2star, true = found["R2star_timeseries"], -(truth / truth.mean(0)).log() / 0.03
    slopes = ((r2star - r2star.mean(0)) * true).sum(0) / (true - true.mean(0)).square().sum(0)
    print(f"\nR2*: a median r of {correlation(r2star, true).median():.3f}, and amplitude of {slopes.median():.2f}")


def accuracy(data: Path) -> None:
    """The table of docs/nmapping.md."""
    series, trajectory = Series(data), yarn_ball()
    shen, images = series.labels(SHEN), series.images
    print_headings(
        [
            "Signal",
            "Parcels",
            "Condition",
            "Least squares: r",
            "connectivity RMSE",
            "Minimum variance: r",
            "connectivity RMSE",
        ]
    )
    inside, whole = images * (shen > 0), series.kspace(images, trajectory)
    series.score("inside the atlas, no noise", shen, trajectory, series.kspace(inside, trajectory), inside, 0)
    series.score("whole head, no noise", shen, trajectory, whole, images, 0)
    series.score("whole head, noise 1e-4", shen, trajectory, whole, images, 1e-4)
    series.score("… Schaefer 400", series.labels(SCHAEFER), trajectory, whole, images, 1e-4)
    design = optimize_yarn_ball(series.grid, shen)
    tuned = yarn_ball(**design)
    series.score("… optimised trajectory", shen, tuned, series.kspace(images, tuned), images, 1e-4)
    array = FieldCorrectedNufft(series.grid, trajectory, coil_maps=series.coil_maps, tolerance=5e-5)
    mean = images.mean(0)
    by_coil = array(images - mean) + array(mean.double()).cfloat()
    series.score("… 32 coils", shen, trajectory, by_coil, images, 1e-4, coil_maps=series.coil_maps)
    shifted = series.kspace(images, trajectory, field_map=series.field_map)
    series.score("… B0, not corrected", shen, trajectory, shifted, images, 1e-4)
    series.score("… B0, corrected", shen, trajectory, shifted, images, 1e-4, field_map=series.field_map)
    print(f"\nOptimised design, {tuned.times[-1] * 1e3:.2f} ms: {design}")


def cost(data: Path) -> None:
    """Set-up on the series' 3 mm grid with one coil, and one frame with its fit."""
    series = Series(data)
    labels, first = series.labels(SHEN), series.images[:CALIBRATION]
    prior = {"variance": first.var(0), "noise_std": 1e-4 * float(first[0].sum()) / series.grid.size**0.5}
    print_headings(["Field map", "Least squares (s)", "Minimum variance (s)", "With the fit (s)", "A frame (ms)"])
    for name, maps in (("none", {}), ("−100 to 175 Hz", {"field_map": series.field_map})):
        encoder = ParcelEncoder(series.grid, yarn_ball(), labels, **maps)
        options = ({}, prior, prior | {"mean": first.mean(0), "field_order": 3})
        seconds, decoders = zip(*(timed(partial(ParcelDecoder, encoder, **each)) for each in options))
        frame = encoder.operator(series.images[-1])
        print_row(name, *seconds, 1e3 * timed(partial(decoders[-1], frame), 21)[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["accuracy", "breathing", "raw_files", "cost"])
    parser.add_argument("--folder", type=Path, default="outputs/yarn_ball", help="for raw_files")
    chosen, source = parser.parse_args(), public_data()
    tables = {"accuracy": accuracy, "breathing": breathing, "cost": cost}
    if source is not None:
        with torch.no_grad():
            raw_files(source, chosen.folder) if chosen.table == "raw_files" else tables[chosen.table](source)
