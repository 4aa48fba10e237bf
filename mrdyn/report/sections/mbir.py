"""The report's figures for `method=mbir`, which corrects all frames with one static field map."""

from torch import Tensor

from mrdyn.methods.imaging import Imaging
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, object_in, root_mean_square, within
from mrdyn.report.imaging import convergence, first_echo, reconstructed, static_maps, unreliable_sections
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale
from mrdyn.workflow.raw_series import CalibratedSlice

_MOST_COILS = 4  # coil maps shown


def sections(display: Display) -> list[Section]:
    """Return the sections on the images, the coil maps and the convergence of the solves."""
    imaging = display.job.inputs
    couples_frames = "TemporalPenalty" in display.remarks.sidecar
    penalised = reconstructed(display, imaging, static_maps(display)) if couples_frames else None
    return [*image_sections(display, penalised), convergence(display, imaging)]


def image_sections(display: Display, penalised: Tensor | None) -> list[Section]:
    """Return the sections on the images, with and without off-resonance correction, and on the coil maps.

    If more than the spatial penalty shaped the run's images, `penalised` holds corrected magnitudes from that penalty
    alone. The comparison then shows only what the field map does.
    """
    imaging: Imaging = display.job.inputs
    complex_images = first_echo(display)
    images = complex_images.abs()
    grey = magnitude_scale(images)
    mask = object_in(images)
    panels = [("Magnitude", images, grey)]
    if imaging.series.reference.has_map:
        field = within(static_maps(display), mask)
        uncorrected = reconstructed(display, imaging, None)
        corrected = images if penalised is None else penalised
        panels = [("No correction", uncorrected, grey), ("Corrected", corrected, grey)]
        if penalised is not None:
            panels.append(("Result", images, grey))
        panels.append(("Field map", field, diverging_scale(field, "field (Hz)")))
    panels.append(("Phase", within(complex_images.angle(), mask), Scale("twilight", -3.14, 3.14, "phase (rad)")))
    result = [display.viewer("Images", "The first echo. Compared images share one window.", *panels)]
    if imaging.series.reference.has_map:
        change = 100 * root_mean_square(uncorrected - corrected, mask) / root_mean_square(images, mask)
        result[0]["finding"] = (
            f"Correcting for a field of {root_mean_square(field, mask):.0f} Hz (root mean square) changes the "
            f"magnitude by {change:.0f} %."
        )
        result[0]["caveat"] = "One map serves all frames; if the corrected image is the more blurred, suspect its sign."

    result += unreliable_sections(display, display.static(CalibratedSlice, lambda own: own.calibration.magnitude))
    coils = display.stack(
        lambda index: display.results.load(CalibratedSlice, index).calibration.coil_maps[:_MOST_COILS].abs()
    )
    if coils.shape[1] > 1:
        scale = magnitude_scale(coils, "relative sensitivity", "viridis")
        shown = [(f"Coil {coil}", within(maps, mask), scale) for coil, maps in enumerate(coils.split(1, 1))]
        result.append(display.viewer("Coil maps", "The first few, after any whitening and compression.", *shown))
    return result
