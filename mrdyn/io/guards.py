"""Limits on the sizes that a file's header may claim, and one way to report a file that cannot be read."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mrdyn.checks import InputError, ignoring_warnings, require_file
from mrdyn.io.remarks import MissingSettingsError

LIMITS = {
    "voxels along an axis": 4096,
    "voxels": 2**27,
    "coils": 512,
    "readouts": 2**26,
    "samples in one frame, over all coils": 2**29,
    "array elements held in memory": 2**31,
}


def require_within(what: str, count: float) -> None:
    """Refuse, before anything is allocated, a size beyond `LIMITS[what]`."""
    if count > LIMITS[what]:
        raise InputError(
            f"The input claims {count:,.0f} {what}, above the limit of {LIMITS[what]:,}; "
            "its header is probably damaged, so export it again."
        )


def require_modest(shape: Sequence[int]) -> None:
    """Refuse an image size beyond the limits."""
    require_within("voxels along an axis", max(shape, default=0))
    require_within("voxels", math.prod(shape))


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one line that names the file."""
    require_file(path)
    try:
        with ignoring_warnings():
            yield
    except MemoryError:
        raise  # which is no fault of the file
    except InputError as error:
        if str(path) in str(error):
            raise
        if isinstance(error, MissingSettingsError):
            raise MissingSettingsError(f"{path}: {error.cause}", error.needed) from error
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:160]
        raise InputError(
            f"{path} cannot be read as {what} ({detail}); it may be cut short or of another format, "
            "so copy or export it again."
        ) from error
