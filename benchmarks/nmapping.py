"""Accuracy and cost of nMapping on a measured BOLD series. Frames 0 to 23 calibrate; the rest are scored."""

import argparse
import resource
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import correlation, print_headings, print_row, public_data, rms
from benchmarks.racing import timed
from mrdyn import FieldCorrectedNufft, ParcelDecoder, ParcelEncoder, Trajectory, optimize_yarn_ball, yarn_ball
from mrdyn.io.images.atlases import read_atlas
from mrdyn.io.images.nifti import read_nifti, resample
from mrdyn.simulation.coils import CoilArray
from mrdyn.simulation.head import ISOCENTRE, Head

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
            cells += [
                float(correlation(courses, truth).mean()),
                rms(torch.corrcoef(courses.T) - torch.corrcoef(truth.T)),
            ]
        print_row(name, len(encoder.parcels), decoder.condition_number, *cells)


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
    """Set-up and decoding on the atlas's own 2 mm grid."""
    atlas = read_nifti(data / SHEN)
    labels = torch.from_numpy(atlas.values[..., 0])
    encoder = ParcelEncoder(atlas.geometry(3).grid, yarn_ball(), labels)
    print_headings(["Estimator", "Set-up (s)", "Peak memory of the process (GB)", "1,200 frames / bare product"])
    kspace = torch.randn(1200, 1, len(encoder.operator.times), dtype=torch.complex64)
    for name, prior in (
        ("least squares", {}),
        ("minimum variance", {"variance": 0.1 + (labels > 0), "noise_std": 1.0}),
    ):
        seconds, decoder = timed(lambda: ParcelDecoder(encoder, **prior))
        ratio = timed(lambda: decoder(kspace), 9)[0] / timed(lambda: kspace[:, 0] @ decoder.matrix.T, 9)[0]
        print_row(name, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["accuracy", "cost"])
    table, folder = parser.parse_args().table, public_data()
    if folder is not None:
        with torch.no_grad():
            {"accuracy": accuracy, "cost": cost}[table](folder)
