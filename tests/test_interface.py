"""The promises: public names and settings stay, and stored files keep opening."""

import dataclasses
import inspect
import json
import re
import shutil
import subprocess
import sys

import pytest
import torch

import mrdyn
from mrdyn import storage
from mrdyn.cli import recon_config
from mrdyn.cli.run_folder import RunFolder
from mrdyn.cli.train_config import TrainConfig
from mrdyn.training.augmentation import patch
from tests.commands import ROOT

SAMPLES = ROOT / "tests/samples"


def signature(function):
    parameters = [
        part.replace(annotation=inspect.Parameter.empty) for part in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def keys(settings, prefix=""):
    for field in dataclasses.fields(settings):
        if dataclasses.is_dataclass(field.type) and field.type is not recon_config.Method:
            yield from keys(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name


def setting_names():
    yield from keys(recon_config.ReconConfig, "mrdyn-recon ")
    yield from (key for kind in recon_config.METHODS for key in keys(kind, f"mrdyn-recon method={kind.name} method."))
    yield from keys(TrainConfig, "mrdyn-train ")


def interface():
    for name in mrdyn.__all__:
        value = getattr(mrdyn, name)
        yield name if value is mrdyn.InputError else name + signature(value)
        for attribute in sorted(vars(value)) if inspect.isclass(value) else []:
            member = getattr(value, attribute)
            if not attribute.startswith("_") and attribute != "extra_repr":
                yield f"{name}.{attribute}{signature(member) if callable(member) else ''}"
    yield from setting_names()


def test_public_names_signatures_and_settings_are_those_promised():
    assert list(interface()) == (ROOT / "tests/public_interface.txt").read_text().splitlines()


def test_tracking_has_the_same_defaults_in_the_library_and_the_command():
    settings = {name: value for name, value in vars(recon_config.Track()).items() if name != "name"}
    assert mrdyn.track.__kwdefaults__ == mrdyn.Tracker.__init__.__kwdefaults__ == settings


def test_the_docs_name_every_public_name_and_setting():
    api, settings = ((ROOT / f"docs/{name}.md").read_text() for name in ("api", "settings"))
    assert [name for name in mrdyn.__all__ if f"`{name}" not in api] == []
    leaves = {re.split(r"[ .]", key)[-1] for key in setting_names()} - {"method"}
    assert [leaf for leaf in leaves if not re.search(rf"[`.]{leaf}`", settings)] == []


def test_the_library_loads_no_framework_and_help_loads_no_torch():
    script = """import sys, mrdyn.cli.recon, mrdyn.cli.train; assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    heavy = {"lightning", "hydra", "nilearn", "matplotlib"}
    script = f"import sys; from mrdyn import *; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_version_1_weights_checkpoint_and_training_set_open():
    expected = json.loads((SAMPLES / "v1/expected.json").read_text())
    (example,) = storage.load_tree(SAMPLES / "v1/training_set.safetensors", "training set")
    inputs = patch(example, 1, 16, None)["inputs"][None]
    for name in ("network", "checkpoint"):
        output = mrdyn.load_network(SAMPLES / f"v1/{name}.safetensors")(inputs).detach()
        assert output[0, 0, 8].tolist() == pytest.approx(expected["output"], abs=1e-5)
    checkpoint = storage.load_tree(SAMPLES / "v1/checkpoint.safetensors", "checkpoint")
    assert checkpoint["global_step"] == checkpoint["optimizer_states"][0]["state"][0]["step"] == 2


def test_version_1_resume_state_opens(tmp_path):
    shutil.copytree(SAMPLES / "v1/run", tmp_path / ".mrdyn")
    folder = RunFolder(tmp_path, json.loads((tmp_path / ".mrdyn/state.json").read_text())["fingerprint"], [])
    with folder.claimed(overwrite=False):
        assert not folder.finished
        piece = storage.load_tree(folder.work / "slice-0000_calibration.safetensors", "run piece")
    assert torch.allclose(piece["coil_maps"].norm(dim=0), torch.ones(16, 16), atol=1e-4)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setitem(storage.VERSIONS, "network", 2)
        mrdyn.save_network(mrdyn.FieldMapNet(channels=1), tmp_path / "a.safetensors")
    with pytest.raises(mrdyn.InputError, match="upgrade mrdyn"):
        mrdyn.load_network(tmp_path / "a.safetensors")
