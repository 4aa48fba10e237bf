"""What the commands do before and around their work: Hydra, logging and errors."""

import ctypes
import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mrdyn.checks import InputError, one_line
from mrdyn.cli import config_files
from mrdyn.cli.about import CONFIGS
from mrdyn.cli.arguments import explained, for_hydra, unknown_keys
from mrdyn.cli.typos import no_such_setting
from mrdyn.workflow.faults import is_accelerator_fault, is_out_of_memory
from mrdyn.workflow.ranks import is_first

log = logging.getLogger("mrdyn")


def launch(command: str, task: Callable[[Any], None]) -> None:
    """Run `task` on the typed settings that Hydra composes from the config of this `command`."""
    sys.argv[1:] = for_hydra(sys.argv[1:])
    _keep_freed_memory()
    config_files.register()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")

    def run(config: DictConfig) -> None:
        if visible is not None and os.environ.get("SUBMITIT_EXECUTOR") == "local":
            os.environ["CUDA_VISIBLE_DEVICES"] = visible  # submitit would count from GPU 0, which may be another user's
        for key in unknown_keys(config):
            sys.exit(f"Error: {one_line(no_such_setting(key, command))}")
        with plain_errors():
            task(OmegaConf.to_object(config))

    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(run)()
    except InputError as error:
        sys.exit(f"Error: {one_line(error)}")
    except HydraException as error:
        sys.exit(f"Error: {one_line(explained(error, command))}")


def _keep_freed_memory() -> None:
    """glibc hands large arrays back to the system at once, and faulting them in again takes a sixth of a run.

    All threads share one heap, so that what one has freed serves the others.
    """
    with suppress(OSError, AttributeError):
        for option, size in ((-1, 2**28), (-3, 2**25), (-8, 1)):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX
            ctypes.CDLL("libc.so.6").mallopt(option, size)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Log to the terminal, and end on bad input or a full disk with one line and no traceback."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers, log.propagate, log.disabled = [handler], False, False
    log.setLevel(logging.INFO if is_first() else logging.WARNING)
    try:
        yield
    except (InputError, OmegaConfBaseException) as error:
        sys.exit(f"Error: {one_line(error)}")
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            sys.exit("Error: Out of memory; start a new run with a lower memory_gib or data.batch_size.")
        if is_accelerator_fault(error):
            sys.exit(f"Error: The GPU failed ({one_line(error)}); check the node, and run the same command to resume.")
        raise
    except OSError as error:
        mend = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "mend that"
        sys.exit(f"Error: {one_line(error)}; {mend} and run the same command to resume.")
    except KeyboardInterrupt:
        log.warning("Interrupted; run the same command to resume.")
        sys.exit(130)


def own_code(target: str) -> Any:
    """The class or function that the user's config names, from an installed package or the current folder."""
    sys.path.append(str(Path.cwd()))
    try:
        return hydra.utils.get_object(target)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot import {target} ({error.__cause__ or error}); name it as module.name.") from error


def own_module(target: str | None, arguments: dict[str, Any]) -> Any:
    """An instance of the class that the user's config names."""
    if target is None:
        if arguments:
            raise InputError(f"The arguments {', '.join(arguments)} are for a class of your own; name that too.")
        return None
    try:
        return own_code(target)(**arguments)
    except TypeError as error:
        raise InputError(
            f"Cannot build {target} ({error}); name a class, and give it the arguments it takes."
        ) from error


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + one_line(record.getMessage())
