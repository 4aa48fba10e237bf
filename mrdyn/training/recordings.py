"""Examples from a user's own raw files."""

from collections.abc import Sequence
from pathlib import Path

import torch

from mrdyn.checks import InputError
from mrdyn.io.options import ReadOptions
from mrdyn.io.pairs import coil_mixing, require_prior
from mrdyn.io.raw import read_scan
from mrdyn.training.examples import Example, make_example

_LEAST_SIGNAL = 0.3  # of the strongest slice's; weaker slices lie outside the brain


def read_subject(pairs: Sequence[tuple[Path, Path]], virtual_coils: int, label_from_echoes: bool) -> list[Example]:
    """One example for each brain slice of each (series, prior). A series may be its own prior."""
    examples = []
    for series_path, prior_path in pairs:
        scan, prior = read_scan(series_path, ReadOptions()), read_scan(prior_path, ReadOptions())
        require_prior(scan, prior, same_echo_time=True)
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
        first = range(1) if prior_path == series_path else range(prior.frames - 1, prior.frames)
        strengths = torch.stack([prior.read(part, first).norm() for part in range(scan.geometry.slices)])
        for part in (strengths > _LEAST_SIGNAL * strengths.max()).nonzero().flatten().tolist():
            prior_kspace = prior.read(part, first)[0]
            mixing = coil_mixing(scan, prior_kspace, virtual_coils)
            examples.append(
                make_example(
                    scan.geometry.grid,
                    scan.trajectories,
                    mixing @ scan.read(part, range(scan.frames)),
                    prior.trajectories,
                    mixing @ prior_kspace,
                    label_from_echoes=label_from_echoes,
                )
            )
    return examples
