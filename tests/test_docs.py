"""Every Python block and every `bash` block of the docs runs, the latter from a built wheel outside the checkout."""

import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig

import nibabel
import numpy as np
import pytest

from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from tests.cli.test_train import POPULATION, OwnDenoiser
from tests.commands import ROOT, TINY_SCAN, only, recon, run
from tests.methods.test_calls import assert_equals_output

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MEASURED = {"rawdata_spiral": "spiral-phantom", "02_GRE": "pulseq-phantom"}


def blocks(language):
    for page in PAGES:
        for number, code in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)):
            is_slow = "ScanFile" in code or "simulate_scan" in code
            yield pytest.param(code, id=f"{page.stem}-{number}", marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("code", list(blocks("python")))
def test_python_blocks(code, tmp_path, monkeypatch, request):
    if "ScanFile" in code:
        shutil.copytree(request.getfixturevalue("files"), tmp_path, dirs_exist_ok=True)
    link_measured(code, tmp_path, request)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, "docs", "exec"), names)
    # A block that says which command it stands for must give that command's images and maps.
    for marker in re.findall(r"# the same as `mrdyn-recon(.*)`", code):
        command = next(
            (b.values[0] for b in blocks("bash") if marker and "rawdata_spiral" in b.values[0]), "mrdyn-recon"
        )
        recon(*shlex.split(command.replace("\\\n", " "))[1:], "output=command", "device=cpu")
        assert_equals_output(names["series"], tmp_path / "command")


def link_measured(code, tmp_path, request):
    for folder in (folder for name, folder in MEASURED.items() if name in code):
        for path in (request.getfixturevalue("public_data") / folder).iterdir():
            (tmp_path / path.name).symlink_to(path)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment in which the wheel's commands, and not the checkout's, are found."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "-o", folder, ROOT], check=True, capture_output=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder / "site", only(folder, "*.whl")]
    subprocess.run(install, check=True, capture_output=True)
    assert (folder / "site/mrdyn/py.typed").exists()
    return os.environ | {"PYTHONPATH": str(folder / "site"), "PATH": f"{folder}/site/bin:{os.environ['PATH']}"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Small stand-ins for the files that the docs name."""
    folder, scratch = tmp_path_factory.mktemp("files"), tmp_path_factory.mktemp("scratch")
    recon(*TINY_SCAN, "simulation.physiology.block_duration=2", f"output={scratch}/bold")
    shutil.copytree(scratch / "bold/sourcedata", folder, dirs_exist_ok=True)
    shutil.copy(folder / "truth_prior_fieldmap.nii.gz", folder / "fmap.nii.gz")
    recon("method=mbir", f"data.kspace={folder}/prior.h5", f"output={scratch}/echoes")
    for part in ("mag", "phase"):
        for name, pattern in {
            f"bold_{part}": f"bold/*part-{part}",
            **{f"{part}{n}": f"echoes/*echo-{n}_part-{part}" for n in (1, 2)},
        }.items():
            source, stem = pattern.split("/")
            for suffix in (".nii.gz", ".json"):
                shutil.copy(only(scratch / source, f"{stem}*{suffix}"), folder / f"{name}{suffix}")
    scan = read_scan(folder / "scan.h5", ReadOptions())
    np.save(folder / "kspace.npy", scan.read(0, range(1))[0, 0].numpy())
    np.save(folder / "k.npy", scan.trajectories[0].k.numpy())
    for subject in ("01", "02"):
        recon("method=fieldmap", *TINY_SCAN[:3], f"simulation.seed={subject}", f"output={scratch}/{subject}")
        for name, suffix in (("scan", ""), ("prior", "_prior")):
            shutil.copy(scratch / f"{subject}/sourcedata/{name}.h5", folder / f"sub-{subject}{suffix}.h5")
    affine, random = np.diag([10.0, 10, 10, 1]), np.random.default_rng(0)
    nibabel.save(nibabel.Nifti1Image(100 + random.random((8, 8, 8, 30)), affine), folder / "bold.nii.gz")
    nibabel.save(nibabel.Nifti1Image(1.0 + np.indices((8, 8, 8))[0] // 3, affine), folder / "atlas.nii.gz")
    (folder / "my_conf/method").mkdir(parents=True)
    (folder / "my_conf/method/sharp.yaml").write_text(next(blocks("yaml")).values[0])
    (folder / "my_networks.py").write_text("import torch\n" + inspect.getsource(OwnDenoiser))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("code", list(blocks("bash")))
def test_commands(code, installed, files, tmp_path, request):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    link_measured(code, tmp_path, request)
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "mrdyn-train":
            # The same run, cut down to two steps on two small subjects.
            words += [f"data.simulation.{key}={json.dumps(value)}" for key, value in POPULATION.items()]
            words += ["trainer.accelerator=cpu", "trainer.max_steps=2"]
        if words[0] == "mrdyn-evaluate" and "data.files" not in line:
            words += ["+protocol={matrix: 24, slices: 1, frames: 2, coils: 1}"]
        result = subprocess.run(words, cwd=tmp_path, env=installed, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_readmes_two_commands_in_a_fresh_clone(tmp_path):
    """The new environment sees this one's libraries, so that nothing large is downloaded. Tests are only collected."""
    subprocess.run(["git", "clone", "-q", ROOT, tmp_path / "clone"], check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    (only(tmp_path / "venv", "site-packages") / "outer.pth").write_text(sysconfig.get_path("purelib"))
    environment = os.environ | {"PATH": f"{tmp_path}/venv/bin:{os.environ['PATH']}", "PYTEST_ADDOPTS": "--collect-only"}
    lines = next(blocks("sh")).values[0].splitlines()
    for line, expected in zip(lines, ("Report: ", "tests collected"), strict=True):
        result = subprocess.run(
            line, shell=True, cwd=tmp_path / "clone", env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert expected in result.stdout


@pytest.mark.slow
def test_the_benchmarks_take_the_arguments_that_the_docs_give():
    """They run for hours in all, so only their imports and arguments are checked."""
    text = "".join(page.read_text() for page in PAGES)
    commands = set(re.findall(r"python (-m benchmarks\.[^`#\n]+)", text))
    assert len(commands) > 8
    for command in commands:
        assert subprocess.check_output([sys.executable, *command.split(), "--help"], cwd=ROOT).startswith(b"usage:")


@pytest.mark.slow
def test_a_git_url_installs_the_same_package(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path, f"git+{ROOT.as_uri()}"]
    subprocess.run(install, check=True, capture_output=True)
    assert all(
        (tmp_path / "mrdyn" / name).exists() for name in ("networks/fieldmapnet.safetensors", "report/page.html")
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    text = subprocess.check_output([tmp_path / "bin/mrdyn-recon", "--help"], env=environment, cwd=tmp_path, text=True)
    assert all(f"method={path.stem} " in text for path in (ROOT / "conf/method").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"),
    [("refine_field_map", 0.2), ("learn_trajectory", 0.95), ("own_network", 0.7), ("learn_everything", 0.2)],
)
def test_examples_improve_on_their_start(tmp_path, name, share):
    before, after = re.search(r"([\d.]+)\D+before, ([\d.]+)", run(f"examples/{name}.py", cwd=tmp_path)).groups()
    assert float(after) < share * float(before)
    assert (tmp_path / f"outputs/{name}.png").exists()
