"""Time mrdyn and the peers to one accuracy, each at the loosest settings that reach it."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import save_file
from torch import Tensor

from benchmarks.common import error
from benchmarks.peers import Peer, build
from benchmarks.tuning import Reduction
from benchmarks.workloads import Problem
from mrdyn import reconstruct
from mrdyn.solvers.penalties import Layout
from mrdyn.solvers.terms import linearised

ACCURACY = 5e-3
_MOST_TERMS = 20
# Tolerances of the operator and the solver.
OUR_SETTINGS = (
    (1e-2, 2e-3),
    (9e-3, 1e-3),
    (7e-3, 1e-3),
    (5e-3, 1e-3),
    (1e-2, 3e-4),
    (1e-2, 1e-4),
    (1e-2, 5e-5),
    (7e-3, 5e-5),
    (5e-3, 5e-5),
    (3e-3, 5e-5),
    (3e-3, 3e-5),
    (1e-3, 3e-5),
    (1e-4, 1e-5),
)
# Time segments beyond the fewest, and the tolerance of the NUFFT.
PEER_SETTINGS = ((0, 1e-2), (1, 1e-2), (1, 2e-3), (2, 2e-3), (3, 2e-3), (3, 2e-4), (4, 2e-4), (6, 2e-5))


class PeerSettings(NamedTuple):
    """What a peer needed."""

    terms: int
    tolerance: float
    iterations: int
    coils: int | None = None


class Row(NamedTuple):
    """One line of the table; times are in s."""

    workload: str
    ours: float
    peer: str
    theirs: float
    remark: str


class Result(NamedTuple):
    """Seconds with set-up, the error against the exact minimiser, and the settings that were used."""

    seconds: float
    error: float
    settings: Any


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of `function`, and its last result."""
    durations = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        durations.append(time.perf_counter() - start)
    return statistics.median(durations), result


def solve(problem: Problem, settings: tuple[float, float]) -> Tensor:
    """mrdyn from cold, at the operator's and the solver's tolerance."""
    operator = problem.operator(tolerance=settings[0])
    return reconstruct(operator, problem.kspace, penalty=problem.penalty(), tolerance=settings[1]).value


def ours(problem: Problem, exact: Tensor, checked: list[int], repeats: int) -> Result:
    """mrdyn on all frames; `exact` holds the `checked` ones."""
    hopeless = 1.0
    for settings in OUR_SETTINGS:
        if settings[1] > hopeless:
            continue
        seconds, images = timed(lambda: solve(problem, settings))
        worst = max(map(error, images[checked], exact))
        if worst <= ACCURACY:
            others = [timed(lambda: solve(problem, settings))[0] for _ in range(repeats - 1)]
            return Result(statistics.median([seconds, *others]), worst, settings)
        # A large error is the solver's, and falls about as fast as its tolerance.
        hopeless = 1.5 * settings[1] * ACCURACY / worst if worst > 2 * ACCURACY else hopeless
    raise RuntimeError(f"mrdyn did not come within {ACCURACY} of the exact minimiser")


def screen(problem: Problem, exact: Tensor, names: list[str], coils: int | None = None) -> dict[str, tuple[int, float]]:
    """For each peer, the fewest terms that model the first frame to 1 %, and the time of one normal operator.

    With `coils`, the peers are tuned as `build` does it.
    """
    image, results = exact.cfloat(), {}
    operator = problem.frames(slice(1)).operator()
    signal, duration = operator(image)[0], float(problem.trajectory.times.max())
    if coils is not None:
        reduction = Reduction(problem, coils)
        signal = reduction.expanded(reduction.compressed(signal))
    field = problem.field_maps[0][..., problem.mask]
    fewest = 1 + int(float(field.max() - field.min()) * duration)

    def misfit(peer: Peer) -> float:
        own = peer.forward(image)
        return error(own * signal.norm() / own.norm(), signal)

    for name in names:
        # Some peers' loosest NUFFT errs by over 1 % itself.
        for tolerance, terms in itertools.product((1e-2, 2e-3), range(fewest, _MOST_TERMS + 1)):
            if misfit(peer := build(name, problem, terms, tolerance, coils)) <= 1e-2:
                break
        else:
            print(f"  {name} does not model this signal to 1 % with {_MOST_TERMS} terms, so it is left out.")
            continue
        peer.normal(image)
        results[name] = terms, timed(lambda: peer.normal(image), 3)[0]
    return results


def theirs(problem: Problem, exact: Tensor, name: str, terms: int, repeats: int, coils: int | None = None) -> Result:
    """A peer on the first frame. The clock stops at the first iteration within the accuracy."""
    for more, tolerance in PEER_SETTINGS:
        set_up = partial(build, name, problem, terms + more, tolerance, coils)
        scale, errors = scale_of(set_up(), problem, exact), []

        def race() -> None:
            errors.clear()
            for image in iterate(problem, set_up(), scale):
                errors.append(error(image, exact))
                if errors[-1] <= ACCURACY or (len(errors) > 8 and errors[-1] > 0.95 * errors[-6]):
                    break

        seconds = timed(race)[0]
        if errors[-1] <= ACCURACY:
            others = [timed(race)[0] for _ in range(repeats - 1)]
            settings = PeerSettings(terms + more, tolerance, len(errors), coils)
            return Result(statistics.median([seconds, *others]), errors[-1], settings)
    raise RuntimeError(f"{name} did not come within {ACCURACY} of the exact minimiser")


def iterate(problem: Problem, peer: Peer, scale: float) -> Iterator[Tensor]:
    """The iterates of (nonlinear) conjugate gradients on a peer's operator, times `scale`, for the same cost."""
    mask = problem.mask
    data_residual = scale * peer.adjoint(problem.kspace[0]) * mask
    bands = data_residual.shape[: -mask.ndim]
    (term,) = problem.penalty()._terms(Layout(mask.ndim, mask, torch.complex64, bands))
    image, residual, direction = torch.zeros_like(data_residual), data_residual, data_residual
    while True:
        response = scale**2 * peer.normal(direction) * mask
        slope, curvature = (torch.vdot(direction.flatten(), v.flatten()).real for v in (-residual, response))
        step = torch.div(*linearised([term], image, image.ndim)[1](direction, -slope, curvature))
        image, data_residual = image + step * direction, data_residual - step * response
        yield image
        previous, residual = residual, data_residual - term.gradient(image)
        direction = residual + (residual.conj() * (residual - previous)).real.sum() / previous.norm() ** 2 * direction


def scale_of(peer: Peer, problem: Problem, image: Tensor) -> float:
    """The factor that takes a peer's normalisation to ours."""
    own, signal = peer.forward(image.cfloat()), problem.frames([0]).operator()(image.cfloat())[0]
    return float((own.conj() * signal).real.sum() / own.norm() ** 2)


def in_release(checkout: Path, problem: Problem, exact: Tensor, repeats: int) -> Result:
    """The mrdyn of another checkout on the first frame, in a process of its own, and by the rules of `ours`."""
    tensors = {"k": problem.trajectory.k, "times": problem.trajectory.times, "mask": problem.mask, "exact": exact}
    tensors |= {"field_map": problem.field_maps[:1], "coil_maps": problem.coil_maps, "kspace": problem.kspace[:1]}
    tensors = {
        name: (torch.view_as_real(own) if own.is_complex() else own).contiguous() for name, own in tensors.items()
    }
    facts = {"fov": problem.grid.fov, "weight": float(problem.penalty().weight), "order": problem.order}
    facts |= {"settings": OUR_SETTINGS, "accuracy": ACCURACY, "repeats": repeats}
    paths = os.pathsep.join([str(checkout.resolve()), *sys.path])
    with tempfile.NamedTemporaryFile() as file:
        save_file(tensors, file.name, {"facts": json.dumps(facts)})
        command = [sys.executable, "-P", Path(__file__).with_name("in_release.py"), file.name]
        return Result(*json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths})))
