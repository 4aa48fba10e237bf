"""Go through the subjects and conditions, and write the table."""

import csv
import io
import json
import logging
import re
import statistics
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from mrdyn.checks import InputError, one_line, require_choice
from mrdyn.evaluation.cases import Case, multi_echo_case, simulated_case, undersampled_case
from mrdyn.evaluation.conditions import CONDITIONS, ON_REQUEST, SIZES, UNDERSAMPLED, simulation_of
from mrdyn.evaluation.figures import draw_field_maps, draw_images
from mrdyn.evaluation.outcomes import BASELINES, field_map_outcomes, reconstruction_outcomes
from mrdyn.evaluation.scores import METRICS, scores
from mrdyn.evaluation.settings import EvaluationData, EvaluationSettings
from mrdyn.methods.fieldmapnet.field_update import ESTIMATORS
from mrdyn.networks.interface import reconstructs
from mrdyn.sampling.undersampling import undersampling_from
from mrdyn.storage import write_json, write_text
from mrdyn.training.recordings import subjects_of
from mrdyn.training.subjects import mark_of_seed
from mrdyn.workflow.ranks import choose_device

MULTI_ECHO = "multi_echo"  # the condition of a user's multi-echo series
PRODUCTS = ("metrics.tsv", "metrics_by_subject.tsv", "pictures")

Row = dict[str, Any]
_log = logging.getLogger("mrdyn")


class Entry(NamedTuple):
    """A case that is yet to be made: its `condition`, its `subject`, the `mark` of its data, and how to `make` it."""

    condition: str
    subject: str
    mark: str
    make: Callable[[torch.device], Case]


def evaluate(
    networks: Mapping[str, nn.Module] | None = None,
    settings: EvaluationSettings | None = None,
    *,
    output: str | Path | None = None,
) -> list[Row]:
    """Score `networks` and the baselines on held-out subjects, as `mrdyn-evaluate` does.

    Args:
        networks: field-map or reconstruction networks, each under the name that its rows are to have. They are moved
            to the device and put into evaluation mode.
        settings: the subjects and the conditions; by default a small simulated set.
        output: a folder for the tables and the pictures. Without one, nothing is written.

    Returns:
        A row for each `condition` and `method`, with the mean over the subjects of `field_rmse_hz`, `nrmse`, `ssim`,
        `psnr` and `tsnr`.
    """
    networks, settings = dict(networks or {}), settings or EvaluationSettings()
    return score_all(entries_for(networks, settings), networks, settings, None if output is None else Path(output))


def entries_for(networks: Mapping[str, nn.Module], settings: EvaluationSettings) -> list[Entry]:
    """List the cases, and refuse settings under which some network would not be scored."""
    require_choice("size", settings.size, list(SIZES))
    require_choice("estimator", settings.estimator, [name for name in ESTIMATORS if name != "phase"])
    for name, network in networks.items():
        if name in BASELINES or not isinstance(network, nn.Module):
            raise InputError(f"Cannot score {name}; give a torch module, under a name that no baseline has.")
    kinds = set(map(reconstructs, networks.values()))
    entries = list(_recorded(settings) if settings.data.files else _simulated(settings, kinds))
    for name, network in networks.items():
        if not any(_suits(network, entry.condition) for entry in entries):
            mend = (
                f"a reconstruction network; set data.undersampling for your files, or add the condition {UNDERSAMPLED}"
                if reconstructs(network)
                else "a field-map network; score it on multi-echo files, or on a condition that is not undersampled"
            )
            raise InputError(f"Nothing here would score {name}, which is {mend}.")
    return entries


def score_all(
    entries: Sequence[Entry],
    networks: Mapping[str, nn.Module],
    settings: EvaluationSettings,
    output: Path | None,
    work: Path | None = None,
) -> list[Row]:
    """Score every entry, and write the tables to `output`. Scores that are kept in `work` are not made again."""
    device = choose_device(settings.device)
    networks = {name: network.to(device).eval() for name, network in networks.items()}
    by_subject: list[Row] = []
    for number, entry in enumerate(entries):
        kept = None if work is None else work / f"case-{number}.json"
        if kept is not None and kept.exists():
            found = json.loads(kept.read_text(encoding="utf-8"))
        else:
            _log.info(f"Scoring {entry.condition}, {entry.subject} ({number + 1} of {len(entries)})")
            found = _score_case(entry, networks, settings, device, output)
            if kept is not None:
                write_json(kept, found)
        by_subject += [
            {"condition": entry.condition, "subject": entry.subject, "method": name} | own
            for name, own in found.items()
        ]

    groups: dict[tuple[str, str], list[Row]] = {}
    for row in by_subject:
        groups.setdefault((row["condition"], row["method"]), []).append(row)
    rows = [
        {"condition": condition, "method": method}
        | {name: statistics.fmean(row[name] for row in own) for name in METRICS}
        for (condition, method), own in groups.items()
    ]
    if output is not None:
        write_text(output / "metrics_by_subject.tsv", _table(by_subject))
        write_text(output / "metrics.tsv", _table(rows))
    return rows


@torch.no_grad()
def _score_case(
    entry: Entry,
    networks: Mapping[str, nn.Module],
    settings: EvaluationSettings,
    device: torch.device,
    output: Path | None,
) -> dict[str, Row]:
    networks = {name: network for name, network in networks.items() if _suits(network, entry.condition)}
    title = f"{entry.condition}, {entry.subject}"
    # The methods' warnings are those of a user's run. On the wrong maps that are scored here, many are to be expected.
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        case = entry.make(device)
        if case.field_maps is None:
            outcomes, poses = reconstruction_outcomes(case, networks), None
        else:
            outcomes, poses = field_map_outcomes(case, networks, settings)
    for message in dict.fromkeys(str(warning.message) for warning in raised):
        _log.info(f"{title}: a method warned: {message}")
    for name, outcome in outcomes.items():
        if not outcome.magnitudes.isfinite().all():
            raise InputError(f"{name} gives NaN or infinite images on {title}; check its weights.")

    if output is not None:
        stem = re.sub(r"[^\w.-]+", "-", f"{entry.condition}_{entry.subject}")
        draw_images(output / "pictures" / f"{stem}_images.png", title, outcomes, case.brain)
        if case.field_maps is not None:
            shown = ["static", "network", "default", *networks]
            draw_field_maps(output / "pictures" / f"{stem}_field-maps.png", title, outcomes, shown, case.brain)
    return scores(case, outcomes, poses)


def _suits(network: nn.Module, condition: str) -> bool:
    return reconstructs(network) == (condition == UNDERSAMPLED)


def _simulated(settings: EvaluationSettings, kinds: set[bool]) -> Iterator[Entry]:
    """`kinds` says of the networks whether they reconstruct."""
    if settings.data != EvaluationData():
        raise InputError("The data. settings apply to data.files; give those too, or leave these out.")
    if not settings.seeds:
        raise InputError("seeds is empty; give one for each subject, such as [100001].")
    suitable = [name for name in CONDITIONS if (name == UNDERSAMPLED) in (kinds or {False}) and name not in ON_REQUEST]
    for condition in dict.fromkeys(settings.conditions or suitable):
        require_choice("Each of conditions", condition, list(CONDITIONS))
        for seed in dict.fromkeys(settings.seeds):
            simulation = simulation_of(condition, seed, settings)
            make = partial(simulated_case, simulation, undersampled=condition == UNDERSAMPLED)
            is_measured = settings.head.magnitude is not None
            head = Path(str(settings.head.magnitude)).name.partition(".")[0] + " " if is_measured else ""
            yield Entry(condition, f"{head}seed {seed}", "" if is_measured else mark_of_seed(seed), make)


def _recorded(settings: EvaluationSettings) -> Iterator[Entry]:
    data, plain = settings.data, EvaluationSettings()
    if given := [
        name
        for name in ("conditions", "size", "seeds", "head", "protocol")
        if getattr(settings, name) != getattr(plain, name)
    ]:
        raise InputError(f"{given[0]} applies to the simulation, and data.files are given; leave one of them out.")
    undersampling = undersampling_from(data.undersampling, data.centre_share, data.regular)
    recordings = [recording for subject in subjects_of(data) for recording in subject]
    names = [recording.path.name for recording in recordings]
    for number, recording in enumerate(recordings):
        name = names[number] if names.count(names[number]) == 1 else f"{names[number]} {number + 1}"
        if undersampling is None:
            yield Entry(MULTI_ECHO, name, recording.mark, partial(multi_echo_case, recording))
        else:
            yield Entry(UNDERSAMPLED, name, recording.mark, partial(undersampled_case, recording, undersampling))


def _table(rows: Sequence[Row]) -> str:
    """The rows as tab-separated text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    # A spreadsheet would run a name that begins like a formula.
    return re.sub(r"^(?=[=+@-])", "'", one_line(str(value)))
