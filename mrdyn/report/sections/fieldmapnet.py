"""The figures of the FieldMapNet paper, with or without a truth."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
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
from mrdyn.report.imaging import convergence, first_echo, reconstructed, static_maps, unreliable_sections
from mrdyn.report.page import Section, table
from mrdyn.report.viewer import Scale
from mrdyn.workflow.bad_frames import is_good_frame
from mrdyn.workflow.results import Result

_SERIES = ("Static map", "Frequency", "Dynamic maps")
_TEMPORAL_SNR = "Temporal SNR"
_FEW_FRAMES = 15


def sections(display: Display) -> list[Section]:
    """The maps and, from k-space, the images."""
    inputs = display.job.inputs
    if isinstance(inputs, DynamicImaging):
        found = _field_sections(display)
        found += _image_sections(display, inputs.imaging)
        found += [*_motion_sections(display, inputs.motion), convergence(display, inputs.imaging)]
    else:
        found = [*_field_sections(display), *_motion_sections(display, inputs.motion)]
    found += unreliable_sections(display, display.static(ReferenceSlice, lambda own: own.at_rest.image).abs())
    # What the maps gain comes first.
    return sorted(found, key=lambda section: section["title"] != _TEMPORAL_SNR)


def _field_sections(display: Display) -> list[Section]:
    """Maps and differences, time courses of two voxels and, with a truth, their errors."""
    brain = _brain(display)
    prior = display.static(ReferenceSlice, lambda own: own.at_rest.field_map)
    maps = display.series(FieldMaps, lambda block: block.values)
    truth = display.truth("fieldmap")
    hertz, change = diverging_scale(within(maps, brain), "field (Hz)"), within(maps - prior, brain)
    changes = diverging_scale(change, "difference (Hz)")
    panels = [("Dynamic map", within(maps, brain), hertz), ("Dynamic minus static", change, changes)]
    if truth is not None:
        shown = truth[:, display.frames]
        panels = [
            ("Truth", within(shown, brain), hertz),
            *panels,
            ("Dynamic minus truth", within(maps - shown, brain), changes),
        ]

    # The voxel that changes most and a typical one, in the slice that changes most.
    activity = change.square().mean(1).nan_to_num(-1).flatten(1)
    place = int(activity.amax(1).argmax())
    ranked = activity[place].argsort(descending=True)[: max(1, int((activity[place] >= 0).sum()))]
    index, courses = display.slices[place], []
    for voxel in ranked[[len(ranked) // 50, len(ranked) // 2]].tolist():
        series = torch.cat([block.values.flatten(1)[:, voxel] for _, block in display.results.stream(FieldMaps, index)])
        lines = {"dynamic": series, "static": prior[place].flatten()[voxel].expand(len(series))}
        lines |= {} if truth is None else {"truth": truth[place].flatten(1)[:, voxel]}
        name = ", ".join(map(str, (*np.unravel_index(voxel, maps.shape[2:]), index)))
        courses.append(plots.Curves(np.arange(len(series)), lines, "frame", f"field at voxel ({name}) (Hz)"))
    words = {
        "finding": f"The field differs from the static map by {root_mean_square(change, brain):.2g} Hz (RMS).",
        "caveat": "An error of the static map stays in every frame.",
    }
    return [
        display.viewer("Field maps", "Each frame's map, and how it differs from the static one.", *panels) | words,
        plots.curves("Field over time", "One of the voxels that change most, and a typical one.", *courses),
    ]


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
    frames = display.results.frames
    if motion is None or frames < 2:
        return []
    columns = {name: part.values for name, part in confounds(motion, display.results).items()}
    x = np.arange(frames)
    groups = [
        ({axis: columns[f"trans_{axis}"] for axis in "xyz"}, "translation (mm)"),
        ({axis: columns[f"rot_{axis}"].rad2deg() for axis in "xyz"}, "rotation (°)"),
        ({"displacement": columns["framewise_displacement"]}, "framewise displacement (mm)"),
        ({"mean": columns["field_mean"]}, "mean change of field (Hz)"),
    ]
    caption = f"{motion.description}; since the prior, along and about the axes of RAS."
    sections = [plots.curves("Motion", caption, *(plots.Curves(x, lines, "frame", label) for lines, label in groups))]
    if motion.is_in_plane:
        sections[0]["caveat"] = "Motion through the slices is not seen."
    frames = len(display.quality.good_frames)
    if frames < 3:
        return sections
    moments = sum(block.moments[:, :, display.slices] for _, block in display.results.stream(Realigned))
    assert isinstance(moments, Tensor)
    named = dict(zip(_SERIES if moments.shape[1] > 1 else ["Images"], moments.unbind(1)))
    sections.append(_temporal_snr(display, named, "after realignment"))
    spread = motion.response(display.quality).norm()
    if spread > 1e-3:
        scale, brain = Scale("RdBu_r", -1, 1, "correlation"), _brain(display)
        panels = [
            (name, within((product / spread / (square - total.square() / frames).sqrt())[:, None], brain), scale)
            for name, (total, square, product) in named.items()
        ]
        caption = "Correlation of the realigned magnitude with the task's expected response."
        sections.append(display.viewer("Activation", caption, *panels))
    return sections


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
    frames = len(display.quality.good_frames)
    means = {name: parts[:2, :, None] / frames for name, parts in sums.items()}
    brain = _brain(display)
    ratios = {name: within(mean / (square - mean.square()).sqrt(), brain) for name, (mean, square) in means.items()}
    scale = magnitude_scale(list(ratios.values())[-1], "tSNR", "magma")
    medians = [values.nanmedian() for values in ratios.values()]
    listed = ", ".join(f"{median:.0f}" for median in medians)
    caption = f"Mean over standard deviation of the good frames, {when}. Median: {listed}."
    panels, words = [(name, values, scale) for name, values in ratios.items()], {}
    if len(ratios) == len(_SERIES):
        gain = ratios["Dynamic maps"] - ratios["Frequency"]
        panels.append(("Gain over frequency", gain, diverging_scale(gain, "change of tSNR")))
        lowest = [values.flatten().nanquantile(0.1) for values in ratios.values()]
        words["finding"] = (
            f"The median temporal SNR is {_compared(medians, '.0f')}. That of the worst tenth of the brain is "
            f"{lowest[0]:.0f}, {lowest[1]:.0f} and {lowest[2]:.0f}."
        )
    if frames < _FEW_FRAMES:
        words["caveat"] = f"The temporal SNR of only {frames} frames is rough."
    return display.viewer(_TEMPORAL_SNR, caption, *panels) | words


def _compared(values: Sequence[Any], form: str) -> str:
    """A figure under each of the three corrections, in words."""
    static, frequency, dynamic = (format(value, form) for value in values)
    return f"{static} with the static map, {frequency} with a frequency correction and {dynamic} with dynamic maps"
