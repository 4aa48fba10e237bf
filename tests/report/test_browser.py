import shutil

import numpy as np
import pytest

from mrdyn import Grid
from mrdyn.io.geometry import Geometry
from mrdyn.report.page import write_page
from mrdyn.report.viewer import Panel, Scale, viewer

BRIGHTEST_CORNER = """image => {
    const context = Object.assign(document.createElement("canvas"), {width: 2, height: 2}).getContext("2d");
    context.drawImage(image, 0, 0, 2, 2);
    const greys = [...context.getImageData(0, 0, 2, 2).data].filter((_, index) => index % 4 == 0);
    return ["top left", "top right", "bottom left", "bottom right"][greys.indexOf(Math.max(...greys))];
}"""


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_is_upright_offline_and_its_sliders_work(tmp_path, width):
    from playwright.sync_api import sync_playwright

    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("no chromium on the PATH")
    # Axis 0 runs to the back and axis 1 to the left. Frame 0 marks the left front, frame 1 the right back.
    affine = np.array([[0, -3.0, 0, 0], [-3, 0, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    values = np.zeros((1, 2, 8, 6))
    values[0, 0, :4, 3:] = values[0, 1, 4:, :3] = 1
    panels = [Panel("Image", values, Scale("gray", 0, 1, "a.u."))] * 3
    section = viewer("Images", "", panels, Geometry(Grid((8, 6), (0.024, 0.018)), 1, affine), [0], [0, 7])
    write_page(tmp_path / "report.html", "<img src=x>", {"File": "x" * 300}, [], [section], [], "")

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": width, "height": 800}
        )
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "report.html").as_uri())
        image = page.locator(".picture img").first
        assert page.inner_text("h1") == "<img src=x>"
        assert [page.locator(f".{side}").first.inner_text() for side in ("left", "right", "top")] == ["L", "R", "A"]
        assert (page.inner_text("output"), image.evaluate(BRIGHTEST_CORNER)) == ("7", "bottom right")
        page.locator("input[name=frame]").fill("0")
        image.evaluate("image => image.decode()")
        assert (page.inner_text("output"), image.evaluate(BRIGHTEST_CORNER)) == ("0", "top left")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (errors, [url for url in requests if not url.startswith(("file:", "data:"))]) == ([], [])
