"""How the operator's own choice of normal form compares with the best one, by whole solves."""

import torch

from benchmarks.common import hardware, print_headings, print_row
from benchmarks.racing import timed
from benchmarks.workloads import paper_slice
from mrdyn import InputError, reconstruct
from mrdyn.physics.normal import FORMS, choose_form
from mrdyn.physics.operator import model_of

# Size, coils, frames, and how far the frames' maps differ in Hz.
CASES = [
    (32, 1, 1, 5), (32, 32, 1, 5), (32, 1, 200, 5), (32, 8, 20, 50),
    (80, 1, 1, 5), (80, 8, 1, 5), (80, 32, 1, 5), (80, 1, 20, 5), (80, 1, 20, 50), (80, 8, 4, 50),
    (128, 1, 1, 5), (128, 8, 1, 5), (256, 1, 1, 5), (256, 8, 1, 5),
]  # fmt: skip


def main() -> None:
    print(hardware(torch.device("cpu")))
    print_headings(["Size", "Coils", "Frames", "Spread (Hz)", *FORMS, "Chosen", "Chosen / best"])
    for size, coils, frames, spread in CASES:
        problem, seconds = paper_slice(frames, size, coils, spread), {}
        for form in FORMS:

            def solve() -> None:
                reconstruct(
                    problem.operator(normal_form=form), problem.kspace, penalty=problem.penalty(), tolerance=3e-4
                )

            try:
                seconds[form] = timed(solve, 3 if size * frames < 100 else 1)[0]
            except InputError:
                continue  # over the memory budget
        operator = problem.operator()
        encoding = model_of(operator, problem.kspace).plan.encodings[0]
        chosen = choose_form(encoding, 1, 1, "auto", operator.memory_budget)
        times = (seconds.get(form, "too large") for form in FORMS)
        print_row(size, coils, frames, spread, *times, chosen, seconds[chosen] / min(seconds.values()))


if __name__ == "__main__":
    main()
