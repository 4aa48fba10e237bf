"""Make the manual's pictures of reports, from simulated scans: python -m docs.make_pictures [NAME ...]

It needs the `test` extra and Chromium.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks.scanner.images import EpiScanner
from mrdyn.simulation.head import Head

PICTURES = Path(__file__).parent / "pictures"
_ONE_SLICE = ["simulation.protocol.slices=1"]
# For each picture, the settings of mrdyn-recon and the title of the report's section. No title is the report's top.
RUNS: dict[str, tuple[list[str], str | None]] = {
    "report": ([], None),
    "fieldmapnet": ([], "Field maps"),
    "images": (["data.magnitude=bold_part-mag_bold.nii.gz", "data.field_map=gre_phasediff.nii.gz"], "Geometry"),
    "multiband": (["+protocol=multiband", "simulation.protocol.frames=3"], "Images"),
    "epi": (["method=mbir", *_ONE_SLICE, "simulation.protocol.direction=epi"], "Images"),
    "drift": ([*_ONE_SLICE, "simulation.physiology.drift=60", "simulation.protocol.frames=30"], "Field over time"),
    "mbir": (["method=mbir"], "Images"),
    "tracking": (["method=track"], "Time courses"),
    "nmapping": (["method=nmapping"], "On the brain"),
}


def write_images(folder: Path) -> None:
    """Two frames of EPI and a GRE field map, of the simulator's head."""
    simulated = Head(100000)

    def head(points: np.ndarray) -> tuple[np.ndarray, ...]:
        planes = torch.from_numpy(1e3 * points).float().unbind(2)
        tissues = [simulated.slice_at(plane, 3.0, torch.zeros(6)) for plane in planes]
        magnetization, _, field, brain, _ = (torch.stack(part, 2).numpy() for part in zip(*tissues))
        return abs(magnetization), field, brain > 0.5

    scanner = EpiScanner(head, shape=(64, 72, 50), voxel_size=(0.003, 0.003, 0.003), echo_spacing=6e-4)
    scanner.write_series(f"{folder}/bold", [scanner.at_rest] * 2, [0.02])
    scanner.write_gre(f"{folder}/gre", scanner.at_rest)


def photograph(report: Path, title: str | None, path: Path) -> None:
    """Save the section of this `title`, or else the report down to the end of its first section."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": 1000, "height": 800}
        )
        page.goto(report.as_uri())
        box = page.locator(f"section:has(h2:text-is('{title}'))" if title else "section").first.bounding_box()
        assert box is not None
        top = box["y"] if title else 0
        clip = {"x": 0, "y": top, "width": 1000, "height": box["y"] + box["height"] - top}
        page.screenshot(path=path, full_page=True, clip=clip)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def main() -> None:
    """Make the pictures that the command line names, or all."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or RUNS:
            settings, title = RUNS[name]
            if name == "images":
                write_images(Path(scratch))
            log = subprocess.check_output(["mrdyn-recon", *settings], cwd=scratch, text=True)
            photograph(Path(scratch, log.split("Report: ")[1].strip()), title, PICTURES / f"{name}.png")


if __name__ == "__main__":
    main()
