"""The settings of `Tracker`, and those of `method=track`."""

from dataclasses import dataclass

from mrdyn.checks import require_positive
from mrdyn.workflow.request import MethodSettings


@dataclass
class TrackingSettings:
    """The defaults of `Tracker`, which describes them."""

    r2star_smoothness: float = 0.1
    field_smoothness: float = 1.0
    single_step: bool = False
    step_tolerance: float = 0.1
    max_linearizations: int = 8
    inflow_width: float | None = 1.5


@dataclass
class TrackSettings(TrackingSettings, MethodSettings):
    """As `Tracker` describes them. `motion` estimates each frame's pose, and moves the baseline with the head."""

    name: str = "track"
    motion: bool = True

    @property
    def of_tracker(self) -> dict:
        """The keyword arguments of `Tracker`."""
        return {name: value for name, value in vars(self).items() if name not in ("name", "motion")}

    @property
    def follows_motion(self) -> bool:
        """The published recursion follows none."""
        return self.motion and not self.single_step

    def check(self) -> None:
        numbers = {
            name: value for name, value in self.of_tracker.items() if value is not None and name != "single_step"
        }
        require_positive(**numbers)
