"""A resting-state BOLD series in MNI space, and a parcellation to go with it."""

from pathlib import Path

import numpy as np
import torch
from scipy.cluster.vq import kmeans2

from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import write_nifti
from mrdyn.maps.smoothing import blur
from mrdyn.sampling.grid import Grid
from mrdyn.simulation import anatomy

_SHAPE = (40, 48, 41)  # voxels
_STEP = 4.0  # mm between voxels
_ORIGIN = (-78.0, -110.0, -72.0)  # mm: the first voxel in MNI space
_PARCELS = 278  # regions of the atlas
_NETWORKS = 20  # spatial patterns, each with its own time course
_FRAMES = 144  # volumes of the series
_REPETITION_TIME = 0.72  # s


def write_resting_state(folder: Path, seed: int) -> None:
    """Write the series `bold.nii.gz` and the atlas `grey_matter_kmeans_278.nii.gz` into `folder`.

    The atlas divides the grey matter by position alone, not by function.
    """
    generator = torch.Generator().manual_seed(seed)
    points = torch.from_numpy(np.indices(_SHAPE)).movedim(0, -1) * _STEP + torch.tensor(_ORIGIN)
    grey, white = anatomy.tissues().at(points)
    brain = anatomy.distance_from_brain().at(points)[0] < 1
    mean = 1000 * brain * (0.8 * grey + 0.6 * white + (1 - grey - white).clamp_min(0))

    # The series holds smooth networks that ignore the parcels' borders, with slow time courses, and noise per voxel.
    networks = blur(torch.randn(_NETWORKS, *_SHAPE, generator=generator), 3.0, 3)
    courses = blur(torch.randn(_NETWORKS, _FRAMES, generator=generator), 2.5, 1)
    shared = torch.tensordot(courses.T, networks, 1)
    series = mean * (1 + 0.01 * grey * shared / shared.std() + 0.01 * torch.randn(shared.shape, generator=generator))

    labels = np.zeros(_SHAPE)
    is_grey = ((grey > 0.4) & brain).numpy()
    labels[is_grey] = 1 + kmeans2(points.double().numpy()[is_grey], _PARCELS, minit="points", rng=seed)[1]
    affine = np.diag([_STEP] * 3 + [1.0])
    affine[:3, 3] = _ORIGIN
    geometry = Geometry(Grid(_SHAPE, [size * _STEP / 1e3 for size in _SHAPE]), 1, affine)
    write_nifti(folder / "bold.nii.gz", geometry, _FRAMES, _REPETITION_TIME, [(0, 0, series.numpy())])
    write_nifti(folder / f"grey_matter_kmeans_{_PARCELS}.nii.gz", geometry, None, None, [(0, 0, labels[None])])
