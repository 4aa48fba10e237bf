"""Write MRD raw data."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import ismrmrd
import numpy as np
from ismrmrd import xsd
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.sampling.gradients import GYROMAGNETIC_RATIO
from mrdyn.sampling.trajectory import Trajectory, echo_time_of, of_frames
from mrdyn.storage import atomic


def write_mrd(
    path: Path,
    geometry: Geometry,
    trajectories: Sequence[Trajectory],
    frames: Iterable[tuple[int, int, Tensor]],
    *,
    shots: int,
    repetition_time: float,
    field_strength: float,
    noise: Tensor | None = None,
    bands: tuple[int, float] = (1, 0.0),
) -> None:
    """Write slices or a volume, with the trajectory in cycles/fov.

    Args:
        path: the file.
        geometry: the grid, slices and orientation of the images.
        trajectories: one for each echo, with an axis for the frames if those differ.
        frames: yields the slice, the frame and its k-space, `(echoes, coils, samples)`.
        shots: the number of readouts into which each trajectory is split.
        repetition_time: the time between frames, in s.
        field_strength: in T.
        noise: samples without signal, `(coils, count)`.
        bands: how many slices each one holds, and their distance in m. `geometry` is that of the lowest band.
    """
    grid = geometry.grid
    lps = np.diag([-1.0, -1.0, 1.0]) @ geometry.affine[:3]  # from voxel indices to MRD's LPS coordinates, in mm
    steps = np.linalg.norm(lps[:, :3], axis=0)
    depth = (*grid.shape, 1)[2]
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=grid.shape[0], y=grid.shape[1], z=depth),
        fieldOfView_mm=xsd.fieldOfViewMm(x=grid.fov[0] * 1e3, y=grid.fov[1] * 1e3, z=float(steps[2] * depth)),
    )
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(GYROMAGNETIC_RATIO * field_strength)
        ),
        encoding=[
            xsd.encodingType(
                encodedSpace=space,
                reconSpace=space,
                encodingLimits=xsd.encodingLimitsType(),
                trajectory=xsd.trajectoryType.OTHER,
                parallelImaging=_multiband(*bands) if bands[0] > 1 else None,
            )
        ],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[repetition_time * 1e3 / shots], TE=[round(echo_time_of(part) * 1e3, 6) for part in trajectories]
        ),
    )
    with atomic(path) as partial, ismrmrd.Dataset(str(partial), "dataset") as dataset:
        dataset.write_xml_header(xsd.ToXML(header))
        if noise is not None:
            acquisition = ismrmrd.Acquisition.from_array(noise.numpy())
            acquisition.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
            dataset.append_acquisition(acquisition)
        for slice_index, frame, kspace in frames:
            centre_voxel = [grid.shape[0] // 2, grid.shape[1] // 2, slice_index + depth // 2, 1]
            for echo, (trajectory, samples) in enumerate(zip(trajectories, kspace)):
                trajectory = of_frames(trajectory, frame)
                for shot, (k, data) in enumerate(zip(trajectory.k.chunk(shots), samples.chunk(shots, dim=1))):
                    acquisition = ismrmrd.Acquisition.from_array(
                        data.numpy(), (k.numpy() * grid.fov).astype(np.float32)
                    )
                    acquisition.sample_time_us = float(trajectory.times[1] - trajectory.times[0]) * 1e6
                    counters = acquisition.idx
                    counters.slice = slice_index
                    counters.repetition = frame
                    counters.contrast = echo
                    counters.kspace_encode_step_1 = shot
                    acquisition.position[:] = lps @ centre_voxel
                    acquisition.read_dir[:], acquisition.phase_dir[:], acquisition.slice_dir[:] = (lps[:, :3] / steps).T
                    dataset.append_acquisition(acquisition)


def _multiband(factor: int, gap: float) -> xsd.parallelImagingType:
    """The header's element for `factor` bands that lie `gap` m apart. The format gives `deltaKz` no unit."""
    return xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=1, kspace_encoding_step_2=1),
        multiband=xsd.multibandType(
            spacing=[xsd.multibandSpacingType(dZ=[gap * 1e3])],
            deltaKz=0.0,
            multiband_factor=factor,
            calibration=xsd.multibandCalibrationType.OTHER,
            calibration_encoding=0,
        ),
    )
