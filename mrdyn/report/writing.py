"""The report of a run: the method's own sections, or else a view of each output."""

import importlib
import importlib.util
from pathlib import Path

from mrdyn.pipelines.base import Pipeline
from mrdyn.pipelines.pieces import Pieces
from mrdyn.report.display import Display, diverging_scale, magnitude_scale
from mrdyn.report.page import Section, write_page


def write_report(path: Path, method: str, pipeline: Pipeline, pieces: Pieces, truth: str | None, settings: str) -> None:
    """Write the page. `truth` is a folder of true maps to compare with."""
    module = f"mrdyn.report.sections.{method}"
    make = importlib.import_module(module).sections if importlib.util.find_spec(module) else _outputs
    sections = make(Display(pipeline, pieces, truth))
    write_page(path, pipeline.title, pipeline.facts, pipeline.warnings, sections, pipeline.notes, settings)


def _outputs(display: Display) -> list[Section]:
    panels = []
    for output in (output for output in display.pipeline.outputs if output.volume_stage is None):
        stack = display.static(output.entry) if output.static else display.series(output.entry)
        values, unit = output.view(stack.flatten(0, 1)).unflatten(0, stack.shape[:2]), output.sidecar.get("Units", "")
        panels.append((output.name, values, (diverging_scale if (values < 0).any() else magnitude_scale)(values, unit)))
    return [display.viewer("Outputs", "The files that were written.", *panels)] if panels else []
