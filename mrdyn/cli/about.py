"""`--help` and `--version`, answered without loading Hydra or torch."""

import sys
from pathlib import Path

from mrdyn import __version__

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel holds the configs inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def described(group: str) -> str:
    """Return help text that lists each choice of a config group, with the lines of its file that begin with `#:`."""
    entries = []
    for path in sorted((CONFIGS / group).glob("*.yaml")):
        lines = [line[2:].strip() for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("#:")]
        entries.append(f"{group}={path.stem:<13}" + "\n    ".join(lines))
    return "\n".join(entries)


def answer_questions(help_text: str) -> None:
    """Print the answer and exit, if the command line asks for help or the version."""
    for flags, answer in (({"-h", "--help"}, help_text), ({"--version"}, f"mrdyn {__version__}")):
        if flags & set(sys.argv[1:]):
            print(answer.rstrip())
            sys.exit()
