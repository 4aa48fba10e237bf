"""The peers' field-corrected operators for one frame, behind one interface.

Each is built from `(problem, terms)`. Scale factors differ between libraries and are measured, off the clock.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.workloads import Problem

Apply = Callable[[Tensor], Tensor]
_NUFFT_TOLERANCE = 2e-3


class Peer(NamedTuple):
    """Images are `grid.shape` and k-space is `(coils, samples)`."""

    forward: Apply
    adjoint: Apply
    normal: Apply


def mirtorch(problem: Problem, terms: int, *, toeplitz: bool = False, oversampling: float = 2.0) -> Peer:
    """MIRTorch 0.4.0 on finufft, where that runs."""
    from mirtorch.linear import Gmri, GmriGram

    shape = problem.grid.shape
    settings = {
        "smaps": problem.coil_maps[None],
        "zmap": problem.field_maps[:1],
        "traj": _radians(problem).T.reshape(1, len(shape), problem.shots, -1),
        "T": problem.trajectory.times.chunk(problem.shots)[0].float() * 1e3,
        "L": terms,
        "nbins": 40,
        "eps": _NUFFT_TOLERANCE,
        "grid_size": oversampling,
    }
    operator = Gmri(**settings)
    gram = GmriGram(**settings) if toeplitz else operator.H * operator
    return Peer(
        lambda x: (operator * x[None, None]).flatten(2)[0],
        lambda y: (operator.H * y.reshape(1, len(y), problem.shots, -1))[0, 0],
        lambda x: (gram * x[None, None])[0, 0],
    )


def mri_nufft(problem: Problem, terms: int) -> Peer:
    """mri-nufft's NUFFT under a least-squares time segmentation; its own, at 128 bins, erred by 17 %."""
    import mrinufft

    coils, shape, device = len(problem.coil_maps), problem.grid.shape, problem.mask.device
    samples = (_radians(problem) / (2 * math.pi)).cpu().numpy()
    nufft = mrinufft.get_operator("finufft")(samples, shape, n_coils=coils, n_trans=coils, eps=_NUFFT_TOLERANCE)
    forward, adjoint = (
        _through_numpy(nufft.op, (coils, -1), device),
        _through_numpy(nufft.adj_op, (coils, *shape), device),
    )
    return _segmented(problem, terms, forward, adjoint)


def sigpy(problem: Problem, terms: int) -> Peer:
    """sigpy's NUFFT under a least-squares time segmentation, since its own takes only one 2D shot."""
    import sigpy as library

    shape, device = (len(problem.coil_maps), *problem.grid.shape), problem.mask.device
    nufft = library.linop.NUFFT(shape, (problem.trajectory.k.cpu().numpy() * problem.grid.fov).astype(np.float32))
    return _segmented(
        problem, terms, _through_numpy(nufft, (shape[0], -1), device), _through_numpy(nufft.H, shape, device)
    )


def torchkbnufft(problem: Problem, terms: int) -> Peer:
    """torchkbnufft with precomputed sparse matrices, under a least-squares time segmentation."""
    import torchkbnufft as library

    omega, layout = _radians(problem).T.contiguous(), {"im_size": problem.grid.shape, "numpoints": 4}
    matrices = tuple(part.to(omega.device) for part in library.calc_tensor_spmatrix(omega, **layout))
    forward, adjoint = library.KbNufft(**layout).to(omega.device), library.KbNufftAdjoint(**layout).to(omega.device)
    return _segmented(
        problem, terms, lambda x: forward(x[None], omega, matrices)[0], lambda y: adjoint(y[None], omega, matrices)[0]
    )


PEERS: dict[str, Callable[[Problem, int], Peer]] = {
    "MIRTorch": mirtorch,
    "MIRTorch, small grid": lambda problem, terms: mirtorch(problem, terms, oversampling=1.25),
    "MIRTorch, Toeplitz": lambda problem, terms: mirtorch(problem, terms, toeplitz=True),
    "mri-nufft": mri_nufft,
    "sigpy": sigpy,
    "torchkbnufft": torchkbnufft,
}


def _radians(problem: Problem) -> Tensor:
    k = problem.trajectory.k
    return (2 * math.pi * k * k.new_tensor(problem.grid.voxel_size)).float()


def _through_numpy(function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], device: torch.device) -> Apply:
    return lambda values: (
        torch.from_numpy(function(values.resolve_conj().cpu().contiguous().numpy()))
        .reshape(shape)
        .to(device, torch.complex64)
    )


def _composed(forward: Apply, adjoint: Apply) -> Peer:
    return Peer(forward, adjoint, lambda x: adjoint(forward(x)))


def _segmented(problem: Problem, terms: int, nufft: Apply, nufft_adjoint: Apply) -> Peer:
    times, field, maps = problem.trajectory.times, problem.field_maps[0].double(), problem.coil_maps
    nodes = torch.linspace(0, float(times.max()), terms).to(times)
    bins = torch.linspace(float(field[problem.mask].min()), float(field[problem.mask].max()), 128).to(times)
    at_nodes, at_times = (torch.exp(-2j * math.pi * bins[:, None] * t) for t in (nodes, times))
    temporal = (torch.linalg.pinv(at_nodes) @ at_times).cfloat()
    spatial = [torch.exp(-2j * math.pi * node * field).cfloat() for node in nodes]
    return _composed(
        lambda x: sum(b * nufft(maps * (c * x)) for b, c in zip(temporal, spatial)),
        lambda y: sum(c.conj() * (maps.conj() * nufft_adjoint(b.conj() * y)).sum(0) for b, c in zip(temporal, spatial)),
    )
