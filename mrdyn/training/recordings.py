"""Examples from a user's own raw files."""

from collections.abc import Sequence
from pathlib import Path

import torch

from mrdyn.checks import InputError
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from mrdyn.pipelines.calibration import Calibrator
from mrdyn.pipelines.request import CalibrationSettings
from mrdyn.training.examples import Example, make_example

_LEAST_SIGNAL = 0.3  # of the strongest slice's; weaker slices lie outside the brain


def read_subject(pairs: Sequence[tuple[Path, Path]], virtual_coils: int, label_from_echoes: bool) -> list[Example]:
    """One example for each brain slice of each (series, prior). A series may be its own prior."""
    examples = []
    for series_path, prior_path in pairs:
        scan, prior = read_scan(series_path, ReadOptions()), read_scan(prior_path, ReadOptions())
        if (
            scan.geometry.grid.ndim != 2
            or len(prior.trajectories) < 2
            or (label_from_echoes and len(scan.trajectories) < 2)
        ):
            raise InputError(
                f"{series_path} cannot be trained on: labels need 2D slices with two or more echoes; for "
                "single-echo files give multi-echo data.priors and use experiment=self_supervised."
            )
        # The paper takes the first frame of a training scan, or the last of the scan before.
        frame, settings = 0 if prior_path == series_path else prior.frames - 1, CalibrationSettings(virtual_coils)
        calibrator = Calibrator(prior, frame, settings, torch.device("cpu"), noise=scan.noise)
        strengths = torch.stack([prior.read(part, [frame]).norm() for part in range(prior.geometry.slices)])
        for part in (strengths > _LEAST_SIGNAL * strengths.max()).nonzero().flatten().tolist():
            examples.append(make_example(scan, calibrator, part, label_from_echoes=label_from_echoes))
    return examples
