import errno
import json
import random
import signal
import time

import numpy as np
import pytest

from mrdyn.workflow.stored_results import StoredResults
from tests.cli.test_recon import FIRST_ECHO, refusal
from tests.commands import only, recon, run, start, volume
from tests.io.scans import make_sample, readouts, write_mrd

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_mrd(tmp_path_factory.mktemp("scan") / "a.h5", readouts(make_sample("out", slices=4, frames=4)))


@pytest.mark.parametrize(("method", "pattern"), [("mbir", FIRST_ECHO), ("track", "*track_R2starmap.nii.gz")])
@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_run_resumes_to_the_same_result(scan, tmp_path, monkeypatch, method, pattern, trouble):
    arguments, save, saved = [f"method={method}", f"data.kspace={scan}", "memory_gib=8e-4"], StoredResults.save, []

    def counted(results, result, *key):
        saved.append(key)
        if len(saved) == limit:
            raise trouble
        save(results, result, *key)

    monkeypatch.setattr(StoredResults, "save", counted)
    limit = None
    recon(*arguments, f"output={tmp_path}/whole")
    total, limit = len(saved), len(saved) + 6
    assert total > 8, "each slice must take several blocks"
    with pytest.raises(SystemExit):
        recon(*arguments, f"output={tmp_path}/resumed")
    assert "unfinished run with other inputs" in refusal(
        *arguments, "calibration.mask_margin=3", f"output={tmp_path}/resumed"
    )
    recon(*arguments, f"output={tmp_path}/resumed", "overwrite=true")
    assert len(saved) == 2 * total + 1, "only the piece that was being written is computed twice"
    np.testing.assert_allclose(volume(tmp_path / "resumed", pattern), volume(tmp_path / "whole", pattern), atol=1e-5)


def test_a_finished_run_and_a_users_files_are_never_overwritten_unasked(tmp_path):
    sample, output = make_sample(slices=1, frames=1), tmp_path / "out"
    arguments = ["method=mbir", f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", f"output={output}"]
    recon(*arguments)
    (output / "sub-unknown/notes.txt").write_text("mine")
    first, written = volume(output, FIRST_ECHO), (output / "report.html").stat().st_mtime_ns
    recon(*arguments)
    sample.kspace *= 2
    (tmp_path / "a.h5").unlink()
    write_mrd(tmp_path / "a.h5", readouts(sample))
    assert "overwrite=true" in refusal(*arguments)
    assert (output / "report.html").stat().st_mtime_ns == written
    recon(*arguments, "overwrite=true")
    np.testing.assert_allclose(volume(output, FIRST_ECHO), 2 * first, atol=1e-3)
    assert (output / "sub-unknown/notes.txt").read_text() == "mine"
    own_map = f"data.field_map={only(output, '*static_fieldmap.nii.gz')}"
    assert "would delete the input" in refusal(*arguments, own_map, "overwrite=true")
    assert "virtual_coils" in refusal(*arguments, "calibration.virtual_coils=0", "overwrite=true")
    np.testing.assert_allclose(volume(output, FIRST_ECHO), 2 * first, atol=1e-3)
    (tmp_path / "report.html").write_text("mine")
    assert "no run of mrdyn wrote" in refusal(*arguments[:2], f"output={tmp_path}", "overwrite=true")


def test_a_bad_slice_and_an_empty_one_do_not_lose_the_others(tmp_path):
    sample = make_sample()
    sample.kspace[0, 1, 0, 0, 0, 5], sample.kspace[1] = np.nan, 0
    assert "1 of 3 slices failed" in refusal(
        f"data.kspace={write_mrd(tmp_path / 'a.h5', readouts(sample))}", f"output={tmp_path}/out"
    )
    images = volume(tmp_path / "out", FIRST_ECHO)
    assert np.isnan(images[:, :, 0]).all()
    assert not images[:, :, 1].any()
    assert images[:, :, 2].max() > 2
    assert np.isfinite(volume(tmp_path / "out", "*fieldmapnet_fieldmap.nii.gz")[:, :, 1:]).all()
    assert json.loads(only(tmp_path / "out", "*echo-1_part-mag*.json").read_text())["FailedSlices"] == [0]
    assert "NaN or infinite values in slice 0, frame 1" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("seed", range(3))
def test_a_run_killed_at_a_random_moment_resumes_to_the_same_result(scan, tmp_path, seed):
    arguments = [f"data.kspace={scan}", "memory_gib=8e-4"]
    recon(*arguments, f"output={tmp_path}/whole")
    process, pieces = start("recon.py", *arguments, f"output={tmp_path}/killed"), random.Random(seed).randint(1, 10)
    while len(list(tmp_path.glob("killed/.mrdyn/work/*"))) < pieces and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    recon(*arguments, f"output={tmp_path}/killed")
    np.testing.assert_allclose(
        volume(tmp_path / "killed", FIRST_ECHO), volume(tmp_path / "whole", FIRST_ECHO), atol=1e-4
    )


def test_two_ranks_give_the_images_of_one(scan, tmp_path):
    recon(f"data.kspace={scan}", f"output={tmp_path}/one")
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    assert run("recon.py", f"data.kspace={scan}", f"output={tmp_path}/two", launcher=torchrun).count("Report:") == 1
    np.testing.assert_allclose(volume(tmp_path / "two", FIRST_ECHO), volume(tmp_path / "one", FIRST_ECHO), atol=1e-3)
