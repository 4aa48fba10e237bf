"""What the benchmarks share."""

import math
import os
import platform
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor


def public_data() -> Path | None:
    """The folder of public data sets (docs/data.md), if `MRDYN_DATA` names it."""
    if "MRDYN_DATA" not in os.environ:
        print("MRDYN_DATA is not set, so the rows on measured data are skipped.")
        return None
    return Path(os.environ["MRDYN_DATA"])


def measured_head(data: Path, subject: str) -> dict[str, str]:
    """The `head` of `simulate_scan` for one of the public data's subjects."""
    kinds = {"sub-01": ("magnitude1", "phasediff"), "sub-02": ("magnitude", "fieldmap")}[subject]
    files = {key: f"{subject}_{kind}.nii.gz" for key, kind in zip(("magnitude", "field_map"), kinds)}
    return {key: str(data / "heads" / name) for key, name in (files | {"breathing": "breathing_harmonics.npy"}).items()}


def error(value: Tensor, reference: Tensor) -> float:
    """The relative error in the 2-norm."""
    return float((value - reference).norm() / reference.norm())


def rms(values: Tensor) -> float:
    """The root mean square."""
    return float(values.abs().square().mean().sqrt())


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_headings(headings: Sequence[str]) -> None:
    """The head of a Markdown table."""
    print()
    print_row(*headings)
    print("|" + "---|" * len(headings))


def hardware(device: torch.device) -> str:
    """Where the figures were measured."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def correlation(first: Tensor, second: Tensor) -> Tensor:
    """Pearson's correlation along axis 0, the other axes broadcast; 0 where either is constant."""
    first, second = first - first.mean(0), second - second.mean(0)
    scale = first.norm(dim=0) * second.norm(dim=0)
    return (first * second).sum(0) / torch.where(scale > 0, scale, math.inf)
