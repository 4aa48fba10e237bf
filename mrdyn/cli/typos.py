"""Refuse a mistyped command at once. The settings' own types would need torch, which takes seconds to load.

`setting_names.txt` lists each command's keys for that; a test keeps it equal to the types. Whatever passes here is
still checked by Hydra.
"""

import difflib
import sys
from collections.abc import Sequence
from pathlib import Path

from mrdyn.cli.about import CONFIGS

NAMES = Path(__file__).with_name("setting_names.txt")
_SUGGESTION_CUTOFF = 0.75  # the least similarity, from 0 to 1, at which a known key is suggested for a mistyped one
# With these, Hydra finds configs that may bring groups and choices of their own.
_OWN_CONFIGS = ("--config-", "-cd", "-cp", "-cn", "hydra.searchpath")


def listed(command: str) -> dict[str, list[str]]:
    """The keys of a command under "", and those of each of its methods under the method's name."""
    keys: dict[str, list[str]] = {}
    for line in NAMES.read_text(encoding="utf-8").splitlines():
        owner, *names = line.split()
        if owner.partition(":")[0] == command:
            keys.setdefault(owner.partition(":")[2], []).extend(names)
    return keys


def no_such_setting(key: str, command: str) -> str:
    """The error message for a key that this run does not have."""
    known = [name for names in listed(command).values() for name in names]
    if key in known:
        return f"{key} belongs to another method; leave it out or choose that method."
    close = difflib.get_close_matches(key, [*known, *_groups(command)], n=1, cutoff=_SUGGESTION_CUTOFF)
    advice = f"did you mean {close[0]}?" if close else "--cfg job lists them all."
    return f"There is no setting {key}; {advice}"


def not_a_setting(argument: str) -> str:
    """The error message for an argument without a key."""
    return f"{argument} is not a setting; write key=value, as the examples of --help do."


def no_such_choice(group: str, name: str, choices: Sequence[str]) -> str:
    """The error message for a config that a group does not have."""
    return f"There is no {group}={name}; choose one of {', '.join(choices)}."


def refuse_typos(command: str) -> None:
    """Exit with a message if the command line has a key or a choice that cannot exist."""
    if message := next(filter(None, _faults(command, sys.argv[1:])), None):
        sys.exit(f"Error: {''.join(letter if letter.isprintable() else ' ' for letter in message)}")


def _faults(command: str, arguments: Sequence[str]) -> list[str | None]:
    has_own_configs = any(argument.lstrip("+").startswith(_OWN_CONFIGS) for argument in arguments)
    has_options = any(argument.startswith("-") for argument in arguments)
    keys, groups = listed(command), _groups(command)
    given = dict(argument.lstrip("+").partition("=")[::2] for argument in arguments)
    method = given.get("method", "fieldmapnet")
    # Of a method that is not listed, as the user's own, any key may be right.
    known = [*keys[""], *(keys[method] if method in keys and not has_own_configs else ["method"] * (len(keys) > 1))]

    def fault(before: str, argument: str) -> str | None:
        key, equals, value = argument.lstrip("+").partition("=")
        if argument.startswith(("-", "~")) or before.startswith(_OWN_CONFIGS) or key.startswith("hydra") or "@" in key:
            return None
        if not equals:
            return None if has_options else not_a_setting(argument)
        if key in groups:
            is_plain = value.replace("_", "").isalnum() and value != "null" and not has_own_configs
            return no_such_choice(key, value, groups[key]) if is_plain and value not in groups[key] else None
        # A key may name a whole group of settings, or an entry of one that is a dict.
        if any(f"{name}.".startswith(f"{key}.") or key.startswith((f"{name}.", f"{name}[")) for name in known):
            return None
        return None if has_own_configs and "." not in key else no_such_setting(key, command)

    return list(map(fault, ["", *arguments], arguments))


def _groups(command: str) -> dict[str, list[str]]:
    """The choices of each config group of a command."""
    names = {"recon": ("method", "protocol"), "train": ("experiment", "cluster")}.get(command, ())
    return {name: sorted(path.stem for path in (CONFIGS / name).glob("*.yaml")) for name in names}
