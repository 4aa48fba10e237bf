"""deepinv's own solvers on our operator."""

import importlib.util
import subprocess
import sys

import pytest

from tests.commands import ROOT

# In a process of its own, since deepinv changes global state. torchvision, which it imports but which is not used
# here, stops at import unless two of its compiled operators exist; they do not with every build of torch.
SCRIPT = """
import torch
try:
    import torchvision
except RuntimeError:
    for name in ("nms", "qnms"):
        torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")
import deepinv
from mrdyn import FieldCorrectedNufft, Grid, Proximity, deepinv_physics, reconstruct, spiral
from tests.truth import error, phantom

torch.manual_seed(0)
grid = Grid((24, 24), (0.24, 0.24))
truth = phantom(grid)
maps = {name: truth[name] for name in ("field_map", "coil_maps", "mask")}
A = FieldCorrectedNufft(grid, spiral(grid, undersampling=2), **maps)
physics = deepinv_physics(A, noise_model=deepinv.physics.GaussianNoise(0.02))
x = torch.view_as_real((truth["image"] * truth["mask"]).cfloat()).movedim(-1, 0)[None]
y, z = physics(x), torch.randn_like(x)
assert abs(physics.adjointness_test(z)) < 1e-2
assert error(physics.prox_l2(z, y, 3.0), deepinv.physics.LinearPhysics.prox_l2(physics, z, y, 3.0, tol=1e-6)) < 5e-3

plain = error(physics.A_adjoint(y), x)
denoiser = deepinv.models.TVDenoiser(n_it_max=30)
solver = deepinv.optim.optim_builder(
    "HQS", prior=deepinv.optim.PnP(denoiser), data_fidelity=deepinv.optim.L2(), max_iter=20,
    params_algo={"stepsize": 5.0, "g_param": 0.02},
)
assert error(solver(y, physics), x) < min(0.12, plain / 3)

sampler = deepinv.sampling.DiffPIR(denoiser, deepinv.optim.L2(), sigma=0.02, max_iter=10)
assert error(sampler(y, physics), x) < plain / 2
"""


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("deepinv"), reason="deepinv is not installed")
def test_plug_and_play_and_diffusion_solvers_run_on_the_operator():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, cwd=ROOT)
