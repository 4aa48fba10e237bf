"""The figures of the FieldMapNet paper, with or without a truth."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mrdyn.maps.smoothing import blur
from mrdyn.methods.fieldmapnet.from_kspace import DynamicImaging
from mrdyn.methods.fieldmapnet.motion_stages import Motion, confounds
from mrdyn.methods.fieldmapnet.results import FieldMaps, Realigned, ReferenceSlice, StaticImages
from mrdyn.methods.imaging import Images, Imaging
from mrdyn.physics.intensity import typical
from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, magnitude_scale, root_mean_square, within
from mrdyn.report.imaging import convergence, first_echo, reconstructed, static_maps
from mrdyn.report.page import Section, table
from mrdyn.report.viewer import Scale
from mrdyn.workflow.results import Result

_SERIES = ("Static map", "Dynamic maps")
_TEMPORAL_SNR = "Temporal SNR"
_FEW_FRAMES = 15


def sections(display: Display) -> list[Section]:
    """The maps and, from k-space, the images."""
    inputs = display.job.inputs
    if isinstance(inputs, DynamicImaging):
        found = _field_sections(display, inputs.imaging.series.scan.echo_times[0])
        found += _image_sections(display, inputs.imaging)
        found += [*_motion_sections(display, inputs.motion), convergence(display, inputs.imaging)]
    else:
        found = [*_field_sections(display, inputs.series.echo_times[0]), *_motion_sections(display, inputs.motion)]
    # What the maps gain comes first.
    return sorted(found, key=lambda section: section["title"] != _TEMPORAL_SNR)


def _field_sections(display: Display, echo_time: float) -> list[Section]:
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
        "caveat": "An error of the static map stays in every frame, and a change beyond half a cycle at the echo time "
        f"({0.5 / echo_time:.0f} Hz) can wrap.",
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
        "Static map": display.series(StaticImages, lambda block: block.values).abs(),
        "Dynamic maps": first_echo(display).abs(),
    }
    grey = magnitude_scale(images["Dynamic maps"])
    if truth is None:
        difference = within(images["Dynamic maps"] - images["Static map"], brain)
        last = ("Dynamic minus static", difference, diverging_scale(difference, "difference (a.u.)"))
    else:
        last = ("True maps", reconstructed(display, imaging, truth[:, display.frames]), grey)
    sections = [
        display.viewer(
            "Images", "One window for all.", *((name, values, grey) for name, values in images.items()), last
        )
    ]

    if display.results.frames > 2 and display.job.inputs.motion is None:
        sums = [
            _sums(display, StaticImages, lambda block: block.values),
            _sums(display, Images, lambda block: block.values[:, 0]),
        ]
        sections.append(_temporal_snr(display, dict(zip(_SERIES, sums)), "with no motion correction"))
    if truth is not None:
        maps = (torch.zeros(1), static_maps(display), display.series(FieldMaps, lambda block: block.values))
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
        (_, field, image), (_, new_field, new_image) = rows[1:]
        finding = f"Against the truth, the field's error goes from {field:.2g} to {new_field:.2g} Hz, and the images' "
        finding += f"from {image:.2g} to {new_image:.2g} %."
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
    columns = {name: part.values for name, part in confounds(display.results).items()}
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
    if frames < 3:
        return sections
    moments = sum(block.moments[:, :, display.slices] for _, block in display.results.stream(Realigned))
    assert isinstance(moments, Tensor)
    named = dict(zip(_SERIES if moments.shape[1] > 1 else ["Images"], moments.unbind(1)))
    sections.append(_temporal_snr(display, named, "after realignment"))
    spread = motion.response().norm()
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
    """The sums over time of the magnitude of some images and of its square, `(2, slices, nx, ny)`."""

    def one_slice(index: int) -> Tensor:
        blocks = (get(result).abs().double() for _, result in display.results.stream(kind, index))
        return torch.stack([torch.stack([block.sum(0), block.square().sum(0)]) for block in blocks]).sum(0)

    return display.stack(one_slice).transpose(0, 1)


def _temporal_snr(display: Display, sums: dict[str, Tensor], when: str) -> Section:
    means = {name: parts[:2, :, None] / display.results.frames for name, parts in sums.items()}
    brain = _brain(display)
    ratios = {name: within(mean / (square - mean.square()).sqrt(), brain) for name, (mean, square) in means.items()}
    scale = magnitude_scale(list(ratios.values())[-1], "tSNR", "magma")
    medians = " and ".join(f"{values.nanmedian():.0f}" for values in ratios.values())
    caption = f"Mean over standard deviation in time, {when}. Median: {medians}."
    panels, words = [(name, values, scale) for name, values in ratios.items()], {}
    if len(ratios) == 2:
        before, after = ratios.values()
        gain = after - before
        panels.append(("Gain", gain, diverging_scale(gain, "change of tSNR")))
        low = [values.flatten().nanquantile(0.1) for values in (before, after)]
        words["finding"] = (
            f"With a field map for each frame, the median temporal SNR goes from {before.nanmedian():.0f} to "
            f"{after.nanmedian():.0f}, and that of the worst tenth of the brain from {low[0]:.0f} to {low[1]:.0f}."
        )
    if display.results.frames < _FEW_FRAMES:
        words["caveat"] = f"The temporal SNR of only {display.results.frames} frames is rough."
    return display.viewer(_TEMPORAL_SNR, caption, *panels) | words
