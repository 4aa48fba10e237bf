"""The report's HTML page. It loads nothing from the network, and escapes all text so that none is read as HTML."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from mrdyn import __version__
from mrdyn.storage import write_text

Section = dict[str, Any]


def table(title: str, caption: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> Section:
    """Make a section with a table. Floating-point numbers get three significant digits."""
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    return {"kind": "table", "title": title, "caption": caption, "headings": headings, "rows": cells}


def template(name: str) -> jinja2.Template:
    """One of this package's pages."""
    loader = jinja2.PackageLoader("mrdyn.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined).get_template(name)


def write_page(
    path: Path,
    title: str,
    facts: dict[str, str],
    warnings: Sequence[str],
    sections: Sequence[Section],
    notes: Sequence[str],
    settings: str,
) -> None:
    """Write the report. It opens with the `finding` and the `caveat` of each section that has one."""
    page = template("page.html").render(
        title=title,
        facts=facts,
        warnings=warnings,
        sections=sections,
        findings=[section["finding"] for section in sections if "finding" in section],
        caveats=[section["caveat"] for section in sections if "caveat" in section],
        notes=notes,
        settings=settings,
        version=__version__,
    )
    write_text(path, page)
