"""The figures of merit, each over the brain in all slices and frames."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torchmetrics.functional.image import structural_similarity_index_measure

from mrdyn.evaluation.cases import Case
from mrdyn.evaluation.outcomes import TRUTH, Outcome
from mrdyn.motion.rigid import Stack

METRICS = ("field_rmse_hz", "nrmse", "ssim", "psnr", "tsnr")
_FEWEST_FRAMES = 3  # for a temporal SNR
_SSIM_WINDOW = 7  # voxels, with equal weights, as in fastMRI


def scores(case: Case, outcomes: Mapping[str, Outcome], poses: Tensor | None) -> dict[str, dict[str, float]]:
    """The `METRICS` of each method; NaN where one does not apply. The tSNR is taken after undoing the `poses`."""
    truth, brain = outcomes[TRUTH], case.brain
    peak = truth.magnitudes[brain].max()
    found = {}
    for name, (magnitudes, field_maps) in outcomes.items():
        error = root_mean_square((magnitudes - truth.magnitudes)[brain])
        has_maps = field_maps is not None and truth.field_maps is not None
        found[name] = {
            "field_rmse_hz": float(root_mean_square((field_maps - truth.field_maps)[brain])) if has_maps else math.nan,  # type: ignore[operator]
            "nrmse": float(error / root_mean_square(truth.magnitudes[brain])),
            "ssim": _similarity(magnitudes / peak, truth.magnitudes / peak, brain),
            "psnr": float(20 * torch.log10(peak / error)),
            "tsnr": _temporal_snr(case, magnitudes, poses),
        }
    return found


def root_mean_square(values: Tensor) -> Tensor:
    """Of all entries, in double precision, so that the data's scale does not matter."""
    return values.double().square().mean().sqrt()


def _similarity(images: Tensor, truth: Tensor, brain: Tensor) -> float:
    """The mean of the SSIM map over the brain, for images whose range is 1."""
    total = 0.0
    for own, wanted, inside in zip(images, truth, brain):
        _, local = structural_similarity_index_measure(
            own[:, None],
            wanted[:, None],
            gaussian_kernel=False,
            kernel_size=_SSIM_WINDOW,
            data_range=1.0,
            return_full_image=True,
        )
        total += float(local[:, 0][inside].sum())
    return total / int(brain.sum())


def _temporal_snr(case: Case, magnitudes: Tensor, poses: Tensor | None) -> float:
    """The median over the brain of each voxel's mean over its standard deviation, in the good frames."""
    is_good = case.brain.flatten(2).any(2).any(0)
    if is_good.sum() < _FEWEST_FRAMES:
        return math.nan
    volumes, brain = (part[:, is_good].permute(1, 2, 3, 0) for part in (magnitudes, case.brain.to(magnitudes)))
    if poses is not None:
        geometry = case.series.scan.geometry
        stack = Stack(geometry.shape, geometry.affine, magnitudes)
        volumes, brain = (stack.realigned(part, poses[is_good]) for part in (volumes, brain))
    courses = volumes[:, brain.mean(0) > 0.5].double()
    return float((courses.mean(0) / courses.std(0)).nanmedian())
