"""How the operator's own choice of normal form compares with the best one, by whole solves from cold."""

import argparse
import statistics

import torch

from benchmarks.common import hardware, print_headings, print_row
from benchmarks.racing import timed
from benchmarks.workloads import Problem, paper_slice
from mrdyn import InputError, reconstruct
from mrdyn.physics.normal.forms import FORMS

# Size, coils, frames, and how far the frames' maps differ in Hz.
CASES = [
    (32, 1, 1, 5), (32, 32, 1, 5), (32, 1, 200, 5), (32, 8, 20, 50), (32, 32, 200, 50),
    (48, 4, 2, 5), (64, 2, 200, 50), (64, 16, 1, 5), (64, 8, 10, 5),
    (80, 1, 1, 5), (80, 8, 1, 5), (80, 32, 1, 5), (80, 1, 20, 5), (80, 1, 20, 50), (80, 8, 4, 50), (80, 1, 200, 5),
    (96, 32, 4, 5), (128, 1, 1, 5), (128, 8, 1, 5), (128, 32, 4, 50), (128, 1, 200, 5),
    (192, 4, 2, 5), (256, 1, 1, 5), (256, 32, 1, 5), (256, 1, 20, 50),
]  # fmt: skip
_CLEAR_LOSS = 2  # a form this many times slower than another is timed only once


def solve(problem: Problem, form: str) -> str:
    """Solve with `form`, and name the form that was used."""
    operator = problem.operator(normal_form=form)
    return reconstruct(operator, problem.kspace, penalty=problem.penalty(), tolerance=3e-4).normal_form


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware(torch.device("cpu")))
    print_headings(["Size", "Coils", "Frames", "Spread (Hz)", *(f"{form} (s)" for form in FORMS), "Chosen", "/ best"])
    for size, coils, frames, spread in CASES:
        problem, durations = paper_slice(frames, size, coils, spread), {}
        first, chosen = timed(lambda: solve(problem, "auto"))
        durations[chosen] = [first]
        for form in FORMS.keys() - {chosen}:
            try:
                durations[form] = [timed(lambda: solve(problem, form))[0]]
            except InputError:
                continue  # over the memory budget
        fastest = min(first for (first,) in durations.values())
        close = [form for form, (first,) in durations.items() if first < max(_CLEAR_LOSS * fastest, 0.3)]
        # Forms take turns, so that a drift in the machine's speed meets them all.
        for form in close * (0 if len(close) == 1 else 8 if fastest < 0.5 else 2):
            durations[form].append(timed(lambda: solve(problem, form))[0])
        seconds = {form: statistics.median(values) for form, values in durations.items()}
        times = (seconds.get(form, "too large") for form in FORMS)
        print_row(size, coils, frames, spread, *times, chosen, seconds[chosen] / min(seconds.values()))


if __name__ == "__main__":
    main()
