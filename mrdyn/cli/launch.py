"""What both commands do before and around their work: arguments, logging and errors."""

import errno
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

log = logging.getLogger("mrdyn")

_PATH_KEYS = re.compile(
    r"(output|data\.(kspace|prior|field_map|trajectory|(prior_)?sequence|events|bold|atlas|coverage|truth|cache"
    r"|magnitude|phase|files|priors|trial_type)|method\.checkpoint|network\.initial)=(.*)",
    re.DOTALL,
)
_LIST_KEYS = ("data.magnitude", "data.phase", "data.files", "data.priors")


def launch(config_name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` under Hydra."""
    package = Path(__file__).resolve().parents[1]
    # The wheel holds the configs inside the package, and a checkout beside it.
    folder = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    is_sweep = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [quoted(argument, is_sweep) for argument in sys.argv[1:]]
    hydra.main(str(folder), config_name, version_base="1.3")(task)()


def quoted(argument: str, is_sweep: bool = False) -> str:
    """Quote a path, which may hold spaces, commas, `=` or accents, so that Hydra takes it as it is."""
    match = _PATH_KEYS.fullmatch(argument)
    if not match:
        return argument
    key, value = match[1], match[4]
    if value in ("", "null") or value[0] in "'\"" or (is_sweep and not Path(value).exists()):
        return argument
    if key in _LIST_KEYS and value[0] == "[" and value[-1] == "]":
        items = [] if "'" in value or '"' in value else [item.strip() for item in value[1:-1].split(",") if item]
        return f"{key}=[{','.join(map(_literal, items))}]" if items else argument
    return f"{key}=[{_literal(value)}]" if key in _LIST_KEYS else f"{key}={_literal(value)}"


def _literal(text: str) -> str:
    expanded = os.path.expanduser(text).replace("${", "\\${")  # noqa: PTH111
    return "'" + re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), expanded) + "'"


@contextmanager
def plain_errors() -> Iterator[None]:
    """Log to the terminal, and end on bad input or a full disk with one line and no traceback."""
    from torch import OutOfMemoryError

    from mrdyn.checks import InputError

    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers, log.propagate, log.disabled = [handler], False, False
    log.setLevel(logging.INFO if rank() == 0 else logging.WARNING)
    try:
        yield
    except (InputError, OmegaConfBaseException) as error:
        sys.exit(f"Error: {one_line(error)}")
    except (MemoryError, OutOfMemoryError):
        sys.exit("Error: Out of memory; start a new run with a lower memory_budget or data.batch_size.")
    except OSError as error:
        mend = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "mend that"
        sys.exit(f"Error: {one_line(error)}; {mend} and run the same command to resume.")
    except KeyboardInterrupt:
        log.warning("Interrupted; run the same command to resume.")
        sys.exit(130)


def one_line(text: object) -> str:
    """`text` without line breaks or control characters, which a file could use to forge output."""
    return " ".join("".join(part if part.isprintable() else " " for part in str(text)).split())


def rank() -> int:
    """This process's number under torchrun, Slurm or Lightning's own launcher."""
    return int(next((os.environ[name] for name in ("RANK", "SLURM_PROCID", "LOCAL_RANK") if name in os.environ), 0))


def own_module(target: str | None, arguments: dict[str, Any]) -> Any:
    """An instance of the class that the user's config names, from an installed package or the current folder."""
    from mrdyn.checks import InputError

    if target is None:
        return None
    sys.path.append(str(Path.cwd()))
    try:
        return hydra.utils.get_class(target)(**arguments)
    except (ImportError, TypeError, ValueError) as error:
        raise InputError(f"Cannot build the denoiser {target} ({error}); name an nn.Module as module.Class.") from error


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + one_line(record.getMessage())
