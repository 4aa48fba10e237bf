"""Time mrdyn beside its peers, in one run, set-up included, at equal accuracy."""

import argparse
import dataclasses
import math
import shutil
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.profiler import profile

from benchmarks import bart, racing, workloads
from benchmarks.common import error, hardware, print_headings, print_row, public_data, rms
from benchmarks.peers import PEERS, installed
from benchmarks.racing import ACCURACY, Result, Row, timed
from benchmarks.tracking import Experiment
from benchmarks.training_step import training_step
from benchmarks.tuning import fewest_coils
from benchmarks.workloads import Problem
from mrdyn import estimate_coil_maps, reconstruct, track
from mrdyn.methods.track.rate_fit import RateFit

_TRACKED = 60  # frames, over which the set-up is spread
_SHARED = "one trajectory for all"
_RELEASE = "the other release"
_QUICK = ["MIRTorch", "MIRTorch, Toeplitz", "mri-nufft", "MRpro"]  # sigpy and torchkbnufft lose the first row by far
_SHARE_OF_COILS = 0.8  # of the allowed error, which a peer's coil compression may use up


@dataclasses.dataclass(frozen=True)
class Races:
    """Runs mrdyn on all frames of a problem, and each other side on the first, whose time counts for every frame."""

    device: torch.device
    repeats: int
    beside: Path | None

    def series(self, name: str, problem: Problem, *, as_they_come: bool = False) -> Iterator[Row]:
        """Against the fastest tuned peer. With `as_they_come`, also against the fastest untuned, and for one frame."""
        problem, frames = problem.to(self.device), len(problem.kspace)
        exact = problem.frames([0, frames - 1]).exact()
        ours = racing.ours(problem, exact, [0, frames - 1], self.repeats)
        rivals = [self._tuned(problem, exact[0], _QUICK)]
        if as_they_come:
            every_peer = [peer for peer in PEERS if peer != "MRpro, Gram"]
            rivals.append(self._fastest(problem, exact[0], every_peer, None))
            alone = racing.ours(problem.frames([0]), exact, [0], self.repeats)
            yield from (_row("one frame of that slice", alone, *rival) for rival in rivals)
        yield from (_row(name, ours, *rival, frames) for rival in rivals)

    def image(self, name: str, problem: Problem, *, with_release: bool = False) -> Iterator[Row]:
        """Against the fastest tuned peer, BART where it has the model, and the checkout `beside`."""
        problem = problem.to(self.device)
        exact = problem.exact(5e-6)
        ours = racing.ours(problem, exact, [0], self.repeats)
        peers = _QUICK if problem.has_field else ["MRpro, Gram"] + ["MRpro", "mri-nufft"] * (not problem.is_cartesian)
        peer, theirs = self._tuned(problem, exact[0], peers)
        yield _row(name, ours, peer, theirs)
        if not problem.has_field and shutil.which("bart"):
            result = bart.pics(problem, exact[0], theirs.settings.coils, ACCURACY, self.repeats)
            yield _row(name, ours, "BART, tuned", Result(*result))
        if with_release and self.beside:
            now, then = (racing.in_release(each, problem, exact[0], self.repeats) for each in (Path(), self.beside))
            yield _row(name, now, _RELEASE, then)

    def _tuned(self, problem: Problem, exact: Tensor, peers: list[str]) -> tuple[str, Result]:
        return self._fastest(problem, exact, peers, fewest_coils(problem, exact, _SHARE_OF_COILS * ACCURACY))

    def _fastest(self, problem: Problem, exact: Tensor, peers: list[str], coils: int | None) -> tuple[str, Result]:
        """Those whose normal operator is nearly the fastest run the whole solve, since their set-up differs too."""
        screened = racing.screen(problem, exact, installed(peers), coils)
        print("  one normal operator:", ", ".join(f"{peer} {own[1] * 1e3:.0f} ms" for peer, own in screened.items()))
        least = min(seconds for _, seconds in screened.values())
        results = {
            peer: racing.theirs(problem, exact, peer, terms, self.repeats, coils)
            for peer, (terms, seconds) in screened.items()
            if seconds <= least * (1.15 if problem.has_field else 3)
        }
        best = min(results, key=lambda peer: results[peer].seconds)
        return f"{best.split(',')[0]}, {'as it comes' if coils is None else 'tuned'}", results[best]


def _row(name: str, ours: Result, peer: str, theirs: Result, frames: int = 1) -> Row:
    print(f"  {name}: mrdyn used {ours.settings}, and {peer} {theirs.settings}")
    return Row(name, ours.seconds, peer, theirs.seconds * frames, f"errors {ours.error:.2%} and {theirs.error:.2%}")


def turning(shared: Problem, repeats: int) -> Iterator[Row]:
    """24 frames with a trajectory each against one for all, on the same normal form and for as many iterations."""

    def solve(problem: Problem) -> None:
        operator = problem.operator(normal_form="forward_adjoint")
        reconstruct(operator, problem.kspace, penalty=shared.penalty(), tolerance=0, max_iterations=10)

    own, common = (timed(partial(solve, each), repeats)[0] for each in (workloads.turning(shared), shared))
    yield Row("24 frames, a trajectory each", own, _SHARED, common, "10 iterations each")


def tracking(device: torch.device, repeats: int) -> Iterator[Row]:
    """`track` against itself with finufft's forward and adjoint and no preconditioner."""
    experiment = Experiment(_TRACKED + 1, 50.0)
    operator, magnetization, kspace = (
        part.to(device) for part in (experiment.operator, experiment.magnetization, experiment.kspace)
    )
    ours, maps = timed(lambda: track(operator, magnetization, kspace), repeats)
    exact = track(operator, magnetization, kspace[:4], step_tolerance=1e-3).r2star[-1]
    plain, original = operator.with_maps(), RateFit._preconditioner
    plain.normal_form = "forward_adjoint"
    plain.backend, RateFit._preconditioner = "finufft" if device.type == "cpu" else "auto", None
    try:
        # Unpreconditioned steps fall short of their target, so they need a tighter rule to end as close.
        for tolerance in (0.1, 0.03, 0.01, 0.003):
            run = partial(track, plain, magnetization, kspace[:4], step_tolerance=tolerance, max_linearizations=30)
            slow = run()
            misses = [rms((part.r2star[3] - exact).cpu()[experiment.brain]) for part in (maps, slow)]
            if misses[1] <= max(misses[0], 0.01):
                break
        theirs = timed(run, repeats)[0]
    finally:
        RateFit._preconditioner = original
    remark = f"R2* within {misses[0]:.3f} and {misses[1]:.3f} /s of converged"
    yield Row("`track`, a frame", ours / _TRACKED, "plain forward and adjoint", theirs / 3, remark)


def jsense(problem: Problem, repeats: int) -> Iterator[Row]:
    """Both sets of maps are judged by the magnitude image that they give."""
    import sigpy.mri

    problem = problem.frames([0])
    grid, kspace, exact = problem.grid, problem.kspace[0], problem.exact()[0].abs()

    def their_maps() -> Tensor:
        coordinates = (problem.trajectory.k.cpu().numpy() * grid.fov).astype(np.float32)
        app = sigpy.mri.app.JsenseRecon(kspace.cpu().numpy(), coord=coordinates, img_shape=grid.shape, show_pbar=False)
        return torch.from_numpy(app.run()).to(kspace)

    ours, theirs = (
        timed(lambda: estimate_coil_maps(grid, problem.trajectory, kspace), repeats),
        timed(their_maps, repeats),
    )
    images = (racing.solve(dataclasses.replace(problem, coil_maps=maps), (1e-3, 1e-4))[0] for _, maps in (ours, theirs))
    errors = [error(image.abs(), exact) for image in images]
    yield Row("JSENSE", ours[0], "sigpy", theirs[0], f"image errors {errors[0]:.2%} and {errors[1]:.2%}")


def arithmetic_rate(problem: Problem) -> None:
    """The first row's FLOP rate, against that of a large complex matrix product."""
    square = torch.randn(2048, 2048, dtype=torch.complex64, device=problem.mask.device)
    peak = 8 * 2048**3 / timed(lambda: square @ square, 3)[0]
    seconds = timed(lambda: racing.solve(problem, racing.OUR_SETTINGS[0]), 3)[0]
    with profile(record_shapes=True) as profiler:
        racing.solve(problem, racing.OUR_SETTINGS[0])
    counts: dict[str, Callable[[list[list[int]]], float]] = {
        "aten::mm": lambda s: 8 * math.prod(s[0]) * s[1][-1],
        "aten::bmm": lambda s: 8 * math.prod(s[0]) * s[1][-1],
        "aten::baddbmm_": lambda s: 8 * math.prod(s[1]) * s[2][-1],
        "aten::linalg_cholesky_ex": lambda s: 4 / 3 * math.prod(s[0]) * s[0][-1],
        "aten::linalg_solve_triangular": lambda s: 4 * s[0][-1] * math.prod(s[1]),
        "aten::_fft_c2c": lambda s: 5 * math.prod(s[0]) * math.log2(math.prod(s[0][-2:])),
        "aten::embedding_bag": lambda s: 2 * s[0][1] * s[1][0],
    }
    events = [event for event in profiler.events() if event.name in counts]
    operations = sum(counts[event.name](event.input_shapes) for event in events)
    share = sum(event.cpu_time_total for event in events) / sum(
        event.self_cpu_time_total for event in profiler.events()
    )
    print(f"\n{operations / seconds / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s.")
    print(f"Products, factorisations, FFTs and interpolation take {share:.0%} of the time.")


def chart(rows: list[Row], path: str) -> None:
    """The ratios as bars."""
    figure = Figure((8.5, 0.3 * len(rows) + 0.8), layout="constrained")
    labels = [f"{row.workload.replace('`', '')} ({row.peer})" for row in rows]
    axes, ratios = figure.subplots(), [row.theirs / row.ours for row in rows]
    axes.bar_label(axes.barh(labels, ratios, log=True), fmt="%.1fx", padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xlabel="the other side's time / mrdyn's time", xlim=(0.5, 3 * max(ratios)), ylim=(len(rows) - 0.5, -0.5))
    figure.savefig(path, dpi=100)


def main() -> None:
    names = ["slice", "fair", "epi", "multiband", "spiral", "no_field", "cartesian", "phantom", "volume"]
    names += ["training", "turning", "track", "jsense", "rate"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=names, default=names)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument(
        "--beside", type=Path, help="the checkout of another release, for the spiral and cartesian rows"
    )
    parser.add_argument("--chart", help="a PNG file for the ratios")
    arguments, data = parser.parse_args(), public_data()
    warnings.simplefilter("ignore")  # the peers' own
    device, repeats = arguments.device, arguments.repeats
    print(hardware(device))
    paper, races = workloads.paper_slice().to(device), Races(device, repeats, arguments.beside)
    makers: dict[str, Callable[[], Iterator[Row]]] = {
        "slice": lambda: races.series("the paper's slice", paper, as_they_come=True),
        "fair": lambda: races.series("the paper's slice, Fair penalty", dataclasses.replace(paper, delta=0.05)),
        "epi": lambda: races.series("EPI series", workloads.echo_planar_slice()),
        "multiband": lambda: races.image("multiband EPI", workloads.multiband_set()),
        "spiral": lambda: races.image("large spiral", workloads.large_spiral(True), with_release=True),
        "no_field": lambda: races.image("large spiral, no field", workloads.large_spiral(False)),
        "cartesian": lambda: races.image("3D Cartesian", workloads.cartesian_volume(), with_release=True),
        "phantom": lambda: races.image("measured phantom", workloads.measured_phantom(data)),
        "volume": lambda: races.image("3D yarn ball", workloads.volume()),
        "turning": lambda: turning(workloads.paper_slice(frames=24, coils=8).to(device), repeats),
        "training": lambda: training_step(paper, repeats),
        "track": lambda: tracking(device, repeats),
        "jsense": lambda: jsense(paper, repeats),
    }
    rows = []
    for name in (name for name in arguments.rows if name in makers and (name != "phantom" or data)):
        for row in makers[name]():
            print(f"  {row}", flush=True)
            rows.append(row)
    print_headings(["Workload", "mrdyn (s)", "Against", "Its time (s)", "Ratio", "Remark"])
    for row in rows:
        print_row(*row[:4], row.theirs / row.ours, row.remark)
    if arguments.chart:
        chart([row for row in rows if row.peer not in (_SHARED, _RELEASE)], arguments.chart)
    if "rate" in arguments.rows:
        arithmetic_rate(paper)


if __name__ == "__main__":
    main()
