"""Acquire k-space from a simulated head."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.density import density_compensation
from mrdyn.checks import InputError, require_positive
from mrdyn.io.geometry import Geometry
from mrdyn.physics.operator import FieldCorrectedNufft
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import echo_planar
from mrdyn.sampling.spirals import spiral
from mrdyn.sampling.trajectory import Trajectory, of_frames
from mrdyn.simulation import fields
from mrdyn.simulation.coils import CoilArray
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.measured import MeasuredBreathing, MeasuredCoils, MeasuredHead
from mrdyn.simulation.physiology import Course, at_rest
from mrdyn.simulation.settings import Protocol
from mrdyn.simulation.slice_encoding import require_encodable

# The signal is summed on a finer grid and at a tighter tolerance than any reconstruction uses.
_REFINEMENT = 2  # simulated voxels per reconstructed voxel, along each in-plane axis
_TOLERANCE = 5e-5  # relative error of the simulated signal
_GRE_ECHO_TIMES = (0.00492, 0.00738)  # s
_GRE_DWELL_TIME = 1e-5  # s


class Scanner:
    """Acquires the series and the reference scan (`prior`) of one head under one protocol.

    The noise of each scan depends only on the seed, the slice and the frame.
    """

    def __init__(
        self,
        head: Head | MeasuredHead,
        protocol: Protocol,
        seed: int,
        coils: MeasuredCoils | None = None,
        breathing: MeasuredBreathing | None = None,
    ) -> None:
        require_positive(slices=protocol.slices, frames=protocol.frames, coils=protocol.coils)
        if not protocol.echo_times or not protocol.prior_echo_times or protocol.snr < 0:
            raise InputError("The protocol needs echo_times, prior_echo_times and an snr from 0 up; set them.")
        require_encodable(protocol)
        self.head = head
        self.protocol = protocol
        self.seed = seed
        self.coils = coils or CoilArray(protocol.coils)
        self._breathing = breathing or fields.breathing_pattern
        self.grid = Grid((protocol.matrix,) * 2, (protocol.fov,) * 2)
        readouts = self._readouts(protocol.echo_times, protocol.undersampling)
        self.trajectories = [self._as_stored(self._turned(part)) for part in readouts]
        self.prior_grid = Grid((protocol.gre_matrix or protocol.matrix,) * 2, self.grid.fov)
        full = [self._as_stored(part) for part in self._readouts(protocol.prior_echo_times, 1.0)]
        self.prior_trajectories = list(map(self._gre_lines, _GRE_ECHO_TIMES)) if protocol.gre_matrix else full
        self._fine = Grid((_REFINEMENT * protocol.matrix,) * 2, self.grid.fov)
        self._operators = {
            is_prior: FieldCorrectedNufft(self._fine, Trajectory.concatenate(parts), tolerance=_TOLERANCE)
            for is_prior, parts in ((False, self.trajectories), (True, self.prior_trajectories))
        }
        self._noise_mixing = self.coils.noise_mixing() * self._noise_deviation(full[0])

    @property
    def affine(self) -> np.ndarray:
        """The matrix from voxel indices to RAS coordinates in mm."""
        protocol = self.protocol
        angle = math.radians(protocol.in_plane_rotation)
        affine = np.diag([0, 0, protocol.slice_spacing * 1e3, 1])
        rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        affine[:2, :2] = rotation * self.grid.voxel_size[0] * 1e3
        middle = [protocol.matrix // 2, protocol.matrix // 2, (protocol.slices - 1) / 2]
        affine[:3, 3] = [0, 0, protocol.slice_offset * 1e3] - affine[:3, :3] @ middle
        return affine

    @property
    def prior_geometry(self) -> Geometry:
        """Of the reference scan, whose slices and field of view are the series'."""
        affine, own, size = self.affine, self.prior_grid.shape[0], self.protocol.matrix
        centre = affine[:3, :2].sum(1) * (size // 2) + affine[:3, 3]
        affine[:3, :2] *= size / own
        affine[:3, 3] = centre - affine[:3, :2].sum(1) * (own // 2)
        return Geometry(self.prior_grid, self.protocol.slices, affine if self.protocol.gre_matrix else self.affine)

    def noise(self, samples: int, *key: int) -> Tensor:
        """Return noise that is correlated between coils, `(coils, samples)`. The same `key` gives the same noise."""
        generator = np.random.default_rng([self.seed, *key])
        white = generator.standard_normal((len(self._noise_mixing), samples, 2), dtype=np.float32) / math.sqrt(2)
        return self._noise_mixing @ torch.view_as_complex(torch.from_numpy(white))

    def prior(self, slice_index: int) -> tuple[Tensor, Tissue]:
        """Return a slice's multi-echo reference scan, `(echoes, coils, samples)`, and its true maps."""
        kspace, truth = self._acquire(slice_index, at_rest(), [0], is_prior=True)
        return kspace[0], Tissue(*(part[0] for part in truth))

    def series(self, slice_index: int, course: Course, frames: Sequence[int] | None = None) -> tuple[Tensor, Tissue]:
        """Return a slice's k-space, `(frames, echoes, coils, samples)`, and its true maps at the voxel centres."""
        return self._acquire(slice_index, course, range(len(course.drift)) if frames is None else frames, False)

    def _acquire(
        self, slice_index: int, course: Course, frames: Sequence[int], is_prior: bool
    ) -> tuple[Tensor, Tissue]:
        points = self._points(slice_index)
        coil_maps = self.coils.maps(points)
        pattern = self._breathing(points)
        echoes = len(self.prior_trajectories if is_prior else self.trajectories)
        kspaces = []
        truths = []
        pose = None
        for frame in frames:
            if pose is None or not torch.equal(pose, course.poses[frame]):
                pose = course.poses[frame]
                still = self.head.slice_at(points, self.protocol.slice_thickness * 1e3, pose)
            tissue = still._replace(
                field_map=still.field_map + course.breathing[frame] * pattern + course.drift[frame],
                r2star=still.r2star + course.r2star_change[frame] * still.active,
            )
            operator, phases = self._played(is_prior, frame)
            operator = self._operators[is_prior] = operator.with_maps(
                field_map=tissue.field_map,
                r2star=tissue.r2star,
                coil_maps=coil_maps,
                mask=tissue.magnetization != 0,
            )
            # The operator scales by N^(-1/2), so the finer grid's signal is `_REFINEMENT` times too large.
            signal = operator(tissue.magnetization) * (phases / _REFINEMENT)
            # Slices that are excited together share one readout, and so one noise.
            if is_prior or slice_index < self.protocol.slices // self.protocol.bands:
                signal = signal + self.noise(signal.shape[-1], int(is_prior), slice_index, frame)
            kspaces.append(signal.unflatten(-1, (echoes, -1)).transpose(0, 1))
            truths.append([part[::_REFINEMENT, ::_REFINEMENT] for part in tissue])
        return torch.stack(kspaces), Tissue(*map(torch.stack, zip(*truths)))

    def _played(self, is_prior: bool, frame: int) -> tuple[FieldCorrectedNufft, Tensor | float]:
        """Return the operator on the trajectory that the gradients really follow, and each sample's phase factor."""
        if self.protocol.frame_rotation and not is_prior:
            turned = of_frames(Trajectory.concatenate(self.trajectories), frame)
            return FieldCorrectedNufft(self._fine, turned, tolerance=_TOLERANCE), 1.0
        if self.protocol.direction != "epi" or (is_prior and self.protocol.gre_matrix):
            return self._operators[is_prior], 1.0
        first, last = torch.tensor(self.protocol.ghost, dtype=torch.float32).reshape(2, 2)
        delay, phase = first.lerp(last, frame / max(1, self.protocol.frames - 1))
        nominal = Trajectory.concatenate(self.prior_trajectories if is_prior else self.trajectories)
        # A gradient delay and a phase that both follow each line's direction make EPI's Nyquist ghost.
        lines = nominal.k[:, 0].reshape(-1, self.protocol.matrix)
        polarity = lines.diff()[:, 0].sign().repeat_interleave(self.protocol.matrix)
        k = nominal.k + delay * polarity[:, None] * torch.tensor([1 / self.protocol.fov, 0])
        operator = FieldCorrectedNufft(self._fine, Trajectory(k, nominal.times), tolerance=_TOLERANCE)
        return operator, torch.exp(0.5j * phase * polarity.float())

    def _readouts(self, echo_times: Sequence[float], undersampling: float) -> list[Trajectory]:
        """Return the nominal trajectory of each echo."""
        if self.protocol.direction == "epi":
            if self.protocol.shots != 1 or undersampling != int(undersampling) or len(self.protocol.ghost) != 4:
                raise InputError(
                    "Simulated EPI has one shot, a whole undersampling and four numbers in ghost; set them so."
                )
            return [echo_planar(self.grid, time, self.protocol.echo_spacing, int(undersampling)) for time in echo_times]
        first = spiral(
            self.grid,
            direction=self.protocol.direction,
            echo_time=min(echo_times),
            shots=self.protocol.shots,
            undersampling=undersampling,
        )
        return [first.shifted(min(echo_times) - time) for time in echo_times]

    def _gre_lines(self, echo_time: float) -> Trajectory:
        """Return Cartesian lines on the reference scan's grid, each of its own excitation."""
        size = self.protocol.gre_matrix
        steps = torch.arange(size, dtype=torch.float64) - size // 2
        k = torch.cartesian_prod(steps, steps).flip(1) / self.protocol.fov
        return Trajectory(k, echo_time + _GRE_DWELL_TIME * steps.repeat(size))

    def _as_stored(self, trajectory: Trajectory) -> Trajectory:
        """Round a trajectory as an MRD file does, so that a scan in memory and its files give the same results."""
        fov = self.protocol.fov
        return Trajectory((trajectory.k * fov).float().double() / fov, trajectory.times)

    def _turned(self, trajectory: Trajectory) -> Trajectory:
        """Add a leading axis of frames to the trajectory if the spiral turns from one frame to the next."""
        if not self.protocol.frame_rotation:
            return trajectory
        if self.protocol.direction == "epi":
            raise InputError("frame_rotation turns a spiral; leave it at 0 for EPI.")
        angles = math.radians(self.protocol.frame_rotation) * torch.arange(self.protocol.frames, dtype=torch.float64)
        k = torch.view_as_complex(trajectory.k.contiguous()) * torch.exp(1j * angles)[:, None]
        return Trajectory(torch.view_as_real(k), trajectory.times)

    def _points(self, slice_index: float) -> Tensor:
        """Return the centres of the fine grid's voxels in one slice, `(nx, ny, 3)` in mm."""
        index = torch.arange(self._fine.shape[0]) / _REFINEMENT
        voxels = torch.stack(torch.meshgrid(index, index, torch.tensor([float(slice_index)]), indexing="ij"), -1)
        affine = torch.from_numpy(self.affine).float()
        return voxels[:, :, 0] @ affine[:3, :3].T + affine[:3, 3]

    def _noise_deviation(self, fully_sampled: Trajectory) -> float:
        """Return the standard deviation of a sample that gives the protocol's SNR in the brain's central slice."""
        if self.protocol.snr == 0:
            return 0.0
        points = self._points(0) * torch.tensor([1.0, 1.0, 0.0])
        tissue = self.head.slice_at(points, self.protocol.slice_thickness * 1e3, torch.zeros(6))
        echo = tissue.magnetization.abs() * torch.exp(-self.protocol.echo_times[0] * tissue.r2star)
        signal = (echo * self.coils.maps(points).norm(dim=0))[tissue.brain > 0.5].mean()
        weights = density_compensation(self.grid, fully_sampled)
        return float(signal / self.protocol.snr / (weights.square().sum() / (2 * self.grid.size)).sqrt())
