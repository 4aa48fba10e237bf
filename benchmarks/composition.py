"""What a cheap operator of the user's own costs inside ours: `A @ B` beside `A` alone, in one run."""

import argparse
import math
import statistics

import torch
from torch import Tensor, nn

from benchmarks.common import hardware, print_headings, print_row
from benchmarks.racing import timed
from benchmarks.workloads import Problem, paper_slice
from mrdyn import Grid, LinearOperator, Solution
from mrdyn.solvers.least_squares import LeastSquares, data_term

_TIMED_ITERATIONS = 8


class Shift(LinearOperator):
    """A learnable shift along the last axis, by two FFTs. Its adjoint comes from autograd."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.offset = nn.Parameter(torch.tensor(0.5))

    def forward(self, image: Tensor) -> Tensor:
        frequency = torch.fft.fftfreq(image.shape[-1], device=image.device)
        return torch.fft.ifft(torch.fft.fft(image) * torch.exp(-2j * math.pi * frequency * self.offset))


class Gain(LinearOperator):
    """A smooth complex gain, likewise."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.gain = nn.Parameter(torch.exp((1 + 10j) * grid.coordinates(dtype=torch.float32)[..., 0]))

    def forward(self, image: Tensor) -> Tensor:
        return image * self.gain


@torch.no_grad()
def measure(problem: Problem, form: str, inner: LinearOperator | None) -> tuple[float, float, int]:
    """The seconds of one iteration, and the seconds and iterations of a whole solve, set-up and checks included."""
    penalty = problem.penalty()

    def whole_solve() -> tuple[LeastSquares, Solution]:
        operator = problem.operator(normal_form=form)
        solver = LeastSquares(data_term(operator if inner is None else operator @ inner, problem.kspace))
        return solver, solver.solve(penalty, 1e-4, 300)

    whole_seconds, (solver, solution) = timed(whole_solve)
    # The same solver keeps its normal form and preconditioner, so a second solve does nothing but iterate.
    seconds, again = timed(lambda: solver.solve(penalty, 0, _TIMED_ITERATIONS))
    return seconds / int(again.iterations.max()), whole_seconds, int(solution.iterations.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    print(hardware(torch.device("cpu")))
    print_headings(["Frames", "Form", "B", "Iteration (ms)", "Over A's", "Iterations", "Whole solve over A's"])
    for frames, form in ((1, "toeplitz"), (1, "forward_adjoint"), (16, "dense"), (65, "dense")):
        problem = paper_slice(frames)
        inners = {"none": None, "gain": Gain(problem.grid), "shift": Shift(problem.grid)}
        # The operators take turns, so that a drift in the machine's speed meets them all.
        rounds = [[measure(problem, form, inner) for inner in inners.values()] for _ in range(repeats)]
        medians = [[statistics.median(values) for values in zip(*own)] for own in zip(*rounds)]
        for name, (iteration, whole, count) in zip(inners, medians):
            print_row(frames, form, name, 1e3 * iteration, iteration / medians[0][0], int(count), whole / medians[0][1])


if __name__ == "__main__":
    main()
