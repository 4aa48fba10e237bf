"""The simulated conditions."""

import dataclasses
from typing import Any, NamedTuple

from mrdyn.evaluation.settings import EvaluationSettings
from mrdyn.simulation.settings import Physiology, Protocol, Simulation
from mrdyn.simulation.subject import changed

UNDERSAMPLED = "undersampled"  # the one condition for reconstruction networks
_MEASURED_AT = 3.0  # T; the field strength that a measured head is taken to have

# The FieldMapNet paper's spiral-in at 26.7 ms, on a coarser grid. Slices are adjacent, so that motion can be followed.
_PROTOCOL = Protocol(matrix=64, fov=0.22, coils=4, slice_spacing=0.004, slice_thickness=0.004)
SIZES: dict[str, dict[str, Any]] = {
    "small": {"matrix": 56, "coils": 2, "slices": 6, "slice_offset": -0.012, "frames": 6},
    "full": {"slices": 28, "slice_offset": 0.004, "frames": 8},
}
_STILL = Physiology(breathing=3.0, r2star_change=0.0)
_MOVING = dataclasses.replace(_STILL, translation=0.003, rotation=3.0)
_AFTER_GRE = {"direction": "epi", "gre_matrix": 48}
ON_REQUEST = ("gre_prior", "multiband", "3d_epi")  # the conditions that the default set leaves out, to stay quick


class Condition(NamedTuple):
    """Changes to the `protocol`, and what the head does."""

    protocol: dict[str, Any]
    physiology: Physiology


CONDITIONS = {
    "still": Condition({}, _STILL),
    "motion": Condition({}, _MOVING),
    "large_motion": Condition({}, dataclasses.replace(_MOVING, translation=0.006, rotation=6.0)),
    "7T": Condition({"field_strength": 7.0}, _MOVING),
    "low_snr": Condition({"snr": 10.0}, _MOVING),
    "epi": Condition({"direction": "epi"}, _MOVING),
    "gre_prior": Condition(_AFTER_GRE, _MOVING),
    "multiband": Condition(_AFTER_GRE | {"bands": 2, "coils": 8}, _MOVING),
    "3d_epi": Condition(_AFTER_GRE | {"volume": True}, _MOVING),
    # As experiment=unrolled trains.
    UNDERSAMPLED: Condition(
        {"matrix": 64, "coils": 8, "snr": 60.0, "undersampling": 3.0, "frames": 1},
        Physiology(breathing=0.0, drift=0.0, r2star_change=0.0),
    ),
}


def simulation_of(condition: str, seed: int, settings: EvaluationSettings) -> Simulation:
    """The scan of one subject under one condition."""
    changes, physiology = CONDITIONS[condition]
    protocol = changed(_PROTOCOL, SIZES[settings.size] | changes | settings.protocol)
    scale = settings.head.field_scale * protocol.field_strength / _MEASURED_AT
    return Simulation(seed, protocol, physiology, dataclasses.replace(settings.head, field_scale=scale))
