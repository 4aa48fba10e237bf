"""The promises: public names and settings stay, and stored files keep opening."""

import inspect
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import mrdyn
from mrdyn import evaluation, storage, training
from mrdyn.cli import recon_config, typos
from mrdyn.cli.arguments import setting_names
from mrdyn.cli.evaluate_config import EvaluateConfig
from mrdyn.cli.train_config import TrainConfig
from mrdyn.training.augmentation import patch
from mrdyn.workflow.folder import RunFolder
from mrdyn.workflow.raw_series import CalibratedSlice
from mrdyn.workflow.results import Scope
from mrdyn.workflow.stored_results import StoredResults
from tests.commands import ROOT, run
from tests.test_devices import make_inputs

ONLY_RETURNED = ("Calibration", "ParcelSeries", "Series", "SimulatedScan", "Truth")  # so they may gain attributes
SAMPLES = ROOT / "tests/samples"


def signature(function):
    parameters = [
        part.replace(annotation=inspect.Parameter.empty) for part in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def all_settings():
    yield from setting_names(recon_config.ReconConfig, "mrdyn-recon ")
    for kind in recon_config.register_schemas():
        yield from setting_names(kind, f"mrdyn-recon method={kind.name} method.")
    yield from setting_names(TrainConfig, "mrdyn-train ")
    yield from setting_names(EvaluateConfig, "mrdyn-evaluate ")


def test_the_list_that_catches_typos_has_every_setting():
    wanted = {}
    for setting in all_settings():
        command, *method, key = setting.removeprefix("mrdyn-").split()
        wanted.setdefault(command, {}).setdefault("".join(method).removeprefix("method="), []).append(key)
    wanted["recon"][""].remove("method.name")
    assert {command: typos.listed(command) for command in wanted} == wanted


def attributes(kind):
    """Those that its docstring lists; no other attribute of an instance is public."""
    return re.findall(r"^    (\w+):", inspect.cleandoc(kind.__doc__).partition("Attributes:\n")[2], re.MULTILINE)


def interface():
    for name in mrdyn.__all__:
        value = getattr(mrdyn, name)
        yield name if name in ("InputError", *ONLY_RETURNED) else name + signature(value)
        kinds = [kind for kind in getattr(value, "__mro__", []) if kind.__module__.startswith("mrdyn")]
        for attribute in sorted({key for kind in kinds for key in vars(kind)}):
            member = getattr(value, attribute)
            if not attribute.startswith("_") and attribute != "extra_repr":
                yield f"{name}.{attribute}{signature(member) if callable(member) else ''}"
        yield from (f"{name}.{attribute}" for kind in kinds for attribute in attributes(kind))
    for name in training.__all__:
        yield f"training.{name}"
    for name in evaluation.__all__:
        yield f"evaluation.{name}"
    yield from all_settings()


def test_public_names_signatures_and_settings_are_those_promised():
    """The file only grows. A later line may repeat a signature with further keyword arguments."""
    now, promised = set(interface()), (ROOT / "tests/public_interface.txt").read_text().splitlines()
    assert sorted(now - set(promised)) == []
    for line in set(promised) - now:
        head = line.removesuffix(")")
        assert any(other.startswith((f"{head}, *, ", f"{head}, " if "*, " in head else "?")) for other in now), line


def test_instances_have_the_attributes_that_are_promised():
    inputs = make_inputs()
    A, encoder = inputs["A"], mrdyn.ParcelEncoder(inputs["A"].grid, inputs["A"].trajectory, inputs["labels"])
    others = [mrdyn.ParcelDecoder(encoder), mrdyn.SignalDifference(A, inputs["image"]), mrdyn.Roughness(1.0)]
    for instance in (A, A.grid, A.trajectory, encoder, inputs["unrolled"], *others):
        assert attributes(type(instance))
        assert [name for name in attributes(type(instance)) if not hasattr(instance, name)] == []


@pytest.mark.parametrize(
    "name",
    [name for name in mrdyn.__all__ if name not in ("Baseline", "FrameFit", "Solution", "TrackedMaps", *ONLY_RETURNED)],
)
def test_an_array_in_place_of_a_tensor_or_an_operator_is_named(name):
    value = getattr(mrdyn, name)
    methods = [member for key, member in vars(value).items() if key == "__init__" or not key.startswith("_")]
    for function in filter(inspect.isfunction, methods if inspect.isclass(value) else [value]):
        parameters = inspect.signature(function).parameters
        wanted = [key for key, part in parameters.items() if part.annotation in (torch.Tensor, mrdyn.Grid)]
        if wanted and name != "Trajectory":
            with pytest.raises(mrdyn.InputError, match=f"{wanted[0]} is a ndarray; give a"):
                function(**{wanted[0]: np.zeros(3)})


def test_the_docs_name_every_public_name_and_setting():
    api, settings = ((ROOT / f"docs/{name}.md").read_text() for name in ("api", "settings"))
    assert [name for name in mrdyn.__all__ if f"`{name}" not in api] == []
    leaves = {re.split(r"[ .]", key)[-1] for key in all_settings()} - {"method"}
    assert [leaf for leaf in leaves if not re.search(rf"[`.]{leaf}`", settings)] == []


def test_the_library_loads_no_framework_and_help_loads_no_torch():
    commands = "mrdyn.cli.evaluate, mrdyn.cli.recon, mrdyn.cli.train"
    script = f"import sys, {commands}; assert not {{'torch', 'hydra'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    heavy = {"lightning", "hydra", "nilearn", "matplotlib"}
    script = f"import sys; from mrdyn import *; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


@pytest.mark.parametrize(("script", "group"), [("recon.py", "method"), ("train.py", "experiment")])
def test_help_has_an_example_of_every_choice(script, group):
    text = run(script, "--help")
    assert [path.stem for path in (ROOT / "conf" / group).iterdir() if f"{group}={path.stem} " not in text] == []
    assert run(script, "--version").strip() == f"mrdyn {mrdyn.__version__}"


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


def test_version_2_intermediate_results_open():
    scopes = {CalibratedSlice: Scope(by_slice=True, by_block=False)}
    calibration = StoredResults(SAMPLES / "v2/work", 1, [range(1)], scopes).load(CalibratedSlice, 0).calibration
    assert torch.allclose(calibration.coil_maps.norm(dim=0), torch.ones(16, 16), atol=1e-4)
    assert calibration.baseline.field_map.equal(calibration.field_map)


def test_a_folder_of_the_earlier_release_is_named_and_left_intact(tmp_path):
    shutil.copytree(SAMPLES / "v1/run", tmp_path / ".mrdyn")
    with (
        pytest.raises(mrdyn.InputError, match="another release, mrdyn 0.1.0"),
        RunFolder(tmp_path, "new", []).claimed(False),
    ):
        pass
    assert len(list(tmp_path.rglob("*.safetensors"))) == 2


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setitem(storage.VERSIONS, "network", 2)
        mrdyn.save_network(mrdyn.FieldMapNet(channels=1), tmp_path / "a.safetensors")
    with pytest.raises(mrdyn.InputError, match="upgrade mrdyn"):
        mrdyn.load_network(tmp_path / "a.safetensors")
