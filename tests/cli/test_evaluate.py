"""`mrdyn-evaluate` and its Python call; and commands that are mistyped."""

import csv
import math
import subprocess
import sys

import pytest
from torch import nn

import mrdyn
from mrdyn import InputError, evaluation
from mrdyn.evaluation import run as evaluation_run
from mrdyn.evaluation.conditions import simulation_of
from mrdyn.simulation.subject import Subject
from tests.commands import ROOT, TINY_SCAN, evaluate, recon

pytestmark = pytest.mark.slow

TINY = {"matrix": 28, "slices": 2, "frames": 3, "coils": 1, "slice_offset": 0.02}
TINY_SETTINGS = [f"+protocol.{key}={value}" for key, value in TINY.items()]
BASELINES = ["none", "static", "frequency", "network", "phase", "default", "truth"]


class Unchanged(nn.Module):
    def forward(self, inputs):
        return inputs[:, 4:]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.filterwarnings("ignore:The shipped weights know")
def test_the_scores_are_those_of_the_public_calls(smooth_heads):
    settings = evaluation.EvaluationSettings(conditions=["still"], protocol=TINY, device="cpu")
    rows = {row["method"]: row for row in evaluation.evaluate({"shipped": mrdyn.load_network()}, settings)}
    assert list(rows) == [*BASELINES, "shipped"]
    assert rows["shipped"] == rows["network"] | {"method": "shipped"}

    simulated = Subject(simulation_of("still", 100001, settings)).in_memory(False)
    calibration, truth, brain = (
        mrdyn.calibrate(simulated.prior),
        simulated.truth.field_maps,
        simulated.truth.brain > 0.5,
    )
    series = mrdyn.reconstruct_series(simulated.scan, calibration)
    images = series.images[:, :, 0].abs()[brain]
    right = (
        mrdyn.reconstruct_static(simulated.scan, calibration.with_maps(field_map=truth)).images[:, :, 0].abs()[brain]
    )
    error = float((images - right).square().mean().sqrt())
    wanted = {
        "field_rmse_hz": float((series.field_maps - truth)[brain].square().mean().sqrt()),
        "nrmse": error / float(right.square().mean().sqrt()),
        "psnr": 20 * math.log10(right.max() / error),
        "tsnr": float((series.realigned.mean(1) / series.realigned.std(1))[brain[:, 0]].median()),
    }
    assert {name: rows["default"][name] for name in wanted} == pytest.approx(wanted, rel=0.05)
    assert (
        rows["none"]["ssim"]
        < rows["static"]["ssim"]
        < rows["default"]["ssim"]
        < rows["truth"]["ssim"]
        == pytest.approx(1)
    )


def test_the_command_resumes_and_keeps_a_checkpoints_name_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=$a_$ b.safetensors"
    mrdyn.save_network(Unchanged(), name)
    settings = [
        *TINY_SETTINGS,
        "conditions=[still,epi]",
        f"checkpoints=[{name}]",
        f"network.module={__name__}.Unchanged",
    ]
    settings, made, score = [*settings, "output=scores"], [], evaluation_run._score_case

    def once_interrupted(entry, *others):
        made.append(entry.condition)
        if made == ["still", "epi"]:
            raise KeyboardInterrupt
        return score(entry, *others)

    monkeypatch.setattr(evaluation_run, "_score_case", once_interrupted)
    with pytest.raises(SystemExit):
        evaluate(*settings)
    evaluate(*settings)
    assert made == ["still", "epi", "epi"]
    rows = rows_of(tmp_path / "scores/metrics.tsv")
    assert list(rows[0]) == ["condition", "method", "field_rmse_hz", "nrmse", "ssim", "psnr", "tsnr"]
    assert [row["method"] for row in rows] == [*BASELINES, "'" + name] * 2
    # A network that changes nothing leaves the frequency correction.
    assert float(rows[7]["field_rmse_hz"]) == pytest.approx(float(rows[2]["field_rmse_hz"]), rel=1e-3)
    assert len(list(tmp_path.glob("scores/pictures/*.png"))) == 4


def test_a_users_multi_echo_series_is_scored_against_the_maps_of_its_echoes(tmp_path, smooth_heads):
    scan = [*TINY_SCAN, "simulation.protocol.frames=4", "simulation.protocol.slice_offset=0.03"]
    recon("method=mbir", *scan, "simulation.protocol.echo_times=[0.0267,0.0277,0.0289]", f"output={tmp_path}/a")
    for number, prior in enumerate(([], [f"data.priors={tmp_path}/a/sourcedata/prior.h5"])):
        evaluate(f"data.files={tmp_path}/a/sourcedata/scan.h5", *prior, f"output={tmp_path}/{number}")
        errors = {row["method"]: float(row["field_rmse_hz"]) for row in rows_of(tmp_path / f"{number}/metrics.tsv")}
        assert errors["default"] < 0.4 * errors["static"]


@pytest.mark.parametrize(
    ("networks", "settings", "message"),
    [
        ({}, {"conditions": ["9T"]}, "conditions"),
        ({}, {"protocol": {"matirx": 8}}, "matirx"),
        ({"phase": Unchanged()}, {}, "no baseline has"),
        ({"a": Unchanged()}, {"conditions": ["undersampled"]}, "Nothing here would score a"),
        ({}, {"data": evaluation.EvaluationData(undersampling=4)}, "apply to data.files"),
        ({}, {"data": evaluation.EvaluationData(files=["a.h5"]), "size": "full"}, "size applies to the simulation"),
    ],
)
def test_what_cannot_be_scored_is_refused(networks, settings, message):
    with pytest.raises(InputError, match=message):
        evaluation.evaluate(networks, evaluation.EvaluationSettings(**settings))


def test_the_default_calls_on_the_network_only_to_its_gain():
    settings = evaluation.EvaluationSettings(conditions=["still", "7T"])
    rows = {(row["condition"], row["method"]): row for row in evaluation.evaluate(settings=settings)}
    for condition in settings.conditions:
        assert all(
            rows[condition, "default"][name] < 1.01 * rows[condition, "phase"][name]
            for name in ("nrmse", "field_rmse_hz")
        )
    phase, default, truth = (rows["7T", name]["tsnr"] for name in ("phase", "default", "truth"))
    assert default - phase > 0.5 * (truth - phase) > 0


@pytest.mark.parametrize(
    ("command", "argument", "message"),
    [
        ("recon", "data.kspac=a.h5", "did you mean data.kspace?"),
        ("recon", "methd=mbir", "did you mean method?"),
        ("recon", "method=mbr", "choose one of"),
        ("recon", "method.passes=2", "belongs to another method"),
        ("recon", "scan.h5", "write key=value"),
        ("train", "experiment=qick", "choose one of"),
        ("train", "+trainer.max_step=3", "did you mean trainer.max_steps?"),
        ("evaluate", "checkpoint=a", "did you mean checkpoints?"),
    ],
)
def test_a_typo_is_refused_before_torch_is_loaded(command, argument, message):
    script = f"import sys; sys.modules['torch'] = None; from mrdyn.cli.{command} import main; main()"
    result = subprocess.run([sys.executable, "-c", script, argument], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.startswith("Error: ") and message in result.stderr


def test_the_lab_protocols_are_scored_on_request(smooth_heads):
    protocol = {"matrix": 40, "gre_matrix": 32, "slice_offset": 0.03, "frames": 3}
    settings = evaluation.EvaluationSettings(conditions=["gre_prior", "multiband", "3d_epi"], protocol=protocol)
    errors = {(row["condition"], row["method"]): row["field_rmse_hz"] for row in evaluation.evaluate(settings=settings)}
    assert all(
        errors[name, "default"] < errors[name, "frequency"] < errors[name, "static"] for name in settings.conditions
    )


def test_a_head_that_has_moved_far_is_not_taken_for_a_retuning():
    simulated = Subject(simulation_of("large_motion", 100001, evaluation.EvaluationSettings())).in_memory(False)
    with pytest.warns(UserWarning) as raised:
        series = mrdyn.reconstruct_series(simulated.scan, mrdyn.calibrate(simulated.prior))
    assert any("cannot decide" in str(warning.message) for warning in raised)
    assert (series.field_maps - simulated.truth.field_maps)[simulated.truth.brain > 0.5].median().abs() < 5
