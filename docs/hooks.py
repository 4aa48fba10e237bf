"""For MkDocs: put every public name on the reference page, so that none can be forgotten."""

from typing import Any

import mrdyn
from mrdyn import training


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "reference.md":
        return markdown
    names = [f"{module.__name__}.{name}" for module in (mrdyn, training) for name in module.__all__]
    return markdown + "".join(f"\n::: {name}\n" for name in names)
