"""Take out each shot's frequency, and transform a 3D scan along its partitions into a stack of 2D slices.

That is exact if every partition has the same readout. If only every n-th partition is acquired, with or without CAIPI,
n slices stay on top of each other with known phases, and are then separated as the bands of a multiband scan are.
"""

import dataclasses
import math
import tempfile
import threading
import weakref

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.frequency import off_resonance
from mrdyn.calibration.volumes.shot_frequencies import ShotFrequencies
from mrdyn.checks import InputError
from mrdyn.io.raw.data import Bands, Navigators, RawData
from mrdyn.physics.precision import full_precision
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import Trajectory, leading_axes

_STEPS_PER_CELL = 64  # samples of two partitions lie at the same place if they agree to a step of k-space
_TIME_STEP = 1e-6  # s; likewise
_EVEN_SPACING = 0.02  # cells of k-space by which the partitions may miss an even spacing
_SHORTEST_ECHO_TIME = 1e-3  # s; before this, a shot's phase says nothing of its frequency
_OTHER_METHODS = "use method=mbir or method=track, which take any 3D trajectory."


def as_slices(scan: RawData, device: torch.device) -> RawData:
    """The 3D `scan` as a scan of 2D slices. That of a file is kept in a temporary file of the same size."""
    scan.require_timing()
    if any(map(leading_axes, scan.trajectories)) or scan.camera is not None:
        raise InputError(f"The 3D scan {scan.name} has a trajectory for each frame, or a camera's; {_OTHER_METHODS}")
    layouts = [_Partitions(scan.geometry.grid, part.to(device), scan.name) for part in scan.trajectories]
    good_frames = quality_of_kspace(scan, device).good_frames
    meter = ShotFrequencies(scan, good_frames, device)
    store = _InMemory() if scan.path is None else _OnDisk(scan.is_conjugate)
    spread = []
    for frame in range(scan.frames):
        kspace = scan.read(0, [frame])[0].to(device)
        frequencies = meter.of_frame(frame, kspace) * (scan.echo_times[0] > _SHORTEST_ECHO_TIME)
        spread.append(float(frequencies.square().mean()))
        echoes = [layout.slices(own, frequencies[meter.shots]) for layout, own in zip(layouts, kspace)]
        store.append(torch.stack(echoes, 1))

    first = layouts[0]
    source = "its phase and navigators" if meter.navigators_per_shot else "its phase"
    size = math.sqrt(np.mean([spread[frame] for frame in good_frames]))
    note = f"Each shot's frequency is found from {source}, and removed: {size:.2g} Hz (rms) from the central shot's."
    return dataclasses.replace(
        scan,
        geometry=scan.geometry.as_slices(),
        trajectories=[layout.in_plane.to(scan.trajectories[0].k.device) for layout in layouts],
        load=lambda index, frames: store.load(index % first.sets, frames),
        navigators=_central_navigators(scan, meter),
        bands=Bands(first.bands, phases=first.band_phasors) if first.bands > 1 else None,
        reference=None,
        shots=None,
        encoded_shape=None,
        remarks=[*scan.remarks, note],
    )


class _Partitions:
    """One echo's samples as a table, with a row for each sample of the 2D readout and a column for each partition.

    Attributes:
        in_plane: the 2D readout.
        bands: how many slices stay on top of each other.
        sets: the slices divided by that.
    """

    def __init__(self, grid: Grid, trajectory: Trajectory, name: str) -> None:
        irregular = InputError(
            f"FieldMapNet needs a 3D scan whose partitions are evenly spaced and share one readout, as in 3D EPI or a "
            f"stack of spirals, and {name} is none; {_OTHER_METHODS}"
        )
        self.times = trajectory.times
        cells = trajectory.k.detach().double() * trajectory.k.new_tensor(grid.fov).double()
        places = torch.cat([cells[:, :2] * _STEPS_PER_CELL, trajectory.times.detach()[:, None] / _TIME_STEP], 1)
        # The offset keeps the round numbers that sequences use away from where the rounding tips.
        _, rows, counts = (places + 0.137).floor().unique(dim=0, return_inverse=True, return_counts=True)
        if counts.min() != counts.max() or counts[0] < 2:
            raise irregular
        by_kz = cells[:, 2].argsort(stable=True)
        table = by_kz[rows[by_kz].argsort(stable=True)].view(len(counts), -1)
        table = table[table.amin(1).argsort()]
        if (lines := find_lines(cells[table[:, 0], :2])) is not None:
            by_line = table.unflatten(0, (-1, lines.length))
            table = by_line[cells[by_line[:, lines.length // 2, 0], 1 - lines.axis].argsort(stable=True)].flatten(0, 1)
        self.table = table
        self.in_plane = Trajectory(trajectory.k[table[:, 0], :2], trajectory.times[table[:, 0]])

        kz, slices = cells[table, 2], grid.shape[2]
        stride = float(kz.diff().median())
        self.bands = max(1, round(stride))
        self.sets = slices // self.bands
        is_even = float((kz.diff() - stride).abs().max()) < _EVEN_SPACING and stride > _EVEN_SPACING
        is_whole = stride < 1 or (abs(stride - self.bands) < _EVEN_SPACING and slices % self.bands == 0)
        if not (is_even and is_whole) or (self.bands > 1 and lines is None):
            raise irregular
        self.lowest = kz[:, 0]
        heights = (torch.arange(self.sets, device=kz.device, dtype=kz.dtype) - slices // 2) / slices
        steps = stride * torch.arange(kz.shape[1], device=kz.device, dtype=kz.dtype)
        self.waves = torch.exp(2j * math.pi * steps[:, None] * heights) * stride / math.sqrt(slices)
        self.offsets = torch.exp(2j * math.pi * self.lowest[:, None] * heights)

    @full_precision()
    def slices(self, kspace: Tensor, frequencies: Tensor) -> Tensor:
        """From `(coils, samples)`, without each sample's `frequencies` in Hz, to `(sets, coils, 2D samples)`."""
        steady = kspace * off_resonance(-frequencies, self.times[:, None])[:, 0].to(kspace.dtype)
        return (steady[:, self.table] @ self.waves.to(kspace.dtype) * self.offsets.to(kspace.dtype)).permute(2, 0, 1)

    def band_phasors(self, index: int) -> Tensor:
        """The phasor that slice `index` has in each 2D sample of its set."""
        return torch.exp(-2j * math.pi * self.lowest * (index // self.sets) / self.bands)


def _central_navigators(scan: RawData, meter: ShotFrequencies) -> Navigators | None:
    """The navigators of the shot whose frequency all others are brought to, for every slice."""
    if scan.navigators is None:
        return None
    polarity, load, count = scan.navigators.polarity, scan.navigators.load, meter.navigators_per_shot
    if not count:
        return Navigators(polarity, lambda index, frames: load(0, frames), span_volume=True)

    def load_centre(index: int, frames: range) -> np.ndarray | Tensor:
        lines = load(0, frames)
        length = lines.shape[-1] // meter.count
        return lines[..., meter.centre * length : (meter.centre + 1) * length]

    return Navigators(polarity[:count], load_centre, span_volume=True)


class _InMemory:
    """Keeps frames, `(sets, echoes, coils, samples)`, in the autograd graph."""

    def __init__(self) -> None:
        self.frames: list[Tensor] = []

    def append(self, frame: Tensor) -> None:
        self.frames.append(frame)

    def load(self, index: int, frames: range) -> Tensor:
        return torch.stack([self.frames[frame][index] for frame in frames])


class _OnDisk:
    """Keeps frames, `(sets, echoes, coils, samples)`, in the convention of their file, which `is_conjugate` or not."""

    def __init__(self, is_conjugate: bool) -> None:
        self.is_conjugate = is_conjugate
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.lock = threading.Lock()
        self.shape: tuple[int, ...] = ()

    def append(self, frame: Tensor) -> None:
        self.shape = tuple(frame.shape)
        values = frame.to("cpu", torch.complex64).contiguous().numpy()
        try:
            self.file.write((values.conj() if self.is_conjugate else values).tobytes())
            self.file.flush()
        except OSError as error:
            raise InputError(
                f"The slices of a 3D scan are kept in {tempfile.gettempdir()}, which cannot take them ({error}); set "
                "TMPDIR to a folder with room for the scan."
            ) from error

    def load(self, index: int, frames: range) -> np.ndarray:
        values = np.empty((len(frames), *self.shape[1:]), np.complex64)
        with self.lock:
            for frame, part in zip(frames, values):
                self.file.seek((frame * self.shape[0] + index) * part.nbytes)
                self.file.readinto(part.data)
        return values
