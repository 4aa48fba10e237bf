"""The types of `mrdyn-recon`'s settings; docs/settings.md describes each."""

from dataclasses import dataclass, field

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from mrdyn.calibration.reference import MEMORY_GIB, CalibrationSettings
from mrdyn.methods.registry import all_methods
from mrdyn.simulation.settings import Simulation, first_run
from mrdyn.workflow.request import Data, MethodSettings


@dataclass
class Inspect(MethodSettings):
    """`method=inspect` has no settings, and no stages."""

    name: str = "inspect"


@dataclass
class ReconConfig:
    """Everything that `mrdyn-recon` can be told."""

    method: MethodSettings = MISSING
    data: Data = field(default_factory=Data)
    calibration: CalibrationSettings = field(default_factory=CalibrationSettings)
    simulation: Simulation = field(default_factory=Simulation)
    sign: str | None = None
    output: str | None = None
    overwrite: bool = False
    subject: str | None = None
    task: str | None = None
    device: str = "auto"
    memory_gib: float = MEMORY_GIB


def register_schemas() -> list[type[MethodSettings]]:
    """Tell Hydra the types that the config files name, and return those of the methods."""
    methods: list[type[MethodSettings]] = [Inspect, *(method.settings for method in all_methods().values())]
    store = ConfigStore.instance()
    store.store("recon_schema", ReconConfig)
    store.store("demonstration", first_run(), group="schema")
    for method in methods:
        store.store(method.name, method, group="schema")
    return methods
