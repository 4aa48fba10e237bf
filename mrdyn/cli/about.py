"""`--help` and `--version`, answered without loading Hydra or torch."""

import sys

from mrdyn import __version__


def answer_questions(help_text: str) -> None:
    """Print the answer and exit, if the command line asks for help or the version."""
    for flags, answer in (({"-h", "--help"}, help_text), ({"--version"}, f"mrdyn {__version__}")):
        if flags & set(sys.argv[1:]):
            print(answer.rstrip())
            sys.exit()
