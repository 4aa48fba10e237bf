"""The confounds table, with fMRIPrep's names for the columns of motion."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrdyn.io.derivatives import Derivatives, write_table
from mrdyn.motion.poses import framewise_displacement


class Column(NamedTuple):
    """A value for each frame, with its unit and description."""

    values: Tensor
    unit: str
    words: str


def motion_columns(poses: Tensor, reference: str = "the prior") -> dict[str, Column]:
    """From `(frames, 6)` in m and radians since `reference`, in RAS and about its origin."""
    shifts, turns = zip("xyz", 1e3 * poses[:, :3].T), zip("xyz", poses[:, 3:].T)
    # 0 and not n/a in the first frame, which a design matrix would refuse.
    displacement = 1e3 * framewise_displacement(poses).nan_to_num()
    return {
        **{f"trans_{a}": Column(v, "mm", f"Translation along {a} of RAS, since {reference}") for a, v in shifts},
        **{
            f"rot_{a}": Column(v, "rad", f"Rotation about {a} of RAS, through its origin, since {reference}")
            for a, v in turns
        },
        "framewise_displacement": Column(
            displacement, "mm", "Sum of the absolute changes of the pose, with rotations at 50 mm"
        ),
    }


def write_confounds(derivatives: Derivatives, columns: Mapping[str, Column], sidecar: Mapping[str, Any]) -> None:
    """The table and its sidecar."""
    path = derivatives.path("func", "desc-confounds_timeseries.tsv")
    write_table(path, list(columns), torch.stack([part.values.double() for part in columns.values()], 1).tolist())
    described = {name: {"Description": part.words, "Units": part.unit} for name, part in columns.items()}
    derivatives.write_sidecar(path, described | dict(sidecar))
