"""Settings of a simulated scan. This module imports nothing heavy, so that configs can be typed by it."""

from dataclasses import dataclass, field


@dataclass
class Protocol:
    """A 2D protocol; the defaults are those of the FieldMapNet paper.

    Attributes:
        matrix: voxels along each in-plane axis.
        fov: in m.
        slices: how many.
        slice_spacing: between slice centres, in m.
        slice_offset: height of the stack's middle above the brain's centre, in m.
        slice_thickness: in m.
        in_plane_rotation: of the image axes, in degrees.
        direction: "in" or "out" for a spiral, or "epi".
        shots: interleaves of each image.
        undersampling: of the series; the prior is always fully sampled.
        echo_times: of the series, in s.
        prior_echo_times: of the multi-echo prior, in s.
        repetition_time: between frames, in s.
        frames: of the series.
        coils: receive channels.
        snr: mean magnitude in the brain at the first echo over its noise, in a fully sampled image; 0 is no noise.
        field_strength: in T; it scales the susceptibility field.
        echo_spacing: of EPI, in s.
        ghost: of EPI at the start and at the end of the series: the gradient's delay in samples, and the phase between
            forward and reversed lines in radians, as [delay, phase, last delay, last phase].
        frame_rotation: of a spiral from each frame to the next, in degrees; 137.5 is the golden angle.
    """

    matrix: int = 80
    fov: float = 0.24
    slices: int = 80
    slice_spacing: float = 0.003
    slice_offset: float = 0.0
    slice_thickness: float = 0.003
    in_plane_rotation: float = 0.0
    direction: str = "in"
    shots: int = 1
    undersampling: float = 1.0
    echo_times: list[float] = field(default_factory=lambda: [0.0267])
    prior_echo_times: list[float] = field(default_factory=lambda: [0.0267, 0.0277, 0.0289])
    repetition_time: float = 3.1
    frames: int = 65
    coils: int = 32
    snr: float = 80.0
    field_strength: float = 3.0
    echo_spacing: float = 5e-4
    ghost: list[float] = field(default_factory=lambda: [0.4, 0.2, 0.45, 0.3])
    frame_rotation: float = 0.0


@dataclass
class Physiology:
    """How much changes during the series.

    Attributes:
        breathing: amplitude at the brain's centre in Hz; about 1 is normal and 3 is deep.
        drift: over the whole series, in Hz.
        translation: largest displacement of the head, in m.
        rotation: largest rotation of the head, in degrees.
        r2star_change: peak change in the active region, in 1/s.
        block_duration: of rest and of task, in s.
    """

    breathing: float = 1.0
    drift: float = 2.0
    translation: float = 0.0
    rotation: float = 0.0
    r2star_change: float = -1.0
    block_duration: float = 20.0


@dataclass
class HeadFiles:
    """Measured parts to use in place of the simulator's own.

    Attributes:
        magnitude: the anatomy: a NIfTI volume, or one slice in an array file (under `image`, if it has several).
        field_map: its field: as `data.field_map`, or a slice in Hz (under `field_map`).
        field_scale: multiplies that field, as for another field strength.
        coil_maps: an array file with `(coils, nx, ny)` (under `coil_maps`); it sets the number of coils.
        breathing: an array file with `(runs, frames, 16)` solid harmonics, whose spatial pattern is used.
    """

    magnitude: str | None = None
    field_map: str | None = None
    field_scale: float = 1.0
    coil_maps: str | None = None
    breathing: str | None = None

    @property
    def paths(self) -> list[str]:
        """The files that are given."""
        return [path for path in (self.magnitude, self.field_map, self.coil_maps, self.breathing) if path is not None]


@dataclass
class Simulation:
    """A subject, by its `seed`, and its scan."""

    seed: int = 100000
    protocol: Protocol = field(default_factory=Protocol)
    physiology: Physiology = field(default_factory=Physiology)
    head: HeadFiles = field(default_factory=HeadFiles)


def demonstration() -> Simulation:
    """The library's default: deep breathing and head motion under the paper's sequence, cut down to seconds."""
    return Simulation(
        protocol=Protocol(slices=2, slice_spacing=0.024, slice_offset=-0.008, frames=8, coils=8),
        physiology=Physiology(breathing=3.0, translation=0.002, rotation=2.0),
    )


def first_run() -> Simulation:
    """The command's default: a head that lies nearly still while the field changes, so that the gain is plain."""
    return Simulation(
        protocol=Protocol(slices=2, slice_spacing=0.024, slice_offset=-0.008, frames=20, coils=8),
        physiology=Physiology(breathing=4.0, drift=10.0, translation=1e-4, rotation=0.1),
    )
