"""The figures of a fit to several echoes."""

from torch import Tensor

from mrdyn.calibration.baseline import echo_images
from mrdyn.methods.fieldmap import EchoFits
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, object_in, within
from mrdyn.report.page import Section
from mrdyn.workflow.raw_series import RawSeries, RawSlice


def sections(display: Display) -> list[Section]:
    """The maps and, from k-space, the first echo with and without them."""
    images = display.series(EchoFits, lambda fits: fits.maps.images[:, 0]).abs()
    inside = object_in(images)
    field = within(display.series(EchoFits, lambda fits: fits.maps.field_map), inside)
    plain = within(display.series(EchoFits, lambda fits: fits.phase_difference_map), inside)
    r2star = within(display.series(EchoFits, lambda fits: fits.maps.r2star), inside)
    magnetization = within(display.series(EchoFits, lambda fits: fits.maps.magnetization).abs(), inside)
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
    series = display.job.inputs
    if not isinstance(series, RawSeries):
        return [maps]

    def uncorrected(index: int) -> Tensor:
        raw = RawSlice.of(series, display.step(index))
        trajectories, kspace = raw.trajectories(raw.first_good)[:1], raw.kspace(raw.first_good)[:, :1]
        return echo_images(series.grid, trajectories, kspace, raw.calibration.coils_and_mask, raw.cache)[:, 0].abs()

    grey = magnitude_scale(images[:, :1])
    panels = ("No correction", display.stack(uncorrected), grey), ("Corrected", images[:, :1], grey)
    return [maps, display.viewer("First echo", "The first good frame, in one window.", *panels)]
