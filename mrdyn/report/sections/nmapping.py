"""The report's figures for `method=nmapping`, which follow those of the nMapping paper."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mrdyn.methods.nmapping.connectivity import connectivity
from mrdyn.methods.nmapping.experiment import parcel_means
from mrdyn.methods.nmapping.parcels import Decoder, Decoding, TimeCourses, parcel_series
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, spread
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale

_EXAMPLE_FRAMES = 4  # frames whose parcel values are shown on the brain


def sections(display: Display) -> list[Section]:
    """Return the sections on the correlations, the field and motion, the parcels, and the trajectory.

    If the true parcel means are known, the decoded time courses are compared with them.
    """
    decoding: Decoding = display.job.inputs
    results = display.results
    remarks = display.remarks
    labels = decoding.atlas.labels
    trajectory = decoding.trajectory
    first_scored = decoding.first_scored
    parcels = labels[labels > 0].unique()
    courses = {"nMapping": results.series(TimeCourses, lambda block: block.values, 0)[first_scored:].double()}

    def painted(values: Tensor) -> Tensor:
        """Fill each parcel with its value: `(frames, parcels)` to a stack that is NaN outside the parcels."""
        padded = torch.cat([torch.full_like(values[:, :1], torch.nan), values], 1)
        return padded[:, torch.searchsorted(parcels, labels.contiguous(), right=True)][None]

    decoder = results.load(Decoder, 0)
    amplification = painted(decoder.main.noise_amplification[None])
    amplification_scale = Scale.magnitude(amplification.numpy(), "relative to a lone parcel", "magma")
    on_brain = [
        ("Predicted reliability", painted(decoder.reliability[None]), Scale("viridis", 0, 1, "correlation")),
        ("Noise amplification", amplification, amplification_scale),
    ]
    if decoder.combination is not None:
        weights = decoder.combination.weights.clamp_min(0)
        share = painted(weights[:1] / weights.sum(0))
        on_brain.append(("Weight of the first echo", share, Scale("magma", 0, 1, "share")))
    matrices = {}
    if (truth := parcel_means(results)) is not None:
        courses = {"Parcel means": truth[first_scored:]} | courses
        cross_correlation = connectivity(torch.cat(list(courses.values()), 1))[: len(parcels), len(parcels) :]
        matrices["Parcel means against nMapping"] = (cross_correlation.numpy(), "parcel mean", "nMapping")
        agreement = painted(cross_correlation.diagonal()[None])
        on_brain.insert(0, ("Correlation with the parcel mean", agreement, Scale("viridis", 0, 1, "correlation")))
        matrices["Connectivity: Parcel means"] = (connectivity(courses["Parcel means"]).numpy(), "parcel", "parcel")
    decoded_connectivity = parcel_series(decoding, results).connectivity
    acquired = decoded_connectivity.diagonal().isfinite()
    matrices["Connectivity: nMapping"] = (decoded_connectivity[acquired][:, acquired].numpy(), "parcel", "parcel")

    frames = spread(range(len(courses["nMapping"])), _EXAMPLE_FRAMES)
    changes = {name: painted((100 * (values / values.mean(0) - 1))[frames]) for name, values in courses.items()}
    scale = diverging_scale(next(iter(changes.values())), "change from the mean (%)")
    duration = float(trajectory.times.max() - trajectory.times.min())
    summary = {
        "finding": f"{len(parcels)} parcels are decoded in {results.frames} frames, by {remarks.facts['Estimator']}.",
        "caveat": "Each time course holds some of its neighbours', most where the predicted reliability is low.",
    }
    if "MeanCorrelation" in remarks.sidecar:
        summary["finding"] += f" They correlate {remarks.sidecar['MeanCorrelation']:.2f} with the true parcel means."
    caption = "Parcels that were acquired, in the order of their labels."
    leading = [plots.matrices("Correlations", caption, matrices)] if acquired.any() else []
    leading += [
        *_fit_sections(display, decoding),
        display.viewer("On the brain", "One value for each parcel.", *on_brain),
    ]
    return [
        leading[0] | summary,
        *leading[1:],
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


def _fit_sections(display: Display, decoding: Decoding) -> list[Section]:
    """Return a section that plots the field and the pose that were removed from each frame, if any were fitted."""
    columns = {name: part.values for name, part in decoding.confounds(display.results).items()}
    if not columns:
        return []
    groups: dict[str, Mapping[str, Tensor | None]] = {
        "field (Hz at 0.1 m)": {name: columns.get(f"field_{name}") for name in "0xyz"},
        "translation (mm)": {axis: columns.get(f"trans_{axis}") for axis in "xyz"},
        "rotation (°)": {axis: columns[f"rot_{axis}"].rad2deg() for axis in "xyz" if f"rot_{axis}" in columns},
        "misfit": {"misfit": columns["misfit"]},
    }
    frames = range(display.results.frames)
    flagged = decoding.flagged(display.results)
    curves = []
    for label, group in groups.items():
        lines = {name: values for name, values in group.items() if values is not None}
        if lines:
            curves.append(plots.Curves(frames, lines, "frame", label, mark=flagged))
    span = float(columns["field_0"].max() - columns["field_0"].min())
    caption = "The uniform field and its slopes; the confounds have the higher orders. Red marks a flagged frame."
    finding = f"A field that changed by {span:.2g} Hz is fitted and removed; {len(flagged)} frame(s) are flagged."
    return [plots.curves("Field and motion", caption, *curves) | {"finding": finding}]
