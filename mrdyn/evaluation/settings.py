"""Settings of an evaluation. This module imports nothing heavy, so that configs can be typed by it."""

from dataclasses import dataclass, field
from typing import Any

from mrdyn.simulation.settings import HeadFiles


@dataclass
class EvaluationData:
    """Your own scans. Each key means what it does in `mrdyn.training.DataSettings`.

    Attributes:
        files: multi-echo series to score field-map networks on, or fully sampled scans for reconstruction networks.
        priors: the reference scan of each, if it has one.
        options: keys that apply to all scans.
        undersampling: the factor by which fully sampled scans are undersampled.
        centre_share: the share of their Cartesian lines around the centre that is always kept.
        regular: whether the other lines or shots are evenly spaced.
    """

    files: list[Any] = field(default_factory=list)
    priors: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    undersampling: float = 1.0
    centre_share: float | None = None
    regular: bool = False


@dataclass
class EvaluationSettings:
    """What is scored, and on what.

    Attributes:
        conditions: the simulated conditions; by default those of the paper's protocol that suit the networks.
        size: "small" is a slab over the sinuses, and "full" is the whole brain.
        seeds: one simulated subject each. Seeds from 100000 up are never trained on by default.
        head: measured files to use in place of the simulator's own head. Its field is taken to be that at 3 T.
        protocol: changes to every condition, named as under `simulation.protocol.`.
        data: your own scans, in place of the simulation.
        estimator: with which your field-map networks are run. The default is the paper's method.
        motion: whether the reference scan moves with the head for them; likewise.
        device: "auto" is CUDA if there is one.
    """

    conditions: list[str] = field(default_factory=list)
    size: str = "small"
    seeds: list[int] = field(default_factory=lambda: [100001])
    head: HeadFiles = field(default_factory=HeadFiles)
    protocol: dict[str, Any] = field(default_factory=dict)
    data: EvaluationData = field(default_factory=EvaluationData)
    estimator: str = "network"
    motion: bool = False
    device: str = "auto"
