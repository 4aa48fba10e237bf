"""Settings of a simulated scan. This module imports nothing heavy, so that configs can be typed by it."""

from dataclasses import dataclass, field


@dataclass
class Protocol:
    """A protocol; the defaults are those of the FieldMapNet paper.

    Attributes:
        matrix: voxels along each in-plane axis.
        fov: the field of view along each in-plane axis, in m.
        slices: the number of slices.
        slice_spacing: the distance between slice centres, in m.
        slice_offset: height of the stack's middle above the brain's centre, in m.
        slice_thickness: in m.
        in_plane_rotation: the rotation of the image axes within the slice, in degrees.
        direction: "in" or "out" for a spiral, or "epi".
        shots: interleaves of each image.
        undersampling: the series' undersampling factor. The reference scan (`prior`) is always fully sampled.
        echo_times: the echo times of the series, in s.
        prior_echo_times: the echo times of the reference scan, in s.
        repetition_time: the time between frames, in s.
        frames: the number of frames in the series.
        coils: the number of receive channels.
        snr: mean magnitude in the brain at the first echo over its noise, in a fully sampled image; 0 is no noise.
        field_strength: in T; it scales the susceptibility field.
        echo_spacing: the time between EPI lines, in s.
        ghost: the causes of EPI's Nyquist ghost at the start and at the end of the series, as [delay, phase, last
            delay, last phase]. The gradient's delay is in samples, and the phase between forward and reversed lines
            in radians.
        frame_rotation: the spiral's rotation from each frame to the next, in degrees; 137.5 is the golden angle.
        gre_matrix: if not 0, the reference scan is the vendor's dual-echo Cartesian GRE on this matrix.
        bands: the slices of EPI that are excited together.
        caipi_shift: the phase between neighbouring bands, in cycles for each line.
        volume: whether the slices are the partitions of a 3D scan, whose field then also breathes from shot to shot.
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
    gre_matrix: int = 0
    bands: int = 1
    caipi_shift: float = 1 / 3
    volume: bool = False


@dataclass
class Physiology:
    """How much changes during the series.

    Attributes:
        breathing: amplitude at the brain's centre in Hz; about 1 is normal and 3 is deep.
        drift: the change of the field over the whole series, in Hz.
        translation: largest displacement of the head, in m.
        rotation: largest rotation of the head, in degrees.
        r2star_change: peak change in the active region, in 1/s.
        block_duration: the length of each block of rest and of task, in s.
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
        field_map: the anatomy's field map: any file that `data.field_map` takes, or one slice in Hz in an array file
            (under `field_map`).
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
    """The settings of one simulated subject and its scan. `seed` picks the subject."""

    seed: int = 100000
    protocol: Protocol = field(default_factory=Protocol)
    physiology: Physiology = field(default_factory=Physiology)
    head: HeadFiles = field(default_factory=HeadFiles)


def demonstration() -> Simulation:
    """Return the library's default: the paper's sequence under deep breathing and motion, cut to run in seconds."""
    return Simulation(
        protocol=Protocol(slices=2, slice_spacing=0.024, slice_offset=-0.008, frames=8, coils=8),
        physiology=Physiology(breathing=3.0, translation=0.002, rotation=2.0),
    )


def first_run() -> Simulation:
    """Return the command's default: a slab over the sinuses, ordinary breathing and drift, and a head that moves."""
    return Simulation(
        protocol=Protocol(matrix=64, slices=6, slice_offset=-0.012, frames=10, coils=4),
        physiology=Physiology(translation=0.003, rotation=3.0),
    )
