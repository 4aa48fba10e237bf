"""Make pictures for the manual, from simulated scans: python -m docs.make_pictures [NAME ...]

It needs the `test` extra and Chromium. The others come from the examples, `mrdyn-train` and `benchmarks.speed`.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks.scanner.images import EpiScanner
from mrdyn import (
    FieldCorrectedNufft,
    Grid,
    Roughness,
    TemporalSmoothness,
    TotalVariation,
    Trajectory,
    reconstruct,
    spiral,
)
from mrdyn.simulation.head import Head

PICTURES = Path(__file__).parent / "pictures"
_WIDTH = 1200  # pixels, in which four panels fit side by side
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
            viewport={"width": _WIDTH, "height": 800}
        )
        page.goto(report.as_uri())
        box = page.locator(f"section:has(h2:text-is('{title}'))" if title else "section").first.bounding_box()
        assert box is not None
        top = box["y"] if title else 0
        clip = {"x": 0, "y": top, "width": _WIDTH, "height": box["y"] + box["height"] - top}
        page.screenshot(path=path, full_page=True, clip=clip)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def of_report(name: str, scratch: Path, path: Path) -> None:
    """One of `RUNS`."""
    settings, title = RUNS[name]
    if name == "images":
        write_images(scratch)
    output = scratch / (name if settings else "default")
    subprocess.run(["mrdyn-recon", *settings, f"output={output}"], cwd=scratch, check=True)
    photograph(output / "report.html", title, path)


def evaluation(scratch: Path, path: Path) -> None:
    """The field maps that the page's first command draws."""
    subprocess.run(["mrdyn-evaluate", "conditions=[motion]", "output=scores"], cwd=scratch, check=True)
    shutil.copy(next(scratch.glob("scores/pictures/*field-maps.png")), path)


def operators(scratch: Path, path: Path) -> None:
    """The slopes of the page's first example."""
    names: dict = {}
    exec(re.findall(r"```python\n(.*?)```", (PICTURES.parent / "operators.md").read_text(), re.DOTALL)[0], names)
    figure = Figure((5, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(5, color="grey", linestyle="--", label="true")
    axes.plot(names["slopes"], "o-", label="learned")
    axes.set(xlabel="step", ylabel="slope (rad/m)")
    axes.legend()
    figure.savefig(path, dpi=100)


def penalties(scratch: Path, path: Path) -> None:
    """One of six frames of a spiral that is undersampled threefold, and turned from frame to frame."""
    grid = Grid((80, 80), (0.24, 0.24))
    points = torch.nn.functional.pad(1e3 * grid.coordinates(dtype=torch.float32), (0, 1))
    head = Head(100000).slice_at(points, 3.0, torch.zeros(6)).magnetization.abs()
    arm = spiral(grid, undersampling=3)
    k = torch.view_as_complex(arm.k.contiguous()) * torch.exp(2.4j * torch.arange(6))[:, None]
    operator = FieldCorrectedNufft(grid, Trajectory(torch.view_as_real(k), arm.times))
    kspace, images = operator(head), {"truth": head}
    for name, penalty in {
        "Roughness": Roughness(0.01),
        "TotalVariation": TotalVariation(0.003, delta=0.01),
        "+ TemporalSmoothness": TotalVariation(0.003, delta=0.01) + TemporalSmoothness(1.0),
    }.items():
        images[name] = reconstruct(operator, kspace, penalty=penalty, tolerance=1e-3).value[2].abs()
    figure = Figure((9, 2.6), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 4), images.items()):
        axes.imshow(image.T, "gray", vmin=0, vmax=float(head.max()), origin="lower")
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main() -> None:
    """Make the pictures that the command line names, or all."""
    makers = {name: partial(of_report, name) for name in RUNS}
    makers |= {maker.__name__: maker for maker in (evaluation, operators, penalties)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or makers:
            makers[name](Path(scratch), PICTURES / f"{name}.png")


if __name__ == "__main__":
    main()
