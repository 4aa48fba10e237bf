import os
from pathlib import Path

import pytest
import torch

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def smooth_heads(monkeypatch):
    """For coarse voxels: the field's texture lies within them, and no map on their grid can hold it."""
    monkeypatch.setattr("mrdyn.simulation.fields.texture", lambda distance, generator: 0 * distance)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def public_data():
    if "MRDYN_DATA" not in os.environ:
        pytest.skip("MRDYN_DATA is not set; docs/data.md lists the public data sets")
    return Path(os.environ["MRDYN_DATA"])
