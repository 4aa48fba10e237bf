"""The figures of the FieldMapNet paper, with or without a truth."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.methods.fieldmapnet.from_kspace import DynamicImaging
from mrdyn.methods.fieldmapnet.motion_stages import Motion, confounds
from mrdyn.methods.fieldmapnet.results import FieldMaps, FirstImages, Realigned, ReferenceSlice, TransformedKspace
from mrdyn.methods.imaging import Images, Imaging
from mrdyn.physics.intensity import typical
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, root_mean_square, within
from mrdyn.report.field_maps import field_sections
from mrdyn.report.imaging import convergence, first_echo, reconstructed, static_maps, unreliable_sections
from mrdyn.report.motion import TEMPORAL_SNR, activation_sections, motion_curves, temporal_snr, temporal_snr_section
from mrdyn.report.page import Section, table
from mrdyn.report.sections.images import sections as sections_of_images
from mrdyn.workflow.bad_frames import is_good_frame
from mrdyn.workflow.results import Result

_SERIES = ("Static map", "Frequency", "Dynamic maps")


def sections(display: Display) -> list[Section]:
    """The maps and, from k-space, the images."""
    inputs = display.job.inputs
    if not isinstance(inputs, DynamicImaging):
        return sections_of_images(display, inputs)
    prior = display.static(ReferenceSlice, lambda own: own.at_rest.field_map)
    found = field_sections(display, FieldMaps, lambda block: block.values, prior, _brain(display))
    found += _image_sections(display, inputs.imaging)
    found += [*_motion_sections(display, inputs.motion), convergence(display, inputs.imaging)]
    found += unreliable_sections(display, display.static(ReferenceSlice, lambda own: own.at_rest.image).abs())
    # What the maps gain comes first.
    return sorted(found, key=lambda section: section["title"] != TEMPORAL_SNR)


def _image_sections(display: Display, imaging: Imaging) -> list[Section]:
    """The reconstructions side by side, tSNR and, with a truth, the error by slice."""
    brain, truth = _brain(display), display.truth("fieldmap")
    images = {
        "No correction": reconstructed(display, imaging, None),
        "Static map": display.series(FirstImages, lambda block: block.static).abs(),
        "Frequency": display.series(FirstImages, lambda block: block.frequency).abs(),
        "Dynamic maps": first_echo(display).abs(),
    }
    grey = magnitude_scale(images["Dynamic maps"])
    if truth is None:
        difference = within(images["Dynamic maps"] - images["Static map"], brain)
        last = ("Dynamic minus static", difference, diverging_scale(difference, "difference (a.u.)"))
    else:
        last = ("True maps", reconstructed(display, imaging, truth[:, display.frames]), grey)
    caption = "One window for all. Frequency is the usual correction: the static map plus one number a slice and frame."
    sections = [display.viewer("Images", caption, *((name, values, grey) for name, values in images.items()), last)]

    if len(display.quality.good_frames) > 2 and display.job.inputs.motion is None:
        sums = [
            _sums(display, FirstImages, lambda block: block.static),
            _sums(display, FirstImages, lambda block: block.frequency),
            _sums(display, Images, lambda block: block.values[:, 0]),
        ]
        sections.append(_temporal_snr(display, dict(zip(_SERIES, sums)), "with no motion correction"))
    if truth is not None:
        static = static_maps(display)
        frequencies = display.series(TransformedKspace, lambda block: block.frequencies)[..., None, None]
        maps = (torch.zeros(1), static, static + frequencies, display.series(FieldMaps, lambda block: block.values))
        field_errors = {name: values - truth[:, display.frames] for name, values in zip(images, maps)}
        image_errors = {
            name: 100 * (values - last[1]) / root_mean_square(last[1], brain) for name, values in images.items()
        }
        caption = (
            "In the brain, over the slices and frames shown above. Images are compared with those from the true maps."
        )
        by_slice = [
            plots.Curves(
                display.slices,
                {name: root_mean_square(e, brain, (1, 2, 3)) for name, e in errors.items()},
                "slice",
                label,
                True,
            )
            for errors, label in ((field_errors, "field RMSE (Hz)"), (image_errors, "image RMSE (%)"))
        ]
        rows = [
            [name, *(float(root_mean_square(e[name], brain)) for e in (field_errors, image_errors))] for name in images
        ]
        field, image = ([row[column] for row in rows[1:]] for column in (1, 2))
        finding = (
            f"The field's error in Hz is {_compared(field, '.2g')}. That of the images is "
            f"{image[0]:.2g}, {image[1]:.2g} and {image[2]:.2g} %."
        )
        sections += [
            plots.curves("Error by slice", caption, *by_slice),
            table("Error overall", caption, ["", "Field RMSE (Hz)", "Image RMSE (%)"], rows) | {"finding": finding},
        ]
    return sections


def _brain(display: Display) -> Tensor:
    truth = display.truth("brain")
    if truth is not None:
        return truth > 0.5
    magnitude = blur(display.static(ReferenceSlice, lambda own: own.at_rest.image).abs(), 1.0, 2)
    return magnitude > 0.3 * typical(magnitude)


def _motion_sections(display: Display, motion: Motion | None) -> list[Section]:
    """The confounds and, after realignment, tSNR and any activation."""
    if motion is None or display.results.frames < 2:
        return []
    found = [motion_curves(display, confounds(motion, display.results), "the prior")]
    if len(display.quality.good_frames) < 3:
        return found
    moments = sum(block.moments[:, :, display.slices] for _, block in display.results.stream(Realigned))
    assert isinstance(moments, Tensor)
    named = dict(zip(_SERIES, moments.unbind(1)))
    found.append(_temporal_snr(display, named, "after realignment"))
    return found + activation_sections(display, named, motion.response(display.quality), _brain(display))


def _sums(display: Display, kind: type[Result], get: Callable[[Result], Tensor]) -> Tensor:
    """The sums over the good frames of the magnitude of some images and of its square, `(2, slices, nx, ny)`."""

    def one_slice(index: int) -> Tensor:
        blocks = (
            get(result)[is_good_frame(display.results, block)].abs().double()
            for block, result in display.results.stream(kind, index)
        )
        return torch.stack([torch.stack([block.sum(0), block.square().sum(0)]) for block in blocks]).sum(0)

    return display.stack(one_slice).transpose(0, 1)


def _temporal_snr(display: Display, sums: dict[str, Tensor], when: str) -> Section:
    ratios = temporal_snr(display, sums, _brain(display))
    medians = [values.nanmedian() for values in ratios.values()]
    lowest = [values.flatten().nanquantile(0.1) for values in ratios.values()]
    finding = (
        f"The median temporal SNR is {_compared(medians, '.0f')}. That of the worst tenth of the brain is "
        f"{lowest[0]:.0f}, {lowest[1]:.0f} and {lowest[2]:.0f}."
    )
    return temporal_snr_section(display, ratios, when) | {"finding": finding}


def _compared(values: Sequence[Any], form: str) -> str:
    """A figure under each of the three corrections, in words."""
    static, frequency, dynamic = (format(value, form) for value in values)
    return f"{static} with the static map, {frequency} with a frequency correction and {dynamic} with dynamic maps"
