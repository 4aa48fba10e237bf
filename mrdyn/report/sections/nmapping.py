"""The figures of the nMapping paper."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mrdyn.methods.nmapping.connectivity import connectivity
from mrdyn.methods.nmapping.decoder import restored
from mrdyn.methods.nmapping.experiment import parcel_means
from mrdyn.methods.nmapping.parcels import Decoder, Decoding, TimeCourses, parcel_series
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, spread
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale


def sections(display: Display) -> list[Section]:
    """Trajectory, correlations and example frames; the true parcel means too, if they are known."""
    decoding: Decoding = display.job.inputs
    results, remarks = display.results, display.remarks
    labels, trajectory, first_scored = decoding.atlas.labels, decoding.trajectory, decoding.first_scored
    parcels = labels[labels > 0].unique()
    courses = {"nMapping": results.series(TimeCourses, lambda block: block.values, 0)[first_scored:].double()}

    def painted(values: Tensor) -> Tensor:
        padded = torch.cat([torch.full_like(values[:, :1], torch.nan), values], 1)
        return padded[:, torch.searchsorted(parcels, labels.contiguous(), right=True)][None]

    amplification = painted(restored(results.load(Decoder, 0).state).noise_amplification[None])
    on_brain = [
        (
            "Noise amplification",
            amplification,
            Scale.magnitude(amplification.numpy(), "relative to a lone parcel", "magma"),
        )
    ]
    matrices = {}
    if (truth := parcel_means(results)) is not None:
        courses = {"Parcel means": truth[first_scored:]} | courses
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
        matrices["Connectivity: Parcel means"] = (connectivity(courses["Parcel means"]).numpy(), "parcel", "parcel")
    written = parcel_series(decoding, results).connectivity
    acquired = written.diagonal().isfinite()
    matrices["Connectivity: nMapping"] = (written[acquired][:, acquired].numpy(), "parcel", "parcel")

    frames = spread(range(len(courses["nMapping"])), 4)
    changes = {name: painted((100 * (values / values.mean(0) - 1))[frames]) for name, values in courses.items()}
    scale = diverging_scale(next(iter(changes.values())), "change from the mean (%)")
    duration = float(trajectory.times.max() - trajectory.times.min())
    words = {
        "finding": f"{len(parcels)} parcels are decoded in {results.frames} frames, by {remarks.facts['Estimator']}.",
        "caveat": "Each time course holds some of its neighbours', most where the noise amplification is high.",
    }
    if "MeanCorrelation" in remarks.sidecar:
        words["finding"] += f" They correlate {remarks.sidecar['MeanCorrelation']:.2f} with the true parcel means."
    caption = "Parcels that were acquired, in the order of their labels."
    found = [plots.matrices("Correlations", caption, matrices)] if acquired.any() else []
    found += [
        *_fit_sections(display, decoding),
        display.viewer("On the brain", "One value for each parcel.", *on_brain),
    ]
    return [
        found[0] | words,
        *found[1:],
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
    """The field and the pose that were removed from each frame."""
    columns = {name: part.values for name, part in decoding.confounds(display.results).items()}
    if not columns:
        return []
    groups: dict[str, Mapping[str, Tensor | None]] = {
        "field (Hz at 0.1 m)": {name: columns.get(f"field_{name}") for name in "0xyz"},
        "translation (mm)": {axis: columns.get(f"trans_{axis}") for axis in "xyz"},
        "rotation (°)": {axis: columns[f"rot_{axis}"].rad2deg() for axis in "xyz" if f"rot_{axis}" in columns},
        "misfit": {"misfit": columns["misfit"]},
    }
    frames, flagged = range(display.results.frames), decoding.flagged(display.results)
    curves = [
        plots.Curves(frames, lines, "frame", label, mark=flagged)
        for label, group in groups.items()
        if (lines := {name: values for name, values in group.items() if values is not None})
    ]
    span = float(columns["field_0"].max() - columns["field_0"].min())
    caption = "The uniform field and its slopes; the confounds have the higher orders. Red marks a flagged frame."
    finding = f"A field that changed by {span:.2g} Hz is fitted and removed; {len(flagged)} frame(s) are flagged."
    return [plots.curves("Field and motion", caption, *curves) | {"finding": finding}]
