"""The figures of a series of images: its geometry before and after, and what the correction gained."""

import numpy as np
from torch import Tensor

from mrdyn.maps.support import without_shading
from mrdyn.methods.fieldmapnet.images.correction import CorrectedBlock, ImageCorrection, SeriesSummary
from mrdyn.methods.fieldmapnet.images.job import confounds
from mrdyn.methods.realignment import centred_response
from mrdyn.report.anatomy import Row, cuts
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, within
from mrdyn.report.field_maps import field_sections
from mrdyn.report.imaging import unreliable_sections
from mrdyn.report.motion import activation_sections, motion_curves, temporal_snr, temporal_snr_section
from mrdyn.report.page import Section

_OUTLINE = 0.45  # of the local brightness of the head: where its outline is drawn


def sections(display: Display, inputs: ImageCorrection) -> list[Section]:
    """The geometry first, and then the series in time."""
    summary = display.results.load(SeriesSummary)
    brain = summary.brain[display.slices, None]
    found = [_geometry(display, inputs, summary), *_series_sections(display, inputs, summary, brain)]
    if inputs.mapper is not None:
        static = _stack(display, inputs.reference_map)
        found += field_sections(display, CorrectedBlock, lambda block: block.distorted_maps, static, brain)
    return found + unreliable_sections(display, _stack(display, inputs.reference))


def _what_was_done(inputs: ImageCorrection) -> str:
    """One sentence on what was and was not corrected."""
    series, left = inputs.series, ["slice timing", "signal dropout"]
    done: list[str] = []
    if not series.has_magnitude:
        return "Without magnitudes no series is corrected, and only its field maps are written."
    (done if inputs.follows_motion else left).insert(0, "head motion")
    if inputs.encoding is None:
        (done if series.acquisition["B0Corrected"] else left).insert(0, "distortion")
    elif inputs.mapper is None:
        done.insert(0, f"distortion, by one static map from {inputs.static.source}")
        left.insert(0, "changes of the field during the scan")
    else:
        done.insert(0, f"distortion, by a map for each frame that starts from {inputs.static.source}")
    return f"Corrected: {'; '.join(done) or 'nothing'}. Not corrected: {'; '.join(left)}."


def _geometry(display: Display, inputs: ImageCorrection, summary: SeriesSummary) -> Section:
    means = (summary.sums[0] / len(display.quality.good_frames)).float().movedim(1, -1)
    brain, grey = summary.brain.movedim(0, 2), magnitude_scale(means[0])
    finding = _what_was_done(inputs)
    if inputs.encoding is None:
        caption = "The mean of the series. The outline is that of the brain mask."
        rows, outline = [Row("As acquired", means[0].numpy(), grey)], 2.0 * brain
    else:
        step = 1e3 * float(inputs.stack.axes[:, inputs.encoding.axis].norm())
        shift = within(step * inputs.encoding.voxels_per_hertz * inputs.undistorted_map.cpu(), brain)
        rows = [
            Row("Before", means[0].numpy(), grey),
            Row("After", means[1].numpy(), grey),
            Row("Displacement", shift.numpy(), diverging_scale(shift, f"mm towards {_positive_side(inputs)}")),
        ]
        anatomy = inputs.static.magnitude
        outline = without_shading(means[1] if anatomy is None else anatomy.cpu(), step) / _OUTLINE
        whose = "corrected image, since the map has no undistorted one" if anatomy is None else "field map's magnitude"
        caption = f"The mean of the first echo. The outline is that of the {whose}."
        median, most = np.nanpercentile(shift.abs().numpy(), [50, 99])
        finding += f" The brain was displaced by {median:.1f} mm (median), and 1 % of it by over {most:.1f} mm."
    section = cuts("Geometry", caption, display.geometry, rows, brain.numpy(), outline.numpy())
    return section | {"finding": finding}


def _positive_side(inputs: ImageCorrection) -> str:
    """Where the phase-encoding axis points, in words."""
    assert inputs.encoding is not None
    geometry = inputs.series.extent.geometry
    direction = geometry.affine[:3, inputs.encoding.axis]
    axis = int(np.abs(direction).argmax())
    sides = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[axis]
    return sides[int(direction[axis] > 0)] if geometry.oriented else f"+{'ijk'[inputs.encoding.axis]}"


def _series_sections(display: Display, inputs: ImageCorrection, summary: SeriesSummary, brain: Tensor) -> list[Section]:
    """The motion and, after realignment, tSNR and any activation."""
    if not inputs.follows_motion or display.results.frames < 2:
        return []
    found = [motion_curves(display, confounds(inputs, display.results), "the first good frame")]
    if len(display.quality.good_frames) < 3:
        return found
    sums = dict(zip(("Realigned only", "Corrected"), summary.sums[:, :, display.slices].unbind(1)))
    ratios = temporal_snr(display, sums, brain)
    section = temporal_snr_section(display, ratios, "after realignment")
    if len(ratios) > 1:
        before, after = (values.nanmedian() for values in ratios.values())
        section["finding"] = f"The median temporal SNR is {before:.0f} if only realigned, and {after:.0f} if corrected."
    response = centred_response(inputs.events, inputs.series.extent.repetition_time, display.quality)
    return [section, *found, *activation_sections(display, sums, response, brain)]


def _stack(display: Display, volume: Tensor) -> Tensor:
    """The slices shown of `volume`, `(nx, ny, nz)`, as one frame."""
    return display.stack(lambda index: volume[None, ..., index])
