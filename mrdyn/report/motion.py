"""The figures of a realigned series: its motion, its temporal SNR and its activation."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from mrdyn.io.derivatives import Column
from mrdyn.motion.rigid import is_planar
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale

TEMPORAL_SNR = "Temporal SNR"
_FEW_FRAMES = 15


def motion_curves(display: Display, confounds: Mapping[str, Column], since: str) -> Section:
    """The poses among the `confounds`, and any change of field, `since` the scan or frame that this names."""
    columns = {name: column.values for name, column in confounds.items()}
    groups = [
        ({axis: columns[f"trans_{axis}"] for axis in "xyz"}, "translation (mm)"),
        ({axis: columns[f"rot_{axis}"].rad2deg() for axis in "xyz"}, "rotation (°)"),
        ({"displacement": columns["framewise_displacement"]}, "framewise displacement (mm)"),
    ]
    if "field_mean" in columns:
        groups.append(({"mean": columns["field_mean"]}, "mean change of field (Hz)"))
    frames = np.arange(display.results.frames)
    caption = f"{display.remarks.sidecar['MotionEstimate']}; since {since}, along and about the axes of RAS."
    section = plots.curves("Motion", caption, *(plots.Curves(frames, lines, "frame", label) for lines, label in groups))
    if is_planar(display.geometry.shape, display.geometry.affine):
        section["caveat"] = "Motion through the slices is not seen."
    return section


def temporal_snr(display: Display, sums: Mapping[str, Tensor], brain: Tensor) -> dict[str, Tensor]:
    """A stack for each series, from its sums over the good frames, `(2 or 3, slices shown, nx, ny)`."""
    means = {name: parts[:2, :, None] / len(display.quality.good_frames) for name, parts in sums.items()}
    return {name: within(mean / (square - mean.square()).sqrt(), brain) for name, (mean, square) in means.items()}


def temporal_snr_section(display: Display, ratios: Mapping[str, Tensor], when: str) -> Section:
    """The `temporal_snr` of some series side by side, and what the last gains over the one before it."""
    frames, names, stacks = len(display.quality.good_frames), list(ratios), list(ratios.values())
    scale = magnitude_scale(stacks[-1], "tSNR", "magma")
    listed = ", ".join(f"{values.nanmedian():.0f}" for values in stacks)
    caption = f"Mean over standard deviation of the good frames, {when}. Median: {listed}."
    panels = [(name, values, scale) for name, values in ratios.items()]
    if len(stacks) > 1:
        gain = stacks[-1] - stacks[-2]
        panels.append((f"Gain over {names[-2].lower()}", gain, diverging_scale(gain, "change of tSNR")))
    words = {"caveat": f"The temporal SNR of only {frames} frames is rough."} if frames < _FEW_FRAMES else {}
    return display.viewer(TEMPORAL_SNR, caption, *panels) | words


def activation_sections(display: Display, sums: Mapping[str, Tensor], response: Tensor, brain: Tensor) -> list[Section]:
    """The correlation of each series with the task's centred `response`; nothing if there is no task."""
    frames, spread = len(display.quality.good_frames), response.norm()
    if not spread > 1e-3:
        return []
    scale = Scale("RdBu_r", -1, 1, "correlation")
    panels = [
        (name, within((product / spread / (square - total.square() / frames).sqrt())[:, None], brain), scale)
        for name, (total, square, product) in sums.items()
    ]
    caption = "Correlation of the realigned magnitude with the task's expected response."
    return [display.viewer("Activation", caption, *panels)]
