"""A method, and a request to apply it to files. docs/settings.md describes each setting."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mrdyn.calibration.reference import CalibrationSettings
from mrdyn.checks import require_file
from mrdyn.io.images.field_maps import companions
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.text import sidecar_files
from mrdyn.workflow.job import Job

RAW_FILES: tuple[str, ...] = ("kspace", "prior", "trajectory", "sequence", "prior_sequence", "coil_maps")
_FILES = (*RAW_FILES, "field_map", "magnitude", "phase", "events", "bold", "atlas", "coverage", "reversed_pair")
STATIC_MAP_FILES = ("field_map", "reversed_pair")
# Since version 0.2. Each is zero, empty or None by default.
_ADDED_SETTINGS = (
    "skip_frames",
    "camera_axes",
    "gradient_delay",
    "multiband_factor",
    "caipi_shift",
    "apply_fov_shift",
    "soft_delays",
    "prior_options",
    "reversed_pair",
    "phase_encoding_direction",
    "total_readout_time",
)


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
    prior_options: dict[str, Any] = field(default_factory=dict)
    reversed_pair: Any = None
    phase_encoding_direction: str | None = None
    total_readout_time: float | None = None

    @property
    def has_static_map(self) -> bool:
        """Whether a field map is given, or the pair of images that makes one."""
        return self.field_map is not None or self.reversed_pair is not None

    def given(self) -> list[str]:
        """The keys that name files and are set."""
        return [name for name in _FILES if getattr(self, name) is not None]

    def files(self) -> list[Path]:
        """The files that they name."""
        values = [getattr(self, name) for name in _FILES] + [self.prior_options.get(name) for name in RAW_FILES]
        return [path for value in values for path in paths(value) if str(path) != "cartesian"]

    def options(self) -> dict[str, Any]:
        """For a hash: the settings, without the names of files.

        A setting that was added after a release is left out at its default, so that training runs keep their names.
        """
        options = asdict(self) | dict.fromkeys(_FILES)
        return {name: value for name, value in options.items() if value or name not in _ADDED_SETTINGS}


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
    """What each method's module exports as `METHOD`.

    Attributes:
        settings: the type of its settings, whose `name` is the method's.
        files: the keys of `Data` that name the files it reads.
        open: reads those files and returns the job that applies the method to them.
        check: refuses what it can before anything is simulated, beyond `settings.check`.
    """

    settings: type[MethodSettings]
    files: tuple[str, ...]
    open: Callable[[Request], Job]
    check: Callable[[Request], object] = lambda request: None


def paths(value: Any) -> list[Path]:
    """A setting that may be unset, one path or a list of them."""
    return [] if value is None else [Path(str(item)) for item in (value if isinstance(value, list) else [value])]


def with_companions(named: list[Path]) -> list[Path]:
    """The files, which must exist, and those that readers look for beside them."""
    for path in named:
        require_file(path)
    return list(dict.fromkeys(named + [other for path in named for other in _read_with(path) if other.is_file()]))


def _read_with(path: Path) -> list[Path]:
    group = [path, *(member for part in companions(path) for member in part)]
    sidecars = [sidecar for member in group for sidecar in sidecar_files(member)]
    twin = {".dat": ".seq", ".cfl": ".hdr", ".hdr": ".cfl"}.get(path.suffix.lower())
    return group + sidecars + ([path.with_suffix(twin)] if twin else [])
