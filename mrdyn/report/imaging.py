"""What the reports of the methods that make images share."""

import numpy as np
import torch
from torch import Tensor

from mrdyn.methods.imaging import Images, Imaging, SliceSolver
from mrdyn.methods.imaging_results import solver_status
from mrdyn.report import plots
from mrdyn.report.display import Display, magnitude_scale, object_in
from mrdyn.report.page import Section, table
from mrdyn.workflow.job import UNRELIABLE_MASK
from mrdyn.workflow.raw_series import CalibratedSlice


def first_echo(display: Display) -> Tensor:
    """The complex images of the first echo."""
    return display.series(Images, lambda images: images.values[:, 0])


def static_maps(display: Display) -> Tensor:
    """The static field map, as one frame."""
    return display.static(CalibratedSlice, lambda own: own.calibration.static_map)


def reconstructed(display: Display, imaging: Imaging, field_maps: Tensor | None) -> Tensor:
    """The first echo's magnitudes under other `field_maps`, one for each slice shown, or under none."""

    def one_slice(index: int) -> Tensor:
        step = display.step(index)
        maps = None if field_maps is None else field_maps[display.slices.index(index)].to(step.device)
        return SliceSolver.of(imaging, step).first_echo(display.frames, maps).abs()

    return display.stack(one_slice)


def unreliable_sections(display: Display, magnitude: Tensor) -> list[Section]:
    """The mask of what cannot be trusted, beside the reference's `magnitude`; nothing if the run has no such mask."""
    output = next((output for output in display.job.outputs if output.name == UNRELIABLE_MASK), None)
    if output is None:
        return []
    mask, grey = display.static(output.result, output.values), magnitude_scale(magnitude)
    share = (mask & object_in(magnitude)).sum() / object_in(magnitude).sum().clamp_min(1)
    caption = (
        f"The field is too steep for this echo time in {share:.1%} of the object shown, so its signal drops out or is "
        f"misplaced. Leave these voxels out of an analysis; the file ends in {UNRELIABLE_MASK}."
    )
    marked = ("Unreliable (white)", torch.where(mask, magnitude.max(), magnitude / 2), grey)
    return [display.viewer("Unreliable voxels", caption, ("Reference", magnitude, grey), marked)]


def convergence(display: Display, imaging: Imaging) -> Section:
    """The solver's status in every slice, or for a lone slice in every frame."""
    caption = "The residual is the norm of the cost's gradient, relative to that at zero."
    slices, tolerance = display.results.good_slices(), imaging.regularization.tolerance
    iterations, residuals = solver_status(display.results)
    if residuals.numel() == 1:
        row = [int(iterations), float(residuals), tolerance]
        return table("Convergence", caption, ["Iterations", "Residual", "Tolerance"], [row])
    if len(slices) == 1:
        axis, x, label = 0, np.arange(display.results.frames), "frame"
    else:
        axis, x, label = 1, np.array(slices), "slice"
    lines = {"worst": residuals.amax(axis), "tolerance": torch.full((len(x),), tolerance)}
    return plots.curves(
        "Convergence",
        caption,
        plots.Curves(x, lines, label, "residual", logarithmic=True),
        plots.Curves(x, {"most": iterations.amax(axis)}, label, "iterations"),
    )
