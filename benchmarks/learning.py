"""What training through the physics gains on unseen subjects."""

import argparse
import dataclasses
from pathlib import Path

import torch
from omegaconf import OmegaConf

from benchmarks.common import error, print_headings, print_row, rms
from mrdyn import load_network, update_field_map
from mrdyn.solvers.scaling import Regularization
from mrdyn.training.examples import Example, operator_of
from mrdyn.training.population import simulate_subject
from mrdyn.training.settings import Population


def unseen(run: Path, labels: str) -> list[Example]:
    """Three new subjects of the population that a run trained on."""
    settings = OmegaConf.to_container(OmegaConf.load(run / "config.yaml").data.simulation)
    population = dataclasses.replace(Population(**settings), first_seed=100001, slices=3)
    return [example for index in range(3) for example in simulate_subject(population, index, labels)]


def unrolled(run: Path) -> None:
    """The network against the Fair penalty, whose settings are chosen on the test images themselves."""
    network, errors = load_network(run / "network.safetensors"), dict[str, list[float]]()
    for example in unseen(run, "images"):
        operator, kspace = operator_of(example, example["prior_field_map"], at_echo=False), example["kspace"]
        images = {"unrolled network": network(kspace, operator)}  # its normal operator serves the others too
        for order in (1, 2):
            for delta in (0.005, 0.03):
                for strength in (1e-3, 2e-3, 4e-3, 8e-3):
                    settings = Regularization(strength / delta, 2e-4, order, "fair", delta, max_iterations=150)
                    images[f"Fair, order {order}, δ {delta}, weight {settings.weight:.2g}"] = settings.solve(
                        operator, kspace
                    ).value
        for name, image in images.items():
            errors.setdefault(name, []).append(error(image, example["reference"]))
    means = {name: sum(values) / len(values) for name, values in errors.items()}
    print_headings(["Reconstruction", "NRMSE"])
    print_row("unrolled network", means.pop("unrolled network"))
    for name in sorted(means, key=means.__getitem__)[:3]:
        print_row(name, means[name])


def adaptation(run: Path) -> None:
    """The field's error before and after self-supervised training."""
    examples = unseen(run, "none")
    print_headings(["Weights", "Static (Hz)", "Network alone", "With the phase"])
    for name, network in (("shipped", load_network()), ("adapted", load_network(run / "network.safetensors"))):
        errors = []
        for example in examples:
            given = (example["images"], example["prior_image"], example["prior_field_map"], float(example["echo_time"]))
            maps = [
                given[2],
                *(update_field_map(*given, network=network, estimator=kind) for kind in ("network", "both")),
            ]
            errors.append(
                torch.stack([(estimate - example["field_maps"])[:, example["brain"]].flatten() for estimate in maps])
            )
        print_row(name, *map(rms, torch.cat(errors, 1)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["unrolled", "adaptation"])
    parser.add_argument("run", type=Path, help="the folder of a training run")
    arguments = parser.parse_args()
    with torch.no_grad():
        {"unrolled": unrolled, "adaptation": adaptation}[arguments.table](arguments.run)
