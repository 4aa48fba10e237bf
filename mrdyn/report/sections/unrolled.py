"""The figures of an unrolled reconstruction."""

from mrdyn.report.display import Display, magnitude_scale
from mrdyn.report.page import Section
from mrdyn.report.sections.mbir import image_sections


def sections(display: Display) -> list[Section]:
    """Those of a static reconstruction, and the network beside the penalty."""
    images, penalised = display.series("images")[:, :, 0].abs(), display.reconstructed(display.static("static_map"))
    grey, caption = magnitude_scale(images), "The same data and field map under the default Fair penalty."
    panels = ("Network", images, grey), ("Fair penalty", penalised, grey)
    return [*image_sections(display, penalised), display.viewer("Network and penalty", caption, *panels)]
