"""A small object and a way to draw it, shared by the examples."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mrdyn import Grid

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
GRID = Grid(shape=(40, 40), fov=(0.22, 0.22))
POSITION = (GRID.coordinates(device=DEVICE, dtype=torch.float32) / 0.22).movedim(-1, 0)
MASK = POSITION.norm(dim=0) < 0.45


def random_phantom() -> Tensor:
    """A disc with a few random inserts, `GRID.shape`."""
    centres, radii, values = (torch.rand(6, *shape, device=DEVICE) for shape in ((2, 1, 1), (1, 1), (1, 1)))
    inserts = (POSITION - 0.5 * (centres - 0.5)).norm(dim=1) < 0.04 + 0.08 * radii
    return ((POSITION.norm(dim=0) < 0.4) * (1 + (inserts * (values - 0.6)).sum(0))).to(torch.complex64)


def save_panels(name: str, panels: dict[str, Tensor], colormap: str, limits: tuple[float, float], label: str) -> None:
    """Write images side by side, in one window, to `outputs/<name>.png`."""
    figure = Figure((3 * len(panels) + 1, 3.2), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items()):
        shown = axes.imshow(values.detach().cpu().numpy().T, cmap=colormap, clim=limits, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label=label)
    save(figure, name)


def save(figure: Figure, name: str) -> None:
    """Write `outputs/<name>.png`."""
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig(f"outputs/{name}.png", dpi=90)
    print(f"Picture: outputs/{name}.png")
