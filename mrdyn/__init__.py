"""Differentiable, field-corrected reconstruction of dynamic fMRI.

The names in `__all__` are the public interface; the subpackages are private. Names load on first
use, so that the commands can answer `--help` without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mrdyn.calibration.baseline import Baseline, estimate_baseline
    from mrdyn.calibration.coil_maps import estimate_coil_maps
    from mrdyn.calibration.coils import compress_coils, whiten
    from mrdyn.calibration.density import density_compensation
    from mrdyn.calibration.field_map import estimate_field_map
    from mrdyn.calibration.support import extend_map, support_mask
    from mrdyn.checks import InputError
    from mrdyn.io.pulseq_export import write_pulseq
    from mrdyn.io.scan_file import ScanFile
    from mrdyn.methods.field_update import update_field_map
    from mrdyn.methods.parcel_mapping import ParcelDecoder, map_parcels
    from mrdyn.methods.tracking import TrackedMaps, Tracker, track
    from mrdyn.methods.yarn_design import optimize_yarn_ball
    from mrdyn.networks.field_map_net import FieldMapNet
    from mrdyn.networks.unrolled import UnrolledNetwork
    from mrdyn.networks.weights import load_network, save_network
    from mrdyn.physics.difference import SignalDifference
    from mrdyn.physics.operator import FieldCorrectedNufft
    from mrdyn.physics.parcels import ParcelEncoder
    from mrdyn.sampling.gradients import time_optimal_trajectory
    from mrdyn.sampling.grid import Grid
    from mrdyn.sampling.spirals import spiral
    from mrdyn.sampling.trajectory import Trajectory
    from mrdyn.sampling.yarn import yarn_ball
    from mrdyn.solvers.least_squares import reconstruct
    from mrdyn.solvers.penalties import Proximity, Roughness
    from mrdyn.solvers.solution import Solution

_HOMES = {
    "Baseline": "calibration.baseline",
    "estimate_baseline": "calibration.baseline",
    "estimate_coil_maps": "calibration.coil_maps",
    "compress_coils": "calibration.coils",
    "whiten": "calibration.coils",
    "density_compensation": "calibration.density",
    "estimate_field_map": "calibration.field_map",
    "extend_map": "calibration.support",
    "support_mask": "calibration.support",
    "InputError": "checks",
    "write_pulseq": "io.pulseq_export",
    "ScanFile": "io.scan_file",
    "update_field_map": "methods.field_update",
    "ParcelDecoder": "methods.parcel_mapping",
    "map_parcels": "methods.parcel_mapping",
    "TrackedMaps": "methods.tracking",
    "Tracker": "methods.tracking",
    "track": "methods.tracking",
    "optimize_yarn_ball": "methods.yarn_design",
    "FieldMapNet": "networks.field_map_net",
    "UnrolledNetwork": "networks.unrolled",
    "load_network": "networks.weights",
    "save_network": "networks.weights",
    "SignalDifference": "physics.difference",
    "FieldCorrectedNufft": "physics.operator",
    "ParcelEncoder": "physics.parcels",
    "time_optimal_trajectory": "sampling.gradients",
    "Grid": "sampling.grid",
    "spiral": "sampling.spirals",
    "Trajectory": "sampling.trajectory",
    "yarn_ball": "sampling.yarn",
    "reconstruct": "solvers.least_squares",
    "Proximity": "solvers.penalties",
    "Roughness": "solvers.penalties",
    "Solution": "solvers.solution",
}

__all__ = [
    "Baseline",
    "FieldCorrectedNufft",
    "FieldMapNet",
    "Grid",
    "InputError",
    "ParcelDecoder",
    "ParcelEncoder",
    "Proximity",
    "Roughness",
    "ScanFile",
    "SignalDifference",
    "Solution",
    "TrackedMaps",
    "Tracker",
    "Trajectory",
    "UnrolledNetwork",
    "compress_coils",
    "density_compensation",
    "estimate_baseline",
    "estimate_coil_maps",
    "estimate_field_map",
    "extend_map",
    "load_network",
    "map_parcels",
    "optimize_yarn_ball",
    "reconstruct",
    "save_network",
    "spiral",
    "support_mask",
    "time_optimal_trajectory",
    "track",
    "update_field_map",
    "whiten",
    "write_pulseq",
    "yarn_ball",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrdyn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mrdyn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
