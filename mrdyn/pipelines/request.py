"""A method, and a request to apply it to files. docs/settings.md describes each setting."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mrdyn import pipelines
from mrdyn.checks import InputError, require_positive
from mrdyn.io.raw.options import ReadOptions
from mrdyn.pipelines.base import Pipeline

RAW_FILES: tuple[str, ...] = ("kspace", "prior", "trajectory", "sequence", "prior_sequence", "coil_maps")


@dataclass
class Data(ReadOptions):
    """The user's files, and how to read them."""

    kspace: str | None = None
    prior: str | None = None
    prior_axes: list[str] = field(default_factory=list)
    prior_echo_times: list[float] = field(default_factory=list)
    prior_sequence: str | None = None
    field_map: str | None = None
    field_map_unit: str | None = None
    field_map_flip: list[int] = field(default_factory=list)
    coil_maps: str | None = None
    magnitude: Any = None
    phase: Any = None
    events: str | None = None
    trial_type: str | None = None
    bold: str | None = None
    atlas: str | None = None
    coverage: str | None = None
    truth: str | None = None


@dataclass
class CalibrationSettings:
    """Coils, support and ghosts."""

    virtual_coils: int | None = None
    mask_threshold: float = 0.12
    mask_margin: int = 2
    correct_ghosts: bool = True

    def check(self) -> None:
        """Refuse settings out of range."""
        if self.virtual_coils is not None:
            require_positive(virtual_coils=self.virtual_coils)
        if not 0 <= self.mask_threshold < 1 or self.mask_margin < 0:
            raise InputError("Set calibration.mask_threshold from 0 to below 1, and calibration.mask_margin from 0 up.")


@dataclass
class MethodSettings:
    """What the settings of every method have."""

    name: str = "???"

    def check(self) -> None:
        """Refuse settings out of range, before any work is done."""


@dataclass(frozen=True)
class Request:
    """All that decides what a method makes of files. `build` makes an instance of a class that the user names."""

    method: Any
    data: Data
    calibration: CalibrationSettings
    sign: str | None
    memory_gib: float
    device: torch.device
    build: Callable[[str | None, dict[str, Any]], Any]


class Method(NamedTuple):
    """What a module of this package exports as `METHOD`.

    Attributes:
        settings: their type, whose `name` is that of the module.
        files: the keys of `Data` that name the files it reads.
        open: reads those and ties the method to them.
        check: refuses what it can before anything is simulated, beyond `settings.check`.
    """

    settings: type[MethodSettings]
    files: tuple[str, ...]
    open: Callable[[Request], Pipeline]
    check: Callable[[Request], object] = lambda request: None


def all_methods() -> dict[str, Method]:
    """Every method of this package, by name."""
    modules = (
        importlib.import_module(f"{pipelines.__name__}.{m.name}") for m in pkgutil.iter_modules(pipelines.__path__)
    )
    return {module.METHOD.settings.name: module.METHOD for module in modules if hasattr(module, "METHOD")}


def paths(value: Any) -> list[Path]:
    """A setting that may be unset, one path or a list of them."""
    return [] if value is None else [Path(str(item)) for item in (value if isinstance(value, list) else [value])]
