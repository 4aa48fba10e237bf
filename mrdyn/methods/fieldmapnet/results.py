"""The results of FieldMapNet's stages. Images and maps of a slice are `(nx, ny)`, and of a block `(frames, nx, ny)`."""

from dataclasses import dataclass

from torch import Tensor

from mrdyn.motion.reference import PhaseSplit, ReferenceImage
from mrdyn.physics.encoding.time_segment_images import TimeSegmentImages
from mrdyn.workflow.job import Output


@dataclass(frozen=True)
class ReferenceSlice:
    """A slice of the reference scan (`prior`) `at_rest`, and its `phase_split` if it is to move with the head."""

    at_rest: ReferenceImage
    phase_split: PhaseSplit | None


@dataclass(frozen=True)
class TransformedKspace:
    """A block's first echo, with each frame's overall frequency taken out.

    Attributes:
        frequencies: of this slice's frames since the reference, `(frames,)` in Hz.
        segments: the time-segment images, which spare the later solves their NUFFTs; None where they do not pay.
    """

    frequencies: Tensor
    segments: TimeSegmentImages | None


@dataclass(frozen=True)
class FirstImages:
    """A block's first echo under the two usual corrections, with which the dynamic maps are compared.

    Attributes:
        static: under the static map.
        frequency: under the static map plus each frame's frequency. These give the poses, and start the later solves.
    """

    static: Tensor
    frequency: Tensor


@dataclass(frozen=True)
class Poses:
    """The head's pose in each frame of a block, `(frames, 6)`, as `motion.rigid` defines it."""

    values: Tensor


@dataclass(frozen=True)
class FieldEstimates:
    """Each frame's field map, before the receiver's phase is known exactly.

    Attributes:
        values: in Hz.
        compared_images: the images whose phase gave the maps, unless those are `FirstImages.frequency`.
    """

    values: Tensor
    compared_images: Tensor | None


@dataclass(frozen=True)
class FieldCorrection:
    """One frequency, `value` in Hz, that is added to every estimate."""

    value: Tensor


@dataclass(frozen=True)
class FieldMaps:
    """Each frame's final field map; `values` are in Hz."""

    values: Tensor


@dataclass(frozen=True)
class Realigned:
    """A block of the whole volume with the head's motion undone.

    Attributes:
        poses: `(frames, 6)`, estimated again on the corrected images.
        magnitudes: `(frames, slices, nx, ny)`.
        moments: `(3, series, slices, nx, ny)`, the sums over the block's good frames of the realigned magnitude, its
            square, and its product with the task's response, for each series of `Motion.magnitudes`.
        field: `(frames, 4)`, the mean (Hz) and the slopes (Hz/m) of the change of field.
    """

    poses: Tensor
    magnitudes: Tensor
    moments: Tensor
    field: Tensor


@dataclass(frozen=True)
class RealignedEchoes:
    """The `magnitudes` of the echoes after the first, `(echoes, frames, slices, nx, ny)`, realigned as that is."""

    magnitudes: Tensor


FIELD_MAPS_OUTPUT = Output(FieldMaps, lambda maps: maps.values, "func", "desc-fieldmapnet_fieldmap", {"Units": "Hz"})
