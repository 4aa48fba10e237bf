"""The figures of the nMapping paper."""

import torch
from torch import Tensor

from mrdyn.methods.parcel_mapping import connectivity
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, spread
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale


def sections(display: Display) -> list[Section]:
    """Trajectory, correlations and example frames; the reference's too, if the blocks hold one."""
    pieces, pipeline = display.pieces, display.pipeline
    labels, trajectory, first_scored = pipeline.atlas.labels, pipeline.trajectory, pipeline.first_scored
    calibration, parcels = pieces.load(0), labels[labels > 0].unique()
    courses = {"nMapping": pieces.series(0, "courses")[first_scored:].double()}

    def painted(values: Tensor) -> Tensor:
        padded = torch.cat([torch.full_like(values[:, :1], torch.nan), values], 1)
        return padded[:, torch.searchsorted(parcels, labels.contiguous(), right=True)][None]

    amplification = painted(calibration["amplification"][None])
    on_brain = [
        (
            "Noise amplification",
            amplification,
            Scale.magnitude(amplification.numpy(), "relative to a lone parcel", "magma"),
        )
    ]
    matrices = {}
    if "reference" in pieces.load(0, pieces.blocks[0]):
        courses = {"Parcel means": pieces.series(0, "reference")[first_scored:]} | courses
        cross = connectivity(torch.cat(list(courses.values()), 1))[: len(parcels), len(parcels) :]
        matrices["Parcel means against nMapping"] = (cross.numpy(), "parcel mean", "nMapping")
        on_brain.insert(
            0,
            (
                "Correlation with the parcel mean",
                painted(cross.diagonal()[None]),
                Scale("viridis", 0, 1, "correlation"),
            ),
        )
    matrices |= {
        f"Connectivity: {name}": (connectivity(values).numpy(), "parcel", "parcel") for name, values in courses.items()
    }

    frames = spread(range(len(courses["nMapping"])), 4)
    changes = {name: painted((100 * (values / values.mean(0) - 1))[frames]) for name, values in courses.items()}
    scale = diverging_scale(next(iter(changes.values())), "change from the mean (%)")
    duration = float(trajectory.times.max() - trajectory.times.min())
    return [
        plots.matrices("Correlations", "Parcels that were acquired, in the order of their labels.", matrices),
        display.viewer("On the brain", "One value for each parcel.", *on_brain),
        display.viewer(
            "Example frames",
            "One window for all.",
            *((name, values, scale) for name, values in changes.items()),
            frames=[first_scored + frame for frame in frames],
        ),
        plots.trajectory(
            "Trajectory", f"{len(trajectory.k)} samples in {duration * 1e3:.1f} ms.", trajectory.k.numpy()
        ),
    ]
