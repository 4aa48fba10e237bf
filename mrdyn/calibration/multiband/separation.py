"""Turn a multiband scan into one whose slices load their own k-space, or refuse it."""

import dataclasses
import threading
from fractions import Fraction

from torch import Tensor

from mrdyn.calibration.frame_quality import quality_of_kspace
from mrdyn.calibration.ghosts import acceleration
from mrdyn.calibration.multiband.caipi import SHIFTS
from mrdyn.calibration.multiband.sets import Overlaid, SetSeparator, shifts_in_set
from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.static_maps import StaticMaps, own_static_maps, static_maps_of
from mrdyn.checks import InputError
from mrdyn.io.raw.bands import SINGLE_BAND
from mrdyn.io.raw.data import RawData
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import leading_axes

_LONGEST_GIVEN_PERIOD = 16  # lines; a given shift is rounded to a fraction whose denominator is at most this
_LARGEST_G_FACTOR = 7.0  # sound protocols of two to eight bands have 1.7 to 4.2, and one that mixed its slices had 14
_CACHE_SHARE = 1 / 9  # of the memory budget, which holds the solved frames of a whole block


def separated(scan: RawData, maps: StaticMaps, corrects_ghosts: bool, memory_bytes: float) -> RawData:
    """`scan` as if each slice had been acquired alone; as it is if it has no bands.

    Frames are solved as they are read, so the memory does not grow with their number.
    """
    if scan.bands is None:
        return scan
    require_separable(scan)
    frame = quality_of_kspace(scan, maps.coil_maps.device, [scan.geometry.slices // 2]).good_frames[0]
    overlaid = Overlaid(scan, maps, frame, corrects_ghosts)
    signal = maps.magnitude.flatten(1).sum(1)
    # The pattern shows, and matters, only where at least two bands have signal.
    members = max(scan.slice_sets, key=lambda members: float(signal[members].topk(2).values[1]))
    shift, remarks = _caipi_shift(overlaid, members, scan.bands.shift) if scan.bands.phases is None else (None, [])
    load = _Separation(overlaid, shift, int(memory_bytes * _CACHE_SHARE / _frame_bytes(scan)))
    remarks.append(_remark_on_noise(load.separator(members).models[0].noise_gain()))
    return dataclasses.replace(scan, load=load, bands=None, acquired=scan, remarks=[*scan.remarks, *remarks])


def under_maps(scan: RawData, field_map: Tensor | None, magnitude: Tensor | None = None) -> RawData:
    """A separated `scan`, separated with another `field_map` in Hz and `magnitude`; any other scan as it is."""
    if not isinstance(scan.load, _Separation) or field_map is None:
        return scan
    overlaid = scan.load.overlaid
    magnitude = overlaid.maps.magnitude if magnitude is None else magnitude
    maps = dataclasses.replace(overlaid.maps, field_map=field_map.to(magnitude), magnitude=magnitude)
    load = _Separation(dataclasses.replace(overlaid, maps=maps), scan.load.shift, scan.load.capacity)
    return dataclasses.replace(scan, load=load)


def on_separated_scan(reference: Reference, memory_bytes: float = MEMORY_GIB * 2**30) -> Reference:
    """`reference` with its scan separated by that scan's own single-band lines, or by the coil maps that are given."""
    scan = reference.scan
    if scan.bands is None:
        return reference
    require_separable(scan)
    if scan.reference is not None:
        maps = own_static_maps(reference)
    elif reference.coil_maps is not None:
        coil_maps = reference.coil_maps.to(reference.device)
        field_map = None if reference.field_map is None else reference.field_map.to(reference.device)
        is_covered = (coil_maps != 0).any(1).to(coil_maps.real.dtype)
        maps = StaticMaps(scan.geometry, coil_maps, is_covered, field_map, None)
    else:
        raise InputError(
            f"The multiband scan {scan.name} has no single-band reference lines, so its slices cannot be separated; "
            f"give a single-band scan of them, such as a GRE, as data.prior. {SINGLE_BAND}"
        )
    return dataclasses.replace(
        reference,
        scan=separated(scan, maps, reference.settings.correct_ghosts, memory_bytes),
        coil_maps=maps.coil_maps if reference.coil_maps is None else reference.coil_maps,
    )


def maps_of_any_scan(reference: Reference) -> StaticMaps:
    """`static_maps_of` a reference that may itself be a multiband scan."""
    return static_maps_of(on_separated_scan(reference))


def separation_bytes(scan: RawData, memory_bytes: float) -> float:
    """What each thread that reads a separated `scan` holds: the factors of one set, and its solved frames."""
    if scan.acquired is None or scan.acquired.bands is None:
        return 0
    grid = scan.geometry.grid
    factors = 8 * len(scan.trajectories) * grid.size * max(grid.shape) * scan.acquired.bands.factor**2
    return factors + min(scan.frames * _frame_bytes(scan.acquired), memory_bytes * _CACHE_SHARE)


def require_separable(scan: RawData) -> None:
    """Refuse a multiband scan whose readout or coils cannot separate its slices."""
    assert scan.bands is not None
    cannot = f"The slices of the multiband scan {scan.name} cannot be separated"
    all_lines = [find_lines(trajectory.k) for trajectory in scan.trajectories]
    if None in all_lines or any(map(leading_axes, scan.trajectories)) or scan.camera is not None:
        raise InputError(
            f"{cannot}: that needs Cartesian or EPI lines that are the same in every frame, without a field camera. "
            "Separate them with another tool first, or build a model of your own with mrdyn.Multiband."
        )
    assert all_lines[0] is not None
    in_plane = acceleration(scan.geometry.grid, scan.trajectories[0].k, all_lines[0])
    if in_plane * scan.bands.factor > scan.coils:
        raise InputError(
            f"{cannot}: {scan.bands.factor} bands at an acceleration of {in_plane} need at least "
            f"{in_plane * scan.bands.factor} coils, and it has {scan.coils}; export it with all its coils. "
            f"{SINGLE_BAND}"
        )


class _Separation:
    """The `load` of a separated scan. Each thread keeps the separator of the set that it has read last."""

    def __init__(self, overlaid: Overlaid, shift: Fraction | None, capacity: int) -> None:
        self.overlaid, self.shift, self.capacity = overlaid, shift, capacity
        self.kept = threading.local()

    def separator(self, members: list[int]) -> SetSeparator:
        """Of the set of the slices `members`."""
        if getattr(self.kept, "members", None) != members:
            vars(self.kept).clear()  # first, so that two sets' factors are never held at once
            self.kept.separator = SetSeparator(self.overlaid, members, self.shift, self.capacity)
            self.kept.members = members
        return self.kept.separator

    def __call__(self, index: int, frames: range) -> Tensor:
        members = next(members for members in self.overlaid.scan.slice_sets if index in members)
        kspace = self.separator(members).kspace(index, frames)
        if self.overlaid.scan.path is None:
            return kspace
        # Like the file's own, this k-space goes through `RawData.read`, which may conjugate it.
        return (kspace.conj() if self.overlaid.scan.is_conjugate else kspace).resolve_conj().cpu()


def _caipi_shift(overlaid: Overlaid, members: list[int], given: float | None) -> tuple[Fraction, list[str]]:
    """The shift that is `given`, or else the one that explains the data best; and what there is to say about it."""
    scan = overlaid.scan
    chosen = None if given is None else Fraction(given).limit_denominator(_LONGEST_GIVEN_PERIOD) % 1
    best, second, is_clear, poorly = shifts_in_set(overlaid, members, sorted({*SHIFTS, chosen or Fraction(0)}))
    if chosen is None and not is_clear:
        raise InputError(
            f"The slices of the multiband scan {scan.name} cannot be separated: its data do not show their CAIPI "
            f"shift ({_signed(best)} and {_signed(second)} fit alike). Check that the reference is of these slices "
            f"and coils, and data.multiband_factor; or set data.caipi_shift. {SINGLE_BAND}"
        )
    source = "the data show" if chosen is None else "data.caipi_shift says"
    chosen = best if chosen is None else chosen
    remarks = [f"Its slices are separated with a CAIPI shift of {_signed(chosen)} cycles a line, as {source}."]
    if chosen in poorly or (is_clear and chosen != best):
        remarks.append(
            Doubt(
                f"The data fit a CAIPI shift of {_signed(best)} better than data.caipi_shift={given}, so the slices "
                "may be misplaced or mixed; leave that setting out."
            )
        )
    return chosen, remarks


def _remark_on_noise(gain: float) -> str:
    found = f"Separating the slices raises the noise by a g-factor of up to {gain:.2g}"
    if gain < _LARGEST_G_FACTOR:
        return f"{found}."
    return Doubt(
        f"{found}, and errors of the coil maps with it, so the slices may be mixed. These coils can hardly tell them "
        "apart; acquire fewer bands, less acceleration or another CAIPI shift."
    )


def _signed(shift: Fraction) -> Fraction:
    return shift - 1 if shift > Fraction(1, 2) else shift


def _frame_bytes(scan: RawData) -> int:
    """Of one solved frame of a set: its residual k-space and its images."""
    assert scan.bands is not None
    return 8 * (scan.frame_samples + len(scan.trajectories) * scan.bands.factor * scan.geometry.grid.size)
