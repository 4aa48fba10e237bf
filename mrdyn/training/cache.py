"""Build training sets once and keep them on disk, one file for each subject."""

import dataclasses
from collections import deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from tqdm.auto import tqdm

from mrdyn.checks import InputError, require_choice
from mrdyn.sampling.undersampling import undersampling_from
from mrdyn.storage import VERSIONS, digest, save_tree
from mrdyn.training.examples import Example
from mrdyn.training.population import simulate_subject
from mrdyn.training.recordings import Recording, read_subject, subjects_of
from mrdyn.training.settings import DataSettings
from mrdyn.training.subjects import Subject, mark_of_seed

ADDED_TO_POPULATION = {"adjacent": False, "continuous": False}  # since format version 1 began, with their defaults
_PHYSICS_ONLY = ("kspace", "coil_maps", "k", "times")  # stored only for losses that go through the signal model
_FEWEST_ADJACENT_SLICES = 6  # in a simulated slab, within which motion is estimated


def without_defaults(settings: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Drop from `settings` the keys in `defaults` that have their default values, before the settings are hashed.

    These are the keys that format version 1 began without. Counting them only once they are set keeps the names of
    existing files and runs valid.
    """
    return {key: value for key, value in settings.items() if key not in defaults or value != defaults[key]}


def subjects_in(settings: DataSettings, keep_physics: bool) -> list[Subject]:
    """List the subjects, each with its file in the cache.

    A file's name is a hash of all that its content depends on, so a stale one is never picked up.
    """
    require_choice("data.labels", settings.labels, ("echoes", "truth", "images", "samples", "none"))
    has_few_slices = settings.simulation.slices < _FEWEST_ADJACENT_SLICES
    if settings.simulation.adjacent and (settings.labels != "truth" or keep_physics or has_few_slices):
        raise InputError("data.simulation.adjacent needs data.labels=truth, a loss on the map and 6 slices; set those.")
    is_undersampled = undersampling_from(settings.undersampling, settings.centre_share, settings.regular) is not None
    if is_undersampled and not (settings.files and settings.labels in ("images", "samples")):
        raise InputError(
            "data.undersampling applies to data.files, for a reconstruction network; give those with "
            "experiment=unrolled, or for the simulator set data.simulation.undersampling."
        )
    if not settings.files:
        if settings.options or settings.priors:
            raise InputError("data.options and data.priors apply to data.files; give those too, or leave these out.")
        return [simulated_subject(settings, keep_physics, index) for index in range(settings.simulation.subjects)]

    if settings.labels == "truth":
        raise InputError("data.labels=truth needs the simulator; with files use echoes, images, samples or none.")
    if settings.labels == "images" and not is_undersampled:
        raise InputError(
            "The files are their own targets, so the network needs less than they hold; set data.undersampling, such "
            "as 4, or for files that are undersampled already use experiment=ssdu."
        )
    return [_recorded_subject(recordings, settings, keep_physics) for recordings in subjects_of(settings)]


def simulated_subject(settings: DataSettings, keep_physics: bool, index: int) -> Subject:
    """Subject `index` of the simulated population."""
    # The number of subjects is left out of the hash, so that a larger set reuses the files of a smaller one.
    population = without_defaults(dataclasses.asdict(settings.simulation), **ADDED_TO_POPULATION) | {"subjects": None}
    path = Path(settings.cache, f"{digest([_common(settings, keep_physics), population])}-{index:03d}.safetensors")
    seed = settings.simulation.first_seed + index
    build = partial(simulate_subject, settings.simulation, index, settings.labels)
    return Subject(str(seed), [str(seed)], [mark_of_seed(seed)], path, build)


def _recorded_subject(recordings: list[Recording], settings: DataSettings, keep_physics: bool) -> Subject:
    if keep_physics and any(recording.data.phase for recording in recordings):
        raise InputError("Images have no k-space to train through; give raw files, or use task.loss=mae_rmse.")
    common = _common(settings, keep_physics)
    path = _file_for(recordings, settings, common, companions=False)
    # Version 0.1 left a recording's companion files out of the hash. An existing file of that name is used, so
    # that such a run resumes.
    if not path.exists() and any(recording.companions() for recording in recordings):
        path = _file_for(recordings, settings, common, companions=True)
    files, label = [recording.path for recording in recordings], recordings[0].label
    aliases = [name for file in files for name in (str(file), file.name, file.name.partition(".")[0])]
    aliases += [label, label.removeprefix("sub-")] if label else []
    build = partial(read_subject, recordings, settings.virtual_coils, settings.labels)
    return Subject(label or files[0].name, aliases, [recording.mark for recording in recordings], path, build)


def _common(settings: DataSettings, keep_physics: bool) -> list[Any]:
    return [VERSIONS["training set"], settings.labels, keep_physics]


def _file_for(recordings: list[Recording], settings: DataSettings, common: list[Any], *, companions: bool) -> Path:
    """Return the cache file of one subject's recordings, with or without their companion files in the hash."""
    contents = [recording.contents(companions=companions) for recording in recordings]
    return Path(settings.cache, f"{digest([common, settings.virtual_coils, contents])}.safetensors")


def build_cache(subjects: Sequence[Subject], keep_physics: bool, device: torch.device) -> None:
    """Make the missing files, working on `device`. Runs that share a cache share the work, and repeat nothing."""
    builders = {subject.path: subject.build for subject in subjects}
    missing = deque(path for path in builders if not path.exists())
    passed_over: set[Path] = set()
    with tqdm(desc="Building the training set", total=len(missing), unit="subject", disable=not missing or None) as bar:
        while missing:
            path = missing.popleft()
            path.parent.mkdir(parents=True, exist_ok=True)
            # A subject that another run is working on goes to the end of the queue, and is waited for only there.
            try:
                with FileLock(path.with_suffix(".lock"), blocking=path in passed_over):
                    if not path.exists():
                        _save_subject(path, builders[path](device), keep_physics)
            except Timeout:
                passed_over.add(path)
                missing.append(path)
            else:
                bar.update()


def _save_subject(path: Path, examples: list[Example], keep_physics: bool) -> None:
    left_out = () if keep_physics else _PHYSICS_ONLY
    kept = [{name: values for name, values in example.items() if name not in left_out} for example in examples]
    save_tree(path, "training set", kept)
