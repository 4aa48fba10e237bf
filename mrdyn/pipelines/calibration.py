"""What a prior scan says about each slice: coil maps, support and static maps."""

import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrdyn.calibration.baseline import Baseline, echo_images, fit_baselines
from mrdyn.calibration.coil_maps import estimate_coil_maps
from mrdyn.calibration.coils import coil_mixing
from mrdyn.calibration.quick_look import is_cartesian, is_undersampled, quick_look, relative_noise
from mrdyn.checks import InputError, public, require_choice, require_finite
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.maps.echo_phase import fallback_note
from mrdyn.maps.support import above, noise_floor, without_corners
from mrdyn.physics.encoding.planner import sharing
from mrdyn.physics.speeds import favours_batches
from mrdyn.physics.transforms import each
from mrdyn.pipelines.acquisition import Acquisition
from mrdyn.pipelines.pieces import Piece
from mrdyn.pipelines.request import CalibrationSettings
from mrdyn.sampling.trajectory import Trajectory, leading_axes, of_frames
from mrdyn.solvers.scaling import typical

MEMORY_GIB = 3.0
_CENTRE = 3.0  # cells of k-space; coil maps need that much of its centre fully sampled
_MOST_JOINED_FRAMES = 16
_FITTED = "fitted_"


class Calibrator:
    """Calibrates a slice when a pipeline asks for it; on a GPU, together with those that it will ask for next.

    Args:
        prior: the scan to calibrate on.
        frame: which of its frames.
        settings: coils and support.
        device: where the work is done.
        field_map: `(slices, *grid.shape)` in Hz, to correct with in place of the map of the prior's echoes.
        noise: `(coils, count)`, to whiten by in place of the prior's.
        coil_maps: `(slices, coils, *grid.shape)`, of the physical coils, to use in place of an estimate.
    """

    def __init__(
        self,
        prior: RawData,
        frame: int,
        settings: CalibrationSettings,
        device: torch.device,
        *,
        field_map: Tensor | None = None,
        noise: Tensor | None = None,
        coil_maps: Tensor | None = None,
    ) -> None:
        settings.check()
        self.prior, self.frame, self.settings, self.device = prior, frame, settings, device
        self.given_map, self.noise = field_map, prior.noise if noise is None else noise
        self.grid, self.has_echoes = prior.geometry.grid, len(prior.trajectories) > 1
        self.given_coil_maps, self.kept = coil_maps, list[Piece]()
        self._ready: dict[tuple[int, bool], Piece] = {}
        self.joined_frames = self._frames_that_fill_the_centre()

    @staticmethod
    def of_first_frame(scan: RawData, device: torch.device, field_map: Tensor | None = None) -> "Calibrator":
        """For a series that is its own prior."""
        return Calibrator(scan, 0, CalibrationSettings(), device, field_map=field_map)

    @property
    def has_map(self) -> bool:
        """Whether there is a field to correct for."""
        return self.has_echoes or self.given_map is not None

    def calibrate(self, index: int, *, fit: bool) -> Piece:
        """`mixing`, `coil_maps`, `mask`, `level`, `magnitude` and any `static_map`; with `fit`, the echoes' maps."""
        if self.kept:
            return {name: values.to(self.device) for name, values in self.kept[index].items()}
        return self._ready.pop((index, fit), None) or self._together([index], fit)[0]

    def prepare(self, upcoming: Sequence[int], budget: float, *, fit: bool) -> None:
        """If the device gains by it, calibrate as many `upcoming` slices at once as fit a third of `budget` bytes."""
        if self.kept or (upcoming[0], fit) in self._ready or not favours_batches(self.device):
            return
        # A slice holds about three copies of its k-space, and six of its coil maps.
        slice_bytes = 8 * (3 * self.prior.frame_samples + 6 * self.prior.coils * self.grid.size)
        batches = math.ceil(len(upcoming) * slice_bytes / (budget / 3))
        indices = upcoming[: math.ceil(len(upcoming) / batches)]
        # Each slice of EPI has its own ghost, and so its own trajectory.
        if len(indices) > 1 and not any(scan.is_epi for scan in (self._acquisition, self._reference) if scan):
            # If one slice is bad they are taken singly, and only that one fails.
            self._ready = {(index, fit): {} for index in indices}
            with suppress(InputError, torch.linalg.LinAlgError):
                self._ready = dict(zip(self._ready, self._together(indices, fit, budget * 2 / 3)))

    def _together(self, indices: Sequence[int], fit: bool, memory_budget: float | None = None) -> list[Piece]:
        """Slices that share their trajectories; `memory_budget` is for their normal operators."""
        if (fit and self.has_echoes) or self.given_map is not None:
            self.prior.require_timing()
        prior, pieces = self._acquisition, [self._given(index) for index in indices]

        def stacked(name: str) -> Tensor:
            return torch.stack([piece[name] for piece in pieces])

        def note(**stacks: Tensor) -> None:
            for place, piece in enumerate(pieces):
                piece |= {name: values[place] for name, values in stacks.items()}

        def first_echoes(source: Acquisition, frames: list[int], ghosts: Tensor | None) -> tuple[Trajectory, Tensor]:
            """Of some frames as one readout, `(slices, coils, samples)`."""
            path = source.trajectories(frames, ghosts)[0]
            parts = [source.kspace(index, frames, piece["mixing"], ghosts) for index, piece in zip(indices, pieces)]
            readout = Trajectory.concatenate([of_frames(path, place) for place in range(len(frames))])
            return readout, torch.stack(parts)[:, :, 0].transpose(1, 2).flatten(2)

        with torch.no_grad():
            # Coil maps that need no ghost of the prior come first, since they help to find it.
            if self.given_coil_maps is None and (reference := self._reference):
                ghosts = reference.ghosts(indices[0], pieces[0]) if reference.is_epi else None
                note(coil_maps=estimate_coil_maps(self.grid, *first_echoes(reference, [0], ghosts)))
            if prior.is_epi:
                note(prior_ghosts=prior.ghosts(indices[0], pieces[0], sorted(self.joined_frames))[None])
            readout, joined = first_echoes(prior, self.joined_frames, pieces[0].get("prior_ghosts"))
            if "coil_maps" not in pieces[0]:
                note(coil_maps=estimate_coil_maps(self.grid, readout, joined))
            static_maps = None if self.given_map is None else stacked("static_map")
            magnitudes = quick_look(self.grid, readout, joined, stacked("coil_maps"), static_maps).abs()
            masks, levels = each(partial(self._support, readout.k), magnitudes, joined)
            note(mask=masks, level=levels, magnitude=magnitudes)
            if fit and self.has_echoes:
                trajectories = self.acquired(indices[0], pieces[0])[0]
                kspace = torch.stack([self.acquired(*pair)[1] for pair in zip(indices, pieces)])
                maps = {"coil_maps": stacked("coil_maps"), "mask": masks}
                baseline, fallback = fit_baselines(self.grid, trajectories, kspace, maps, memory_budget=memory_budget)
                note(fallback=fallback, **{_FITTED + name: values for name, values in vars(baseline).items()})
                if static_maps is None:
                    note(static_map=baseline.field_map)
        return pieces

    def _given(self, index: int) -> Piece:
        """The `mixing` of a slice, and the maps that need no estimate."""
        kspace = self._acquisition.kspace(index, [self.frame], None)[0].detach()
        piece = {"mixing": coil_mixing(kspace, self.noise, self.settings.virtual_coils)}
        if self.given_map is not None:
            piece["static_map"] = self.given_map[index].to(self.device)
        if self.given_coil_maps is not None:
            piece["coil_maps"] = torch.tensordot(piece["mixing"], self.given_coil_maps[index].to(piece["mixing"]), 1)
        return piece

    def _support(self, k: Tensor, magnitude: Tensor, kspace: Tensor) -> tuple[Tensor, Tensor]:
        """The mask of a slice, and its typical magnitude."""
        settings, level = self.settings, torch.where(magnitude.any(), typical(magnitude), 1)
        floor = noise_floor(magnitude, relative_noise(self.grid, k, kspace, level), k, kspace)
        mask = above(magnitude, floor.clamp_min(settings.mask_threshold), settings.mask_margin)
        return (mask if is_cartesian(self.grid, k) else without_corners(mask)) | (settings.mask_threshold == 0), level

    def acquired(self, index: int, calibration: Piece) -> tuple[list[Trajectory], Tensor]:
        """The prior's trajectories, and its k-space in virtual coils, `(echoes, coils, samples)`."""
        prior, ghosts = self._acquisition, calibration.get("prior_ghosts")
        kspace = prior.kspace(index, [self.frame], calibration["mixing"], ghosts)
        return [of_frames(part, 0) for part in prior.trajectories([self.frame], ghosts)], kspace[0]

    def doubts(self) -> list[str]:
        """Why the prior may not be able to unfold a scan."""
        prior, first = self.prior, self.prior.trajectories[0]
        if prior.coils == 1 or self.given_coil_maps is not None:
            return []
        paths = [
            of_frames(first, self.joined_frames),
            *([] if prior.reference is None else prior.reference.trajectories),
        ]
        doubt = (
            f"The scan {prior.name} is undersampled even at the centre of k-space, so its coil maps are unreliable "
            "and the images may stay folded; give a fully sampled data.prior, or data.coil_maps."
        )
        return [doubt] * all(is_undersampled(self.grid, path.k, _CENTRE) for path in paths)

    def require_suits(self, scan: RawData, *, same_echo_time: bool) -> None:
        """Refuse a series whose voxels, coils or first echo time are not those of the prior."""
        prior = self.prior
        if not scan.geometry.matches(prior.geometry) or scan.coils != prior.coils:
            raise InputError(
                f"The prior {prior.name} has another geometry ({prior.geometry}; {prior.coils} coils) than the series "
                f"({scan.geometry}; {scan.coils} coils); give one with the same slices, or make a map of it with "
                "method=fieldmap and pass that as data.field_map."
            )
        if same_echo_time and abs(scan.echo_times[0] - prior.echo_times[0]) > 2e-5:
            raise InputError(
                f"The prior {prior.name} starts at an echo time of {prior.echo_times[0] * 1e3:.2f} ms and the series "
                f"at {scan.echo_times[0] * 1e3:.2f} ms, so their phases cannot be compared; give a prior with the same."
            )

    @cached_property
    def _acquisition(self) -> Acquisition:
        return Acquisition(self.prior, self.device, self.settings.correct_ghosts)

    @cached_property
    def _reference(self) -> Acquisition | None:
        lines = self.prior.reference
        return None if lines is None else Acquisition(lines, self.device, self.settings.correct_ghosts)

    def _frames_that_fill_the_centre(self) -> list[int]:
        """The prior's frame and, if its trajectory differs from theirs and leaves gaps, its neighbours."""
        first, frames = self.prior.trajectories[0], [self.frame]
        nearest = sorted(range(self.prior.frames), key=lambda frame: abs(frame - self.frame))
        while leading_axes(first) and len(frames) < min(_MOST_JOINED_FRAMES, len(nearest)):
            if not is_undersampled(self.grid, of_frames(first, frames).k, 4 * _CENTRE):
                break
            frames = nearest[: len(frames) + 1]
        return frames


def fitted(calibration: Piece) -> Baseline:
    """The maps of the prior's echoes, from a calibration that was asked for them."""
    return Baseline(**{key.removeprefix(_FITTED): part for key, part in calibration.items() if key.startswith(_FITTED)})


def fallback_notes(calibrations: Iterable[Piece]) -> list[str]:
    """`fallback_note` for slices, each of which counts by its support."""
    pairs = [(float(piece.get("fallback", 0)), int(piece["mask"].sum())) for piece in calibrations]
    return fallback_note(sum(share * size for share, size in pairs) / max(1, sum(size for _, size in pairs)))


def shared_maps(calibration: Piece) -> dict[str, Tensor]:
    """The coil maps and the mask, as the operator names them."""
    return {name: calibration[name] for name in ("coil_maps", "mask")}


class Calibration:
    """What `calibrate` found for each slice. Every method takes one.

    Attributes:
        coil_maps: `(slices, coils, *grid.shape)`, of the virtual coils.
        mixing: `(slices, virtual coils, coils)`; `mixing[i] @ kspace` whitens and compresses slice i.
        mask: the support, `(slices, *grid.shape)`.
        field_map: the static map, `(slices, *grid.shape)` in Hz; None for a single echo with no map given.
        r2star: `(slices, *grid.shape)` in 1/s; None for a single echo.
        magnetization: `(slices, *grid.shape)`, complex, at t = 0; None for a single echo.
    """

    def __init__(self, source: Calibrator, stacks: Piece) -> None:
        self._source, self._stacks = source, stacks
        self.coil_maps, self.mixing, self.mask = (stacks[name] for name in ("coil_maps", "mixing", "mask"))
        self.field_map = stacks.get("static_map")
        self.r2star, self.magnetization = (stacks.get(_FITTED + name) for name in ("r2star", "magnetization"))

    @cached_property
    def image(self) -> Tensor:
        """The prior's first echo at its echo time, corrected by the static map: `(slices, *grid.shape)`."""
        source, images = calibrator_of(self, None), []
        for index, piece in enumerate(source.kept):
            trajectories, kspace = source.acquired(index, piece)
            maps = shared_maps(piece) | {"field_map": piece.get("static_map")}
            images.append(echo_images(source.grid, trajectories[:1], kspace[:1], maps)[0])
        return torch.stack(images)

    def with_maps(self, **maps: Tensor) -> "Calibration":
        """A copy with some of `field_map`, `r2star`, `coil_maps` and `mask` replaced. They may require gradients."""
        other = copy.copy(self)
        vars(other).pop("image", None)
        for name, values in maps.items():
            require_choice("The map's name", name, ("field_map", "r2star", "coil_maps", "mask"))
            setattr(other, name, values)
        calibrator_of(other, None)
        return other


def calibrator_of(calibration: Calibration, device: torch.device | str | None) -> Calibrator:
    """A calibrator that hands out the present values of the attributes, on `device` or where they were made."""
    source, stacks = copy.copy(calibration._source), dict(calibration._stacks)
    for name in ("_acquisition", "_reference"):
        vars(source).pop(name, None)
    source.device = source.device if device is None else torch.device(device)
    entries = {"field_map": "static_map", "r2star": _FITTED + "r2star", "magnetization": _FITTED + "magnetization"}
    for name in ("coil_maps", "mixing", "mask", *entries):
        key, values = entries.get(name, name), getattr(calibration, name)
        if values is not None:
            stacks[key] = _checked(name, values, stacks.get(key, stacks["mask"]).shape)
    if calibration.r2star is not None and not source.has_echoes:
        raise InputError("r2star is used only with the other maps of a multi-echo prior; calibrate on one.")
    if source.given_map is None and source.has_echoes:
        # One map both corrects the images and is the field at the time of the prior.
        stacks[_FITTED + "field_map"] = stacks["static_map"]
    else:
        source.given_map = stacks.get("static_map")
    source.kept = [dict(zip(stacks, parts)) for parts in zip(*stacks.values())]
    return source


@public
def calibrate(
    prior: Scan,
    *,
    field_map: Tensor | None = None,
    coil_maps: Tensor | None = None,
    frame: int = -1,
    noise: Tensor | None = None,
    virtual_coils: int | None = CalibrationSettings.virtual_coils,
    mask_threshold: float = CalibrationSettings.mask_threshold,
    mask_margin: int = CalibrationSettings.mask_margin,
    correct_ghosts: bool = CalibrationSettings.correct_ghosts,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Calibration:
    """Coil maps and support of every slice and, from several echoes, its field, R2* and magnetisation.

    The estimates are constants to autograd. Maps that are given stay in the graph.

    Args:
        prior: a scan of the same slices and coils as the series, or the series itself.
        field_map: `(slices, *grid.shape)` in Hz, to correct with in place of the map of the prior's echoes.
        coil_maps: `(slices, coils, *grid.shape)`, of the scan's own coils, to use in place of an estimate.
        frame: of the prior. The command takes the last, or 0 if the series is its own prior.
        noise: `(coils, count)` to whiten by; by default the prior's. The command takes the series', if it has any.
        virtual_coils: how many to keep; all by default.
        mask_threshold: share of the typical magnitude above which a voxel is in the support; 0 keeps all.
        mask_margin: voxels added round the support.
        correct_ghosts: whether EPI has its Nyquist ghost removed, in the prior and in the series.
        device: where to work; by default where the scan is, which for a file is the CPU.
        progress: whether to show a bar.
    """
    if not -prior.frames <= frame < prior.frames:
        raise InputError(f"frame is {frame} and the prior has {prior.frames} frame(s); choose one of those.")
    if field_map is not None:
        _checked("field_map", field_map, (prior.slices, *prior.grid.shape))
    if coil_maps is not None:
        _checked("coil_maps", coil_maps, (prior.slices, prior.coils, *prior.grid.shape))
    settings = CalibrationSettings(virtual_coils, mask_threshold, mask_margin, correct_ghosts)
    source = Calibrator(
        raw_data(prior),
        frame % prior.frames,
        settings,
        device_for(prior, device),
        field_map=field_map,
        noise=noise,
        coil_maps=coil_maps,
    )
    slices = tqdm(range(prior.slices), "Calibrating", unit="slice", disable=not progress)
    pieces = []
    with sharing():
        for index in slices:
            source.prepare(range(index, prior.slices), MEMORY_GIB * 2**30, fit=True)
            pieces.append(source.calibrate(index, fit=True))
    for note in fallback_notes(pieces):
        warnings.warn(note, stacklevel=3)
    return Calibration(source, {name: torch.stack([piece[name] for piece in pieces]) for name in pieces[0]})


def calibrator_for(scan: Scan, calibration: Calibration | None, device: torch.device | str | None) -> Calibrator:
    """For a library call: the user's calibration, or else the series' first frame, as in the command."""
    if calibration is None:
        return Calibrator.of_first_frame(raw_data(scan), device_for(scan, device))
    return calibrator_of(calibration, device)


def device_for(scan: Scan, device: torch.device | str | None) -> torch.device:
    """`device`, or that of the scan's k-space."""
    if device is None and raw_data(scan).path is None:
        return scan.kspace(frames=[0]).device
    return torch.device(device or "cpu")


def _checked(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != shape:
        found = f"has shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"is a {type(values).__name__}"
        raise InputError(f"{name} {found}; give a tensor of shape {tuple(shape)}, with the slices first.")
    require_finite(name, values)
    return values
