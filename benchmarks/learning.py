"""What training through the physics gains on unseen subjects."""

import argparse
import dataclasses
import itertools
import shutil
import tempfile
from functools import partial
from pathlib import Path

import torch
from omegaconf import OmegaConf

from benchmarks.common import error, measured_head, print_headings, print_row, public_data, rms
from mrdyn import calibrate, load_network, reconstruct_static, reconstruct_unrolled, simulate_scan, update_field_map
from mrdyn.simulation.files import write_subject
from mrdyn.simulation.settings import Physiology, Protocol, Simulation
from mrdyn.training.examples import Example
from mrdyn.training.population import simulate_subject
from mrdyn.training.settings import Population

UNDERSAMPLED = {"matrix": 64, "fov": 0.22, "slices": 6, "slice_spacing": 0.015, "frames": 1, "coils": 8}
UNDERSAMPLED |= {"snr": 60.0, "undersampling": 3.0}
STILL = {"breathing": 0.0, "drift": 0.0, "translation": 0.0, "rotation": 0.0}


def unseen(run: Path, labels: str) -> list[Example]:
    """Three new subjects of the population that a run trained on."""
    settings = OmegaConf.to_container(OmegaConf.load(run / "config.yaml").data.simulation)
    population = dataclasses.replace(Population(**settings), first_seed=100001, slices=3)
    return [example for index in range(3) for example in simulate_subject(population, index, labels)]


def scans(folder: Path) -> None:
    """Write twelve subjects' undersampled scans and priors as MRD files, and no truth."""
    for index in range(12):
        protocol = Protocol(**UNDERSAMPLED, in_plane_rotation=30.0 * index, slice_offset=0.001 * index)
        with tempfile.TemporaryDirectory() as scratch:
            write_subject(Path(scratch), Simulation(2001 + index, protocol, Physiology(**STILL)))
            folder.mkdir(parents=True, exist_ok=True)
            for name in ("scan", "prior"):
                shutil.move(Path(scratch, f"{name}.h5"), folder / f"sub-{index:02d}_{name}.h5")
    for key, name in (("files", "scan"), ("priors", "prior")):
        print(f"data.{key}=[{','.join(map(str, sorted(folder.glob(f'*_{name}.h5'))))}]")


def unrolled(*runs: Path) -> None:
    """Networks against the Fair penalty, whose settings are chosen on the test images themselves; maps estimated."""
    methods = {
        run.name: partial(reconstruct_unrolled, network=load_network(run / "network.safetensors")) for run in runs
    }
    for order, delta, strength in itertools.product((1, 2), (0.005, 0.03), (1e-3, 2e-3, 4e-3, 8e-3)):
        options = {"weight": strength / delta, "order": order, "delta": delta, "tolerance": 2e-4}
        methods[f"Fair, order {order}, δ {delta}, weight {strength / delta:.2g}"] = partial(
            reconstruct_static, **options
        )
    print_headings(["Heads", "Reconstruction", "NRMSE"])
    groups, data = {"simulated": [{"seed": 100001 + index} for index in range(3)]}, public_data()
    for heads, subjects in (groups | ({"sub-01": [{"head": measured_head(data, "sub-01")}]} if data else {})).items():
        errors = dict.fromkeys(methods, 0.0)
        for subject in subjects:
            protocol = UNDERSAMPLED | {"slices": 3, "slice_spacing": 0.025, "slice_offset": 0.005}
            simulate = partial(simulate_scan, physiology=STILL, **subject)
            given, clean = (
                simulate(protocol=protocol),
                simulate(protocol=protocol | {"undersampling": 1.0, "shots": 3, "snr": 0.0}),
            )
            calibration = calibrate(given.prior)
            reference = reconstruct_static(clean.scan, calibration, weight=0.001, potential="quadratic").images
            for name, method in methods.items():
                errors[name] += error(method(given.scan, calibration).images, reference) / len(subjects)
        for name in [*list(methods)[: len(runs)], min(list(methods)[len(runs) :], key=errors.__getitem__)]:
            print_row(heads, name, errors[name])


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
    parser.add_argument("table", choices=["scans", "unrolled", "adaptation"])
    parser.add_argument("folders", type=Path, nargs="+", help="of training runs, or to write the scans to")
    arguments = parser.parse_args()
    with torch.no_grad():
        {"scans": scans, "unrolled": unrolled, "adaptation": adaptation}[arguments.table](*arguments.folders)
