"""Separate one set of slices that were excited together.

The images of all bands are solved for under the static maps. A slice then gets the set's k-space, less what the other
bands' images explain, and without its own CAIPI phase. That is what a single-band scan of it would have recorded,
except for more noise, and it keeps all that the static maps do not model.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.calibration.coils import coil_mixing
from mrdyn.calibration.ghosts import ghost_of_navigators
from mrdyn.calibration.multiband.caipi import Ranking, band_phases, common_phase, rank_shifts
from mrdyn.calibration.multiband.columns import ColumnSense, LineReadout, LineTransform, SetMaps
from mrdyn.calibration.static_maps import StaticMaps, navigator_offsets
from mrdyn.io.raw.data import RawData
from mrdyn.maps.smoothing import blur
from mrdyn.maps.support import above
from mrdyn.physics.devices import in_groups
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import full_precision
from mrdyn.sampling.lines import find_lines

_EDGE = 0.04  # of the typical magnitude, from voxel to voxel; at this slope the roughness penalty is halved
_FRAMES_PER_SOLVE = 4
_SUPPORT_THRESHOLD = 0.08  # of the typical magnitude
_SUPPORT_MARGIN = 2  # voxels


@dataclass(frozen=True)
class Overlaid:
    """A multiband `scan` with its `maps`, and a good `frame` on which its pattern is fitted.

    `corrects_ghosts` says whether the model has a Nyquist ghost. The data keeps its ghost either way.
    """

    scan: RawData
    maps: StaticMaps
    frame: int
    corrects_ghosts: bool


class _SolvedFrame(NamedTuple):
    """For each echo of a frame, the bands' `images` and the `residual` k-space; its `ghost` and `frequency` in Hz."""

    images: list[Tensor]
    residuals: list[Tensor]
    ghost: Tensor
    frequency: Tensor


class _SetReader:
    """Reads the slices `members` of one set, with their maps arranged by column."""

    def __init__(self, overlaid: Overlaid, members: Sequence[int]) -> None:
        self.overlaid, self.members = overlaid, list(members)
        scan, maps = overlaid.scan, overlaid.maps
        self.device, self.dtype = maps.coil_maps.device, maps.coil_maps.dtype
        self.readouts = []
        for readout in (trajectory.to(self.device) for trajectory in scan.trajectories):
            lines = find_lines(readout.k)
            assert lines is not None
            self.readouts.append(LineReadout(scan.geometry.grid, readout, lines))

        def by_column(values: Tensor) -> Tensor:
            """From `(bands, channels, *grid.shape)` to `(columns, channels, bands * ny)`."""
            return values.detach().movedim(2 + self.readouts[0].lines.axis, 0).transpose(1, 2).flatten(2)

        coil_maps = by_column(maps.coil_maps[self.members])
        whitening = coil_mixing(coil_maps[0], scan.noise, None)
        weights = whitening.mH @ whitening
        magnitude = maps.magnitude[self.members] / typical(maps.magnitude).clamp_min(1e-30)
        support = torch.stack([above(own, _SUPPORT_THRESHOLD, _SUPPORT_MARGIN) for own in magnitude])
        edges = blur(torch.gradient(magnitude, dim=2 - self.readouts[0].lines.axis)[0].square(), 0.8, 2)
        self.maps = SetMaps(
            coil_maps=coil_maps,
            weighted_maps=weights @ coil_maps,
            field_map=by_column(maps.field_or_zeros[self.members, None])[:, 0].to(coil_maps.real),
            support=by_column(support[:, None])[:, 0],
            flatness=by_column(1 / (1 + edges[:, None] / _EDGE**2))[:, 0].to(coil_maps.real),
            noise_weights=weights,
        )

    def kspace(self, frames: Sequence[int]) -> Tensor:
        """`(frames, echoes, coils, samples)`."""
        return self.overlaid.scan.read(self.members[0], frames).to(self.device, self.dtype)

    def navigated(self, frames: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The ghosts, `(frames, 2)`, and the frequencies beyond the maps', in Hz; zeros without navigators."""
        scan, first = self.overlaid.scan, self.readouts[0]
        ghosts = torch.zeros(len(frames), 2, dtype=torch.float64, device=self.device)
        if scan.navigators is not None and self.overlaid.corrects_ghosts:
            navigators = scan.read_navigators(self.members[0], frames).to(self.device)
            ghosts = ghost_of_navigators(first.grid, first.readout.k, first.lines, navigators, scan.navigators.polarity)
        offsets = navigator_offsets(scan, self.overlaid.maps, self.members[0], frames)
        return ghosts.nan_to_num(), 0 * ghosts[:, 0] if offsets is None else offsets.to(ghosts)

    def hybrid_example(self, echo: int) -> Tensor:
        """One echo of the good frame, `(coils, lines, columns)`."""
        frames = [self.overlaid.frame]
        transform = LineTransform(self.readouts[echo], *self.navigated(frames), self.dtype)
        hybrid = transform.hybrid(self.kspace(frames)[:, echo])[0]
        return hybrid / hybrid.abs().max().clamp_min(1e-30)


@torch.no_grad()
@full_precision()
def shifts_in_set(overlaid: Overlaid, members: Sequence[int], shifts: list[Fraction]) -> Ranking:
    """Rank the CAIPI `shifts` by how well they explain the set of the slices `members`."""
    reader = _SetReader(overlaid, members)
    return rank_shifts(shifts, reader.readouts[0], reader.maps, len(members), reader.hybrid_example(0))


class SetSeparator:
    """Gives the k-space of each slice of a set, and keeps up to `capacity` solved frames for the other slices.

    `shift` is the CAIPI shift, or None if the scan's `bands` know their phases.
    """

    @torch.no_grad()
    @full_precision()
    def __init__(self, overlaid: Overlaid, members: Sequence[int], shift: Fraction | None, capacity: int) -> None:
        self.reader = reader = _SetReader(overlaid, members)
        self.capacity = max(capacity, _FRAMES_PER_SOLVE)
        self.solved: OrderedDict[int, _SolvedFrame] = OrderedDict()
        self.models: list[ColumnSense] = []
        self.common_phasors: list[Tensor] = []
        self.further_ghosts: list[Tensor] = []
        for echo, readout in enumerate(reader.readouts):
            self.models.append(self._model(readout, shift))
            fit = common_phase(self.models[-1], readout, reader.hybrid_example(echo), shift)
            self.common_phasors.append(fit.phasors.repeat_interleave(readout.lines.length).to(reader.dtype))
            self.further_ghosts.append(fit.ghost * overlaid.corrects_ghosts)

    @torch.no_grad()
    @full_precision()
    def kspace(self, index: int, frames: range) -> Tensor:
        """Of slice `index`, `(frames, echoes, coils, samples)`."""
        band = self.reader.members.index(index)
        return torch.cat([self._of_band(band, self._solved(some)) for some in in_groups(frames, _FRAMES_PER_SOLVE)])

    def _model(self, readout: LineReadout, shift: Fraction | None) -> ColumnSense:
        reader, bands = self.reader, self.reader.overlaid.scan.bands
        if shift is not None:
            return ColumnSense(readout, reader.maps, band_phases(shift, len(reader.members), readout))
        assert bands is not None and bands.phases is not None
        phases = torch.stack([bands.phases(index)[:: readout.lines.length] for index in reader.members])
        return ColumnSense(readout, reader.maps, phases)

    def _transform(self, echo: int, ghosts: Tensor, frequencies: Tensor) -> LineTransform:
        reader = self.reader
        return LineTransform(reader.readouts[echo], ghosts + self.further_ghosts[echo], frequencies, reader.dtype)

    def _solved(self, frames: Sequence[int]) -> list[_SolvedFrame]:
        if missing := [frame for frame in frames if frame not in self.solved]:
            ghosts, frequencies = self.reader.navigated(missing)
            images, residuals = [], []
            for echo, (model, kspace) in enumerate(zip(self.models, self.reader.kspace(missing).unbind(1))):
                transform, kspace = self._transform(echo, ghosts, frequencies), kspace / self.common_phasors[echo]
                images.append(model.solve(transform.hybrid(kspace)))
                residuals.append(kspace - transform.kspace(model.forward(images[-1])))
            for place, frame in enumerate(missing):
                own_images, own_residuals = ([echo[place] for echo in part] for part in (images, residuals))
                self.solved[frame] = _SolvedFrame(own_images, own_residuals, ghosts[place], frequencies[place])
        for frame in frames:
            self.solved.move_to_end(frame)
        while len(self.solved) > self.capacity:
            self.solved.popitem(last=False)
        return [self.solved[frame] for frame in frames]

    def _of_band(self, band: int, solved: list[_SolvedFrame]) -> Tensor:
        ghosts, frequencies = torch.stack([own.ghost for own in solved]), torch.stack([own.frequency for own in solved])
        echoes = []
        for echo, (model, readout) in enumerate(zip(self.models, self.reader.readouts)):
            hybrid = model.forward(torch.stack([own.images[echo] for own in solved]), band)
            kspace = self._transform(echo, ghosts, frequencies).kspace(hybrid)
            kspace = kspace + torch.stack([own.residuals[echo] for own in solved])
            echoes.append(kspace * model.phases[band].conj().repeat_interleave(readout.lines.length))
        return torch.stack(echoes, 1)
