"""Translate the command line into what Hydra accepts, and Hydra's errors into plain messages."""

import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from mrdyn.cli.typos import no_such_choice, no_such_setting, not_a_setting

# Settings whose values are paths or names, and so need quoting. Group 1 is the key and group 4 the value.
_PATH_KEYS = re.compile(
    r"(output|subject|task|data\.(kspace|prior|field_map|coil_maps|(?:trajectory_)?variable|trajectory|(prior_)?sequence|events|bold|atlas|coverage|truth|cache"
    r"|magnitude|phase|reversed_pair|files|priors|trial_type)|(?:simulation\.)?head\.(?:magnitude|field_map|coil_maps|breathing)"
    r"|method\.checkpoint|network\.initial|checkpoints)=(.*)",
    re.DOTALL,
)
_FOLDER_OPTIONS = ("--config-dir", "-cd", "--config-path", "-cp")  # the argument after these is never a setting
_LIST_KEYS = ("data.magnitude", "data.phase", "data.reversed_pair", "data.files", "data.priors", "checkpoints")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Quote the `key=value` settings and put them before the options, since Hydra allows no option between them."""
    is_sweep = bool({"-m", "--multirun"} & set(arguments))
    settings = []
    options = []
    for before, argument in zip(["", *arguments], arguments):
        if "=" in argument and not argument.startswith("-") and before not in _FOLDER_OPTIONS:
            settings.append(_quoted(argument, is_sweep))
        else:
            options.append(argument)
    return settings + options


def setting_names(schema: type, prefix: str = "") -> Iterator[str]:
    """Yield the dotted key of every setting in the dataclass `schema`, including those of nested dataclasses."""
    for field in dataclasses.fields(schema):
        if isinstance(field.type, type) and dataclasses.is_dataclass(field.type):
            yield from setting_names(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name


def unknown_keys(config: DictConfig, prefix: str = "") -> Iterator[str]:
    """Yield the keys that Hydra's `+key=value` has added to typed settings, where nothing would read them."""
    schema = OmegaConf.get_type(config)
    if schema is None or not dataclasses.is_dataclass(schema):
        return
    for key, node in config.items_ex(resolve=False):
        if key not in {field.name for field in dataclasses.fields(schema)}:
            yield f"{prefix}{key!s}"
        elif isinstance(node, DictConfig):
            yield from unknown_keys(node, f"{prefix}{key!s}.")


def explained(error: HydraException, command: str) -> str:
    """Say what went wrong and how to mend it, without Hydra's advice to force the key in with `+`."""
    text = str(error)
    cause = str(error.__cause__ or "").partition("\n")[0]
    if isinstance(error, OverrideParseException) and "=" not in error.override:
        return not_a_setting(error.override)
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be read; close any bracket, and quote special characters, as in \"key='a b'\"."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return no_such_choice(group, name, error.options)
    if missing := re.match(r"Could not override '([^']+)'", text):
        return no_such_setting(missing[1], command)
    if "ListConfig" in cause:
        return f"{text}: it takes a list; put the values in brackets, as in [0.24,0.24]."
    return f"{text}: {cause}" if cause else text.partition("\nSee https")[0]


def _quoted(argument: str, is_sweep: bool) -> str:
    """Quote a path, which may hold spaces, commas, `=` or accents, so that Hydra takes it as it is."""
    match = _PATH_KEYS.fullmatch(argument)
    if not match:
        return argument
    key, value = match[1], match[4]
    # In a sweep, commas separate the values, so only a path that exists is taken as one value.
    if value in ("", "null") or value[0] in "'\"" or (is_sweep and not Path(value).exists()):
        return argument
    if key in _LIST_KEYS and value[0] == "[" and value[-1] == "]":
        # A list that holds quotes or dicts is already in Hydra's syntax.
        if set(value) & set("'\"") or re.search(r"[\[,]\s*\{", value):
            return argument
        items = [item.strip() for item in value[1:-1].split(",") if item]
        return f"{key}=[{','.join(map(_literal, items))}]" if items else argument
    return f"{key}=[{_literal(value)}]" if key in _LIST_KEYS else f"{key}={_literal(value)}"


def _literal(text: str) -> str:
    """Expand `~` in `text` and quote it for Hydra, escaping interpolations and quotes."""
    expanded = os.path.expanduser(text).replace("${", "\\${")  # noqa: PTH111
    # Hydra reads backslashes as escapes only before a quote, which includes the closing one, so those are doubled.
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), expanded)
    return f"'{escaped}'"
