"""The figures of a static reconstruction."""

from torch import Tensor

from mrdyn.report.display import Display, diverging_scale, magnitude_scale, object_in, root_mean_square, within
from mrdyn.report.page import Section
from mrdyn.report.viewer import Scale


def sections(display: Display) -> list[Section]:
    """The images, the coil maps, and how the solves ended."""
    penalised = (
        display.reconstructed(display.static("static_map")) if "TemporalPenalty" in display.pipeline.sidecar else None
    )
    return [*image_sections(display, penalised), display.convergence()]


def image_sections(display: Display, penalised: Tensor | None) -> list[Section]:
    """The images with and without correction, and the coil maps.

    If the images come from more than the spatial penalty, `penalised` has the corrected ones under that alone, so
    that the comparison shows only what the field map does.
    """
    first_echo = display.series("images")[:, :, 0]
    images = first_echo.abs()
    grey, mask = magnitude_scale(images), object_in(images)
    panels = [("Magnitude", images, grey)]
    if display.pipeline.calibrator.has_map:
        field = within(display.static("static_map"), mask)
        panels = [
            ("No correction", display.reconstructed(None), grey),
            ("Corrected", images if penalised is None else penalised, grey),
            *[("Result", images, grey)] * (penalised is not None),
            ("Field map", field, diverging_scale(field, "field (Hz)")),
        ]
    panels.append(("Phase", within(first_echo.angle(), mask), Scale("twilight", -3.14, 3.14, "phase (rad)")))
    result = [display.viewer("Images", "The first echo. Compared images share one window.", *panels)]
    if display.pipeline.calibrator.has_map:
        change = 100 * root_mean_square(panels[0][1] - panels[1][1], mask) / root_mean_square(images, mask)
        result[0]["finding"] = (
            f"Correcting for a field of {root_mean_square(field, mask):.0f} Hz (root mean square) changes the "
            f"magnitude by {change:.0f} %."
        )
        result[0]["caveat"] = "One map serves all frames; if the corrected image is the more blurred, suspect its sign."

    coils = display.stack(lambda index: display.pieces.load(index)["coil_maps"][:4].abs())
    if coils.shape[1] > 1:
        scale = magnitude_scale(coils, "relative sensitivity", "viridis")
        shown = [(f"Coil {coil}", within(maps, mask), scale) for coil, maps in enumerate(coils.split(1, 1))]
        result.append(display.viewer("Coil maps", "The first few, after any whitening and compression.", *shown))
    return result
