"""The peers' field-corrected operators for one frame, behind one interface.

Each is built from a problem, its number of time segments and its NUFFT's tolerance.
Scale factors differ between libraries and are measured, off the clock.
"""

import importlib
import math
import sys
from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.tuning import Reduction
from benchmarks.workloads import Problem

Apply = Callable[[Tensor], Tensor]


class Peer(NamedTuple):
    """Images are `grid.shape` and k-space is `(coils, samples)`."""

    forward: Apply
    adjoint: Apply
    normal: Apply


def mirtorch(problem: Problem, terms: int, tolerance: float, *, toeplitz: bool = False) -> Peer:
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
        "eps": tolerance,
    }
    operator = Gmri(**settings)
    gram = GmriGram(**settings) if toeplitz else operator.H * operator
    return Peer(
        lambda x: (operator * x[None, None]).flatten(2)[0],
        lambda y: (operator.H * y.reshape(1, len(y), problem.shots, -1))[0, 0],
        lambda x: (gram * x[None, None])[0, 0],
    )


def mri_nufft(problem: Problem, terms: int, tolerance: float) -> Peer:
    """mri-nufft's NUFFT under a least-squares time segmentation; its own, at 128 bins, erred by 17 %."""
    import mrinufft

    coils, shape, device = len(problem.coil_maps), problem.grid.shape, problem.mask.device
    samples = (_radians(problem) / (2 * math.pi)).cpu().numpy()
    nufft = mrinufft.get_operator("finufft")(samples, shape, n_coils=coils, n_trans=coils, eps=tolerance)
    forward, adjoint = (
        _through_numpy(nufft.op, (coils, -1), device),
        _through_numpy(nufft.adj_op, (coils, *shape), device),
    )
    return _segmented(problem, terms, forward, adjoint)


def mrpro(problem: Problem, terms: int, tolerance: float, *, toeplitz: bool = False) -> Peer:
    """MRpro's time-segmented operator; without a field, its plain one, or the Gram form of that."""
    from mrpro.data import KTrajectory, SpatialDimension
    from mrpro.operators import FourierOp, NonUniformFastFourierOp, TimeSegmentedFourierOp
    from pytorch_finufft import functional

    # It has no setting for the tolerance, and finufft 2.6 refuses its 1e-6 in single precision.
    module = sys.modules[NonUniformFastFourierOp.__module__]
    for name in ("finufft_type1", "finufft_type2"):
        setattr(module, name, partial(getattr(functional, name), eps=tolerance))
    shape, times = problem.grid.shape, problem.trajectory.times.float()
    volume = (1, *shape)[-3:]
    k = (problem.trajectory.k * problem.trajectory.k.new_tensor(problem.grid.fov)).float()
    k = (k.round() if problem.is_cartesian else k).T.reshape(-1, 1, 1, 1, 1, len(times))
    trajectory = KTrajectory(*[k.new_zeros(1, 1, 1, 1, 1), *k][-3:])
    if problem.is_cartesian:
        operator = FourierOp(SpatialDimension(*volume), SpatialDimension(*volume), trajectory)
    else:
        operator = NonUniformFastFourierOp((-3, -2, -1)[-len(shape) :], shape, shape, trajectory, oversampling=0.0)
    if problem.has_field:
        operator = TimeSegmentedFourierOp(operator, problem.field_maps[0].reshape(volume), times, n_segments=terms)
    maps = problem.coil_maps.reshape(1, -1, *volume)
    gram = operator.gram if toeplitz else operator.H @ operator
    return Peer(
        lambda x: operator(maps * x)[0].reshape(-1, len(times)),
        lambda y: (maps.conj() * operator.H(y[None, :, None, None])[0]).sum(1).reshape(shape),
        lambda x: (maps.conj() * gram(maps * x)[0]).sum(1).reshape(shape),
    )


def sigpy(problem: Problem, terms: int, tolerance: float) -> Peer:
    """sigpy's NUFFT under a least-squares time segmentation, since its own takes only one 2D shot."""
    import sigpy as library

    shape, device = (len(problem.coil_maps), *problem.grid.shape), problem.mask.device
    coordinates = (problem.trajectory.k.cpu().numpy() * problem.grid.fov).astype(np.float32)
    nufft = library.linop.NUFFT(shape, coordinates, width=_width(tolerance) + 1)
    return _segmented(
        problem, terms, _through_numpy(nufft, (shape[0], -1), device), _through_numpy(nufft.H, shape, device)
    )


def torchkbnufft(problem: Problem, terms: int, tolerance: float) -> Peer:
    """torchkbnufft with precomputed sparse matrices, under a least-squares time segmentation."""
    import torchkbnufft as library

    omega, layout = _radians(problem).T.contiguous(), {"im_size": problem.grid.shape, "numpoints": _width(tolerance)}
    matrices = tuple(part.to(omega.device) for part in library.calc_tensor_spmatrix(omega, **layout))
    forward, adjoint = library.KbNufft(**layout).to(omega.device), library.KbNufftAdjoint(**layout).to(omega.device)
    return _segmented(
        problem, terms, lambda x: forward(x[None], omega, matrices)[0], lambda y: adjoint(y[None], omega, matrices)[0]
    )


PEERS: dict[str, Callable[[Problem, int, float], Peer]] = {
    "MIRTorch": mirtorch,
    "MIRTorch, Toeplitz": partial(mirtorch, toeplitz=True),
    "mri-nufft": mri_nufft,
    "MRpro": mrpro,
    "MRpro, Gram": partial(mrpro, toeplitz=True),
    "sigpy": sigpy,
    "torchkbnufft": torchkbnufft,
}


def build(name: str, problem: Problem, terms: int, tolerance: float, coils: int | None = None) -> Peer:
    """A peer's operator for `problem`: as it comes, or tuned, in so many virtual `coils` and on a cropped grid."""
    if coils is not None:
        reduction = Reduction(problem, coils, crop=not problem.is_cartesian)
        small = build(name, reduction.problem, terms, tolerance)
        return Peer(
            lambda x: reduction.expanded(small.forward(reduction.cropped(x))),
            lambda y: reduction.padded(small.adjoint(reduction.compressed(y))),
            lambda x: reduction.padded(small.normal(reduction.cropped(x))),
        )
    if problem.band_phases is None:
        return PEERS[name](problem, terms, tolerance)
    factors = torch.exp(1j * problem.band_phases)
    bands = [PEERS[name](problem.band(index), terms, tolerance) for index in range(len(factors))]
    return _composed(
        lambda x: sum(factor * band.forward(own) for factor, band, own in zip(factors, bands, x)),
        lambda y: torch.stack([band.adjoint(factor.conj() * y) for factor, band in zip(factors, bands)]),
    )


def installed(names: Iterable[str]) -> list[str]:
    """`names`, without MRpro if that is not installed."""
    # MRpro imports torchvision for a phantom alone, and not every build of torch has one that suits it.
    for part in ("", ".transforms", ".transforms.functional"):
        sys.modules.setdefault(f"torchvision{part}", ModuleType(f"torchvision{part}"))
    try:
        importlib.import_module("mrpro")
    except ImportError:
        print("  MRpro does not import here, so it is left out.")
        return [name for name in names if not name.startswith("MRpro")]
    finally:
        for name in [
            name for name, module in sys.modules.items() if name.startswith("torchvision") and not module.__spec__
        ]:
            del sys.modules[name]
    return list(names)


def _width(tolerance: float) -> int:
    """Of a kernel on a grid oversampled twofold, by finufft's rule."""
    return math.ceil(1 - math.log10(tolerance))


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
    if not problem.has_field:
        return _composed(lambda x: nufft(maps * x), lambda y: (maps.conj() * nufft_adjoint(y)).sum(0))
    nodes = torch.linspace(0, float(times.max()), terms).to(times)
    bins = torch.linspace(float(field[problem.mask].min()), float(field[problem.mask].max()), 128).to(times)
    at_nodes, at_times = (torch.exp(-2j * math.pi * bins[:, None] * t) for t in (nodes, times))
    temporal = (torch.linalg.pinv(at_nodes) @ at_times).cfloat()
    spatial = [torch.exp(-2j * math.pi * node * field).cfloat() for node in nodes]
    return _composed(
        lambda x: sum(b * nufft(maps * (c * x)) for b, c in zip(temporal, spatial)),
        lambda y: sum(c.conj() * (maps.conj() * nufft_adjoint(b.conj() * y)).sum(0) for b, c in zip(temporal, spatial)),
    )
