"""`mrdyn-bids` on a dataset of three subjects with three kinds of field map, one of them broken."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.scanner.images import EpiScanner
from benchmarks.scanner.signal import phantom
from mrdyn.io.bids.files import dataset_images
from mrdyn.io.bids.runs import functional_runs
from tests.commands import only

SCANNER = EpiScanner(phantom, (32, 32, 14), (0.007, 0.007, 0.007))
PROGRAMS = Path(sys.executable).parent


def start(*arguments):
    line = [PROGRAMS / "mrdyn-bids", *arguments]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process):
    return process.communicate(timeout=600)[0], process.returncode


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    (root / "dataset_description.json").write_text(json.dumps({"Name": "study", "BIDSVersion": "1.10.0"}))
    course = SCANNER.course(30, breathing=1, drift=5, motion=0.001)
    SCANNER.write_series(f"{root}/sub-01/func/sub-01_task-rest", course, (0.012, 0.028, 0.044), TaskName="rest")
    SCANNER.write_series(f"{root}/sub-02/func/sub-02_task-rest_run-1", course[:4], [0.03], B0FieldSource="gre")
    SCANNER.write_gre(f"{root}/sub-02/fmap/sub-02", course[0], B0FieldIdentifier="gre")
    _, phases = SCANNER.write_series(f"{root}/sub-02/func/sub-02_task-rest_run-2", course[:4], [0.03])
    phases[0].unlink()
    SCANNER.write_series(f"{root}/sub-03/func/sub-03_task-rest", course[:4], [0.03])
    for subject, target in (("02", "run-2_part-mag"), ("03", "part-mag")):
        for name, spacing in (("PA", 5e-4), ("AP", -5e-4)):
            dataclasses.replace(SCANNER, echo_spacing=spacing).write_series(
                f"{root}/sub-{subject}/fmap/sub-{subject}_dir-{name}",
                course[:1],
                [0.02],
                "epi",
                IntendedFor=[f"bids::sub-{subject}/func/sub-{subject}_task-rest_{target}_bold.nii.gz"],
            )
    broken = root / "sub-03/fmap/sub-03_dir-AP_part-mag_epi.nii.gz"
    broken.write_bytes(broken.read_bytes()[:2000])
    return root


@pytest.mark.slow
def test_jobs_share_a_folder_survive_a_broken_run_and_resume(dataset, tmp_path):
    output = tmp_path / "derivatives"
    plan, status = finish(start(dataset, output, "participant", "--dry-run"))
    assert status == 0 and not output.exists()
    assert all(words in plan for words in ("3 echoes", "phasediff.nii.gz (by B0FieldSource)", "(by IntendedFor)"))

    jobs = [start(dataset, output, "participant", "--participant-label", *some) for some in (["01"], ["sub-03", "02"])]
    (_, first), (log, second) = map(finish, jobs)
    assert (first, second) == (0, 1)
    assert "1 of 3 runs failed: sub-03_task-rest" in log and "Traceback" not in log
    index = (output / "index.html").read_text()
    assert "3 of 4 runs" in index and "sub-03_dir-AP" in index
    assert len(list(output.glob("reports/*.html"))) == 3

    stamps = {path: path.stat().st_mtime_ns for path in output.rglob("*.nii.gz")}
    lost = only(output, "*run-2_desc-preproc_bold.nii.gz")
    lost.unlink()
    assert finish(start(dataset, output, "participant"))[1] == 1
    assert {"run-2" in path.name for path in stamps if path.stat().st_mtime_ns != stamps[path]} == {True}
    assert lost.exists()

    report = subprocess.run([PROGRAMS / "bids-validator-deno", "--format", "json", output], capture_output=True).stdout
    assert [issue for issue in json.loads(report)["issues"]["issues"] if issue["severity"] == "error"] == []
    echoes = sorted(output.rglob("sub-01*echo-*preproc_bold.nii.gz"))
    times = [str(json.loads(path.with_suffix("").with_suffix(".json").read_text())["EchoTime"]) for path in echoes]
    mask = only(output, "sub-01*brain_mask.nii.gz")
    line = [PROGRAMS / "tedana", "-d", *echoes, "-e", *times, "--mask", mask, "--out-dir", tmp_path / "tedana"]
    result = subprocess.run([*line, "--tedpca", "5", "--no-reports"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert only(tmp_path / "tedana", "desc-denoised_bold.nii.gz")


def plans(root, files):
    """The run that a dataset of these empty images, with these sidecars, has."""
    for name, sidecar in files.items():
        path = root / "sub-1" / name.replace("/", "/sub-1_")
        path.parent.mkdir(parents=True, exist_ok=True)
        Path(f"{path}.nii.gz").touch()
        Path(f"{path}.json").write_text(sidecar if isinstance(sidecar, str) else json.dumps(sidecar))
    (run,) = functional_runs(dataset_images(root, []))
    return run.problem or run.plan


BOLD, TARGET = "func/task-a_bold", {"IntendedFor": "func/sub-1_task-a_bold.nii.gz"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({BOLD: {}, "fmap/phasediff": {}}, "No field map is meant for it"),
        ({BOLD: {}, "fmap/phase1": {}, "fmap/phase2": TARGET}, "sub-1_phase1.nii.gz (by IntendedFor)"),
        ({BOLD: {"B0FieldSource": "b"}, "fmap/fieldmap": TARGET}, "No file has the B0FieldIdentifier 'b'"),
        (
            {BOLD: {"PhaseEncodingDirection": "j"}, "fmap/dir-AP_epi": TARGET | {"PhaseEncodingDirection": "j-"}},
            "sub-1_task-a_bold.nii.gz and sub-1_dir-AP_epi.nii.gz",
        ),
        ({BOLD: {"PhaseEncodingDirection": "j"}, "fmap/dir-AP_epi": TARGET | {"PhaseEncodingDirection": "j"}}, "whole"),
        ({BOLD: {}, "fmap/phasediff": "{"}, "No field map that can be read"),
        ({f"func/task-a_echo-{n}_bold": {} for n in (1, 2)} | {"func/task-a_echo-1_phase": {}}, "same echoes"),
    ],
)
def test_each_run_gets_its_own_field_map_or_the_reason(tmp_path, files, words):
    assert words in plans(tmp_path, files)


@pytest.mark.slow
def test_the_field_map_of_another_session_is_not_taken(tmp_path):
    names = {
        "ses-2/func/sub-1_ses-2_task-a_bold": "B0FieldSource",
        "ses-1/fmap/sub-1_ses-1_fieldmap": "B0FieldIdentifier",
    }
    for name, key in names.items():
        path = tmp_path / "sub-1" / name
        path.parent.mkdir(parents=True)
        Path(f"{path}.nii.gz").touch()
        Path(f"{path}.json").write_text(json.dumps({key: "map"}))
    assert "Only another session" in plans(tmp_path, {})
