"""Drop the leading frames of a series, as `data.skip_frames` asks."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.sampling.trajectory import of_frames

_Loaded = TypeVar("_Loaded")


def skipping(scan: RawData, count: int) -> RawData:
    """`scan` without its first `count` frames."""
    _require_some_left(count, scan.frames)
    if not count:
        return scan
    navigators, camera = scan.navigators, scan.camera
    return dataclasses.replace(
        scan,
        frames=scan.frames - count,
        trajectories=[of_frames(trajectory, range(count, scan.frames)) for trajectory in scan.trajectories],
        load=_later(scan.load, count),
        navigators=None if navigators is None else navigators._replace(load=_later(navigators.load, count)),
        camera=None if camera is None else camera._replace(load=_later(camera.load, count)),
        acquired=None if scan.acquired is None else skipping(scan.acquired, count),
        remarks=[*scan.remarks, skipping_note(count)],
    )


def only_frame(scan: RawData, frame: int) -> RawData:
    """One `frame` of `scan`, as a scan of its own."""
    trajectories = [of_frames(trajectory, frame) for trajectory in scan.trajectories]
    return dataclasses.replace(skipping(scan, frame), frames=1, trajectories=trajectories, remarks=[])


def kept_frames(frames: int, count: int) -> range:
    """Those of so many `frames` that are left without the first `count`."""
    _require_some_left(count, frames)
    return range(count, frames)


def skipping_note(count: int) -> str:
    """What a run says of it."""
    return f"The first {count} frame(s) are skipped. Frames are counted, and events are timed, from the next one."


def _later(load: Callable[[int, range], _Loaded], count: int) -> Callable[[int, range], _Loaded]:
    return lambda index, frames: load(index, range(frames.start + count, frames.stop + count))


def _require_some_left(count: int, frames: int) -> None:
    if not isinstance(count, int) or not 0 <= count < frames:
        raise InputError(f"data.skip_frames is {count!r} and the series has {frames} frame(s); give 0 to {frames - 1}.")
