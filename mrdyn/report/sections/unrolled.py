"""The figures of an unrolled reconstruction."""

from mrdyn.report.display import Display, magnitude_scale
from mrdyn.report.imaging import first_echo, reconstructed, static_maps
from mrdyn.report.page import Section
from mrdyn.report.sections.mbir import image_sections


def sections(display: Display) -> list[Section]:
    """Those of a static reconstruction, and the network beside the penalty."""
    images = first_echo(display).abs()
    penalised = reconstructed(display, display.job.inputs, static_maps(display))
    grey = magnitude_scale(images)
    caption = "The same data and field map under the default Fair penalty."
    panels = ("Network", images, grey), ("Fair penalty", penalised, grey)
    return [*image_sections(display, penalised), display.viewer("Network and penalty", caption, *panels)]
