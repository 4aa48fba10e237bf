"""The figures of a fit to several echoes."""

from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.pipelines.calibration import shared_maps
from mrdyn.pipelines.raw import RawPipeline
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, object_in, within
from mrdyn.report.page import Section


def sections(display: Display) -> list[Section]:
    """The maps and, from k-space, the first echo with and without them."""
    images, pipeline = display.series("images")[:, :, 0].abs(), display.pipeline
    field, plain, r2star, magnetization = (
        within(values.abs() if values.is_complex() else values, object_in(images))
        for values in map(display.series, ("field_map", "plain", "r2star", "magnetization"))
    )
    hertz = diverging_scale(field, "field (Hz)")
    maps = display.viewer(
        "Maps",
        "Shown within the object; the files continue smoothly beyond it. R2* needs echoes that are far apart.",
        ("Regularised field map", field, hertz),
        ("Two-echo phase difference", plain, hertz),
        *([] if r2star.isnan().all() else [("R2*", r2star, magnitude_scale(r2star, "R2* (1/s)", "viridis"))]),
        ("Magnetisation", magnetization, magnitude_scale(magnetization)),
    )
    low, high = field[:, 0].flatten().nanquantile(field.new_tensor([0.01, 0.99])).tolist()
    maps["finding"] = f"In 98 % of the object the field lies between {low:.0f} and {high:.0f} Hz."
    maps["caveat"] = "Fat is not modelled, and a region that is cut off can land a wrap away; compare the two maps."
    if not isinstance(pipeline, RawPipeline):
        return [maps]

    def uncorrected(index: int) -> Tensor:
        calibration = display.pieces.load(index)
        trajectories, kspace = pipeline.acquired(index, range(1), calibration)
        return echo_images(pipeline.grid, trajectories[:1], kspace[:, :1], shared_maps(calibration))[:, 0].abs()

    grey = magnitude_scale(images[:, :1])
    panels = ("No correction", display.stack(uncorrected), grey), ("Corrected", images[:, :1], grey)
    return [maps, display.viewer("First echo", "The first frame, in one window.", *panels)]
