"""The figures of a field map for each frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from mrdyn.report import plots
from mrdyn.report.display import Display, diverging_scale, root_mean_square, within
from mrdyn.report.page import Section


def field_sections(
    display: Display, kind: type, get: Callable[[Any], Any], prior: Tensor, brain: Tensor
) -> list[Section]:
    """Maps and differences, time courses of two voxels and, with a truth, their errors.

    `get` takes the maps from each block of results of type `kind`. The `prior` map and the `brain` are stacks.
    """
    maps = display.series(kind, get)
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
    voxels = ranked[[len(ranked) // 50, len(ranked) // 2]].tolist()
    of_slice = display.of_slice(kind, get, index)
    all_series = display.results.series(kind, lambda block: of_slice(block).flatten(1)[:, voxels], index)
    for voxel, series in zip(voxels, all_series.T):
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
