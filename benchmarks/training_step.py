"""The gradient of an image loss by the field maps, through the solve, at equal accuracy of that gradient."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from benchmarks import racing
from benchmarks.common import error
from benchmarks.peers import mirtorch
from benchmarks.racing import ACCURACY, PeerSettings, Row, timed
from benchmarks.workloads import Problem
from mrdyn import reconstruct

_FRAMES = 8
_MAP_ERROR = 2.0  # Hz, as a network in training leaves it

Solve = Callable[[Problem], tuple[Tensor, int]]


def step(problem: Problem, targets: Tensor, solve: Solve) -> tuple[Tensor, int]:
    """The first frame's gradient, and the bytes that are held between the forward and the backward pass."""
    kept: dict[int, int] = {}

    def keep(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    problem = dataclasses.replace(problem, field_maps=problem.field_maps.clone().requires_grad_())
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        images, outside_autograd = solve(problem)
        loss = (images - targets.to(images)).abs().square().sum()
    return torch.autograd.grad(loss, problem.field_maps)[0][0] * problem.mask, outside_autograd + sum(kept.values())


def implicit(tolerances: tuple[float, float], problem: Problem) -> tuple[Tensor, int]:
    """mrdyn's images, and the bytes of any dense matrices with room for their Cholesky factor."""
    operator = problem.operator(tolerance=tolerances[0])
    images = reconstruct(operator, problem.kspace, penalty=problem.penalty(), tolerance=tolerances[1]).value
    plan = (operator._planner.virtual or operator._planner).latest
    matrices = getattr(plan.normals(images.shape[:1])[0], "matrices", None)
    return images, 0 if matrices is None else matrices.entries.nbytes + matrices.entries[0].nbytes


def unrolled(settings: PeerSettings, scale: float, problem: Problem) -> tuple[Tensor, int]:
    """MIRTorch's image of one frame, with every iteration recorded."""
    iterates = racing.iterate(problem, mirtorch(problem, settings.terms, settings.tolerance), scale)
    return next(islice(iterates, settings.iterations - 1, None)), 0


def training_step(problem: Problem, repeats: int) -> Iterator[Row]:
    """Eight frames; MIRTorch is timed on one, which counts eight times."""
    problem = problem.frames(slice(_FRAMES))
    targets = problem.exact()
    problem = dataclasses.replace(problem, field_maps=problem.field_maps + _MAP_ERROR)
    first = problem.frames([0])
    exact = step(
        dataclasses.replace(first, kspace=first.kspace.cdouble()), targets[0], partial(implicit, (1e-6, 1e-7))
    )[0]

    def reaches(part: Problem, solve: Solve) -> bool:
        return error(step(part, targets[: len(part.kspace)], solve)[0], exact) <= ACCURACY

    tolerances = next(each for each in racing.OUR_SETTINGS if reaches(problem, partial(implicit, each)))
    ours, (gradient, memory) = timed(lambda: step(problem, targets, partial(implicit, tolerances)), repeats)

    # From what its image needs, MIRTorch gets more of everything, and then gives back the iterations it can spare.
    terms = racing.screen(first, targets[0], ["MIRTorch"])["MIRTorch"][0]
    start = racing.theirs(first, first.exact()[0], "MIRTorch", terms, 1).settings
    scale = racing.scale_of(mirtorch(first, start.terms, start.tolerance), first, targets[0])
    ladder = (
        PeerSettings(start.terms + more, tolerance, start.iterations + 3 * more)
        for more, tolerance in racing.PEER_SETTINGS
    )
    settings = next(each for each in ladder if reaches(first, partial(unrolled, each, scale)))
    while reaches(first, partial(unrolled, fewer := settings._replace(iterations=settings.iterations - 2), scale)):
        settings = fewer
    theirs, (their_gradient, their_memory) = timed(
        lambda: step(first, targets[0], partial(unrolled, settings, scale)), repeats
    )
    print(f"  training step: mrdyn used {tolerances}, and MIRTorch {settings}")
    remark = (
        f"gradient errors {error(gradient, exact):.2%} and {error(their_gradient, exact):.2%}; "
        f"memory {memory / 1e6:.0f} and {_FRAMES * their_memory / 1e6:.0f} MB"
    )
    yield Row(f"training step, {_FRAMES} frames", ours, "MIRTorch, unrolled CG", _FRAMES * theirs, remark)
