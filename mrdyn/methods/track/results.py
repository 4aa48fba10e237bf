"""What tracking takes, and the results of its stages. Maps of a block are `(frames, *grid.shape)`."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from mrdyn.methods.track.moving_head import Anatomy
from mrdyn.methods.track.settings import TrackSettings
from mrdyn.methods.track.tracker import TrackedMaps
from mrdyn.workflow.raw_series import RawSeries


@dataclass(frozen=True)
class Tracking:
    """The `series` that is tracked, the `settings`, and the task's `events` as onsets and durations in s."""

    series: RawSeries
    settings: TrackSettings
    events: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class FirstFrameMaps:
    """The maps of the reference scan (`prior`), brought into step with the series' first good frame.

    Attributes:
        magnetization: complex, at t = 0.
        r2star: in 1/s.
        field_map: in Hz.
        offset: what was added to the reference's field map, in Hz.
        mismatch: the share of the first frame's strongest samples that they do not explain.
    """

    magnetization: Tensor
    r2star: Tensor
    field_map: Tensor
    offset: Tensor
    mismatch: Tensor


@dataclass(frozen=True)
class StaticImages:
    """A block under the static map and each frame's frequency.

    Attributes:
        magnitudes: `(frames, echoes, *grid.shape)`. A bad frame has those of the nearest good one.
        first: the same of the first good frame, `(echoes, *grid.shape)`.
        field_change: since that frame, in Hz, from the phase of the images.
        shift: of the whole slice in the last frame, in rad/s, from which the next block goes on.
    """

    magnitudes: Tensor
    first: Tensor
    field_change: Tensor
    shift: Tensor


@dataclass(frozen=True)
class HeadVolume:
    """All slices at the first good frame, `(nx, ny, nz)`: the `anatomy`, and the `magnitude` of its first echo."""

    anatomy: Anatomy
    magnitude: Tensor


@dataclass(frozen=True)
class FirstEchoes:
    """One slice of the first good frame: its `images` without the coils' phase, at the echoes' `times` in s."""

    images: Tensor
    times: Tensor


@dataclass(frozen=True)
class Poses:
    """The head's pose in each frame of a block, `(frames, 6)`, as `motion.rigid` defines it."""

    values: Tensor


@dataclass(frozen=True)
class TrackedFrames:
    """One slice of a block.

    Attributes:
        maps: with the head where it lay in each frame.
        changes: of each piece of tissue since the first frame, as R2* + i 2π f in 1/s, in that same place.
        tracker_state: from which the next block goes on.
        misfit: of the first frame.
    """

    maps: TrackedMaps
    changes: Tensor
    tracker_state: dict[str, Tensor]
    misfit: Tensor


@dataclass(frozen=True)
class Realigned:
    """A block of all slices with the head where it lay in the first good frame: `(frames, slices, *grid.shape)`.

    Attributes:
        r2star: in 1/s.
        field_change: since the first good frame, in Hz.
        log_fit: the change of R2* that the conventional fit to the realigned images gives, in 1/s.
        log_fit_field: the change of field that their phase gives, in Hz.
        field: `(frames, 4)`, the mean (Hz) and the slopes (Hz/m) of the change of field.
    """

    r2star: Tensor
    field_change: Tensor
    log_fit: Tensor
    log_fit_field: Tensor
    field: Tensor
