"""The report of a run: the method's own sections, or else a view of each output."""

import importlib
import importlib.util
from pathlib import Path

from mrdyn.report.display import Display, diverging_scale, magnitude_scale
from mrdyn.report.page import Section, write_page
from mrdyn.workflow.job import Job
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.request import Request
from mrdyn.workflow.results import Results


def write_report(path: Path, request: Request, job: Job, results: Results, remarks: Remarks, settings: str) -> None:
    """Write the page. `settings` is the text of the run's settings."""
    module = f"mrdyn.report.sections.{request.method.name}"
    make = importlib.import_module(module).sections if importlib.util.find_spec(module) else _outputs
    sections = make(Display(job, results, remarks, request.data.truth, request.data.skip_frames))
    write_page(path, job.title, remarks.facts, remarks.warnings, sections, remarks.notes, settings)


def _outputs(display: Display) -> list[Section]:
    """A view of each output that is made slice by slice."""
    panels = []
    for output in display.job.outputs:
        scope = display.results.scopes[output.result]
        if scope.by_slice:
            values = (display.series if scope.by_block else display.static)(output.result, output.values)
            make_scale = diverging_scale if (values < 0).any() else magnitude_scale
            panels.append((output.name, values, make_scale(values, output.sidecar.get("Units", ""))))
    return [display.viewer("Outputs", "The files that were written.", *panels)] if panels else []
