"""The types of `mrdyn-recon`'s settings; docs/settings.md describes each."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from mrdyn.io.options import ReadOptions
from mrdyn.simulation.settings import Physiology, Protocol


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
    magnitude: Any = None
    phase: Any = None
    events: str | None = None
    trial_type: str | None = None
    bold: str | None = None
    atlas: str | None = None
    coverage: str | None = None
    truth: str | None = None


@dataclass
class Calibration:
    """Coils and support."""

    virtual_coils: int | None = None
    mask_threshold: float = 0.12
    mask_margin: int = 2


@dataclass
class Simulation:
    """The scan that is simulated when no file is given."""

    seed: int = 100000
    protocol: Protocol = field(default_factory=Protocol)
    physiology: Physiology = field(default_factory=Physiology)


@dataclass
class Method:
    """What every method has."""

    name: str = MISSING


@dataclass
class Inspect(Method):
    name: str = "inspect"


@dataclass
class Mbir(Method):
    name: str = "mbir"
    weight: float = 0.05
    order: int = 2
    potential: str = "fair"
    delta: float = 0.5
    tolerance: float = 1e-4
    max_iterations: int = 200


@dataclass
class FieldMapNet(Mbir):
    name: str = "fieldmapnet"
    estimator: str = "both"
    checkpoint: str | None = None


@dataclass
class Unrolled(Method):
    name: str = "unrolled"
    checkpoint: str | None = None
    denoiser: str | None = None
    denoiser_arguments: dict[str, Any] = field(default_factory=dict)


@dataclass
class FieldMap(Method):
    name: str = "fieldmap"
    smoothness: float | None = None
    passes: int = 3


@dataclass
class Track(Method):
    name: str = "track"
    r2star_smoothness: float = 0.1
    field_smoothness: float = 1.0
    single_step: bool = False
    step_tolerance: float = 0.1
    max_linearizations: int = 8


@dataclass
class NMapping(Method):
    name: str = "nmapping"
    estimator: str = "auto"
    calibration_frames: int = 24
    relative_noise: float = 1e-4
    atlas_only: bool = False


@dataclass
class ReconConfig:
    """Everything that `mrdyn-recon` can be told."""

    method: Method = MISSING
    data: Data = field(default_factory=Data)
    calibration: Calibration = field(default_factory=Calibration)
    simulation: Simulation = field(default_factory=Simulation)
    sign: str = "1"
    output: str | None = None
    overwrite: bool = False
    subject: str | None = None
    task: str | None = None
    device: str = "auto"
    memory_gib: float = 3.0


METHODS = (Inspect, Mbir, FieldMapNet, Unrolled, FieldMap, Track, NMapping)
ConfigStore.instance().store("recon_schema", ReconConfig)
for _method in METHODS:
    ConfigStore.instance().store(_method.name, _method, group="schema")
