"""Small scans from the independent scanner, and how well a result matches their truth."""

import numpy as np
import torch

from benchmarks.protocols import error_of
from benchmarks.scanner.signal import Scanner, State, phantom
from mrdyn import ScanFile, calibrate, reconstruct_series

SCANNER = Scanner(phantom, coils=8, matrix=(40, 40), fov=(0.22, 0.22))
REST = [State()]


def as_volume(slices):
    return slices.detach().movedim(0, 2).numpy()


@torch.no_grad()
def corrected(scan, prior, **settings):
    """The default method without its network, whose weights do not know such coarse voxels."""
    return reconstruct_series(ScanFile(scan, **settings), calibrate(ScanFile(prior)), estimator="phase")


def errors(series, scanner, heights, state=REST[0], frame=0):
    """The relative error of a frame's magnitudes, and the root mean square error of its map in Hz."""
    truth, field, brain = scanner.truth(heights, state)
    missed = (as_volume(series.field_maps[:, frame]) - field)[brain]
    return error_of(as_volume(series.images[:, frame, 0].abs()), truth, brain), float(np.sqrt(np.mean(missed**2)))
