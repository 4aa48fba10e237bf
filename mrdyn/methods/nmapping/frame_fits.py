"""What nMapping's fit of each frame's field and pose tells the user: the confounds, and the frames to distrust."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.io.derivatives import Column, outlier_columns
from mrdyn.io.geometry import Geometry
from mrdyn.methods.nmapping.decoder import static_misfit
from mrdyn.methods.nmapping.nuisance import RADIUS, FrameFit, harmonic_names
from mrdyn.methods.nmapping.parcels import Decoder, TimeCourses
from mrdyn.motion.confounds import motion_columns
from mrdyn.workflow.raw_series import RawSeries
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results

_OUTLIER = 2.5  # times the misfit of a frame that fits well
_LEAST_MISFIT = 1e-3  # below it, a frame is explained whatever the others are
_POOR_MODEL = 0.5  # the share of the static signal that the mean image and the maps may miss


class FieldFit(NamedTuple):
    """What is fitted to each frame: solid harmonics up to `order`, and with `motion` a small rigid movement."""

    order: int
    motion: bool


def flagged_frames(results: Results) -> list[int]:
    """The good frames that the fit leaves much more of than the others."""
    good = results.load(FrameQuality).good_frames
    left = _fits(results).misfit[good]
    limit = _OUTLIER * left.quantile(0.1).clamp_min(_LEAST_MISFIT)
    return [frame for frame, value in zip(good, left) if value > limit]


def confounds(series: RawSeries, fit: FieldFit, results: Results) -> dict[str, Column]:
    """The pose, the field and the misfit of each frame, and a column for each flagged frame."""
    found, columns = _fits(results), {}
    if fit.motion:
        geometry, stand_ins = series.scan.geometry, results.load(FrameQuality).stand_ins(range(results.frames))
        since = "data.bold" if series.is_own_reference else "the prior"
        columns = motion_columns(_in_ras(geometry, found.pose[stand_ins]), _centre(geometry), since)
    where = f"x, y and z run along the image's axes from its centre, in units of {RADIUS} m"
    for name, values in zip(harmonic_names(fit.order), found.field.T):
        columns[f"field_{name}"] = Column(values, "Hz", f"Coefficient of the solid harmonic {name}; {where}")
    columns["misfit"] = Column(
        found.misfit, "arbitrary", "Signal that the model leaves, as a share of the static signal"
    )
    is_flagged = torch.isin(torch.arange(results.frames), torch.tensor(flagged_frames(results), dtype=torch.long))
    return columns | outlier_columns("misfit", is_flagged, "A frame that the model does not explain")


def review_fit(fit: FieldFit, results: Results) -> Remarks:
    """Warn of flagged frames, and of a static model too poor for the fit."""
    flagged = flagged_frames(results)
    remarks = Remarks(
        facts={"Fitted to each frame": f"a field of order {fit.order}{' and a pose' if fit.motion else ''}"},
        sidecar={"FieldOrder": fit.order, "FlaggedFrames": flagged},
    )
    if flagged:
        remarks.warnings.append(
            f"{len(flagged)} of {results.frames} frames are not explained by the fit, and are left out of the "
            "connectivity. Likely causes: motion beyond about 1 mm, a spike, or a field above method.field_order."
        )
    missed = static_misfit(results.load(Decoder, 0).main)
    if missed > _POOR_MODEL and fit.order:
        remarks.warnings.append(
            f"The mean image and the maps miss {missed:.0%} of the static signal, so the fit of the field is poor; "
            "check the trajectory and its timing, and give a multi-echo data.prior of the same position."
        )
    return remarks


def _fits(results: Results) -> FrameFit:
    """The fits of all frames, on the CPU."""
    blocks = [block.fit for _, block in results.stream(TimeCourses, 0) if block.fit is not None]
    parts = zip(*((fit.field, fit.pose, fit.misfit) for fit in blocks))
    return FrameFit(*(torch.cat(part).detach().cpu() for part in parts))


def _centre(geometry: Geometry) -> Tensor:
    """The centre of the grid in RAS, in m. A 3D readout covers the whole head, so that is near the head's."""
    return torch.from_numpy((geometry.affine @ [*(size // 2 for size in geometry.grid.shape), 1])[:3] / 1e3)


def _in_ras(geometry: Geometry, poses: Tensor) -> Tensor:
    """Convert `poses`, `(frames, 6)`, from the grid's axes and centre to the axes and origin of RAS."""
    affine = geometry.affine
    shift, turn = np.split(poses.double().numpy(), 2, 1)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    centre = _centre(geometry).numpy()
    turn = np.sign(np.linalg.det(axes)) * turn @ axes.T
    return torch.from_numpy(np.hstack([shift @ axes.T + centre - Rotation.from_rotvec(turn).apply(centre), turn]))
