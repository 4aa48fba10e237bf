"""Time one solve with whichever mrdyn is on the path. It uses only names that every release has.

`benchmarks.speed --beside` runs this as a script, with a problem's file, and reads the JSON that it prints.
"""

import json
import statistics
import sys
import time

import torch
from safetensors import safe_open

import mrdyn


def main(path: str) -> None:
    with safe_open(path, "pt") as file:
        names = file.keys()
        tensors, facts = {name: file.get_tensor(name) for name in names}, json.loads(file.metadata()["facts"])
    kspace, exact = (torch.view_as_complex(tensors[name]) for name in ("kspace", "exact"))
    grid = mrdyn.Grid(tuple(exact.shape), tuple(facts["fov"]))
    maps = {name: tensors[name] for name in ("field_map", "mask")}
    maps["coil_maps"] = torch.view_as_complex(tensors["coil_maps"])
    penalty = mrdyn.Proximity(facts["weight"], torch.zeros(grid.shape))
    if facts["order"]:
        penalty = mrdyn.Roughness(facts["weight"], order=facts["order"])

    def solve(of_operator: float, of_solver: float) -> tuple[float, float]:
        start = time.perf_counter()
        trajectory = mrdyn.Trajectory(tensors["k"].clone(), tensors["times"])
        operator = mrdyn.FieldCorrectedNufft(grid, trajectory, **maps, tolerance=of_operator)
        image = mrdyn.reconstruct(operator, kspace, penalty=penalty, tolerance=of_solver).value
        return time.perf_counter() - start, float((image[0] - exact).norm() / exact.norm())

    settings = next(each for each in facts["settings"] if solve(*each)[1] <= facts["accuracy"])
    seconds, errors = zip(*(solve(*settings) for _ in range(facts["repeats"])))
    print(json.dumps([statistics.median(seconds), errors[0], settings]))


if __name__ == "__main__":
    main(sys.argv[1])
