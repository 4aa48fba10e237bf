"""Several slices at a time on a CPU."""

import errno
import threading
import warnings

import numpy as np
import pytest
import torch

from mrdyn.workflow.executor import execute
from mrdyn.workflow.stored_results import StoredResults
from mrdyn.workflow.threads import side_by_side
from tests.commands import recon, volume
from tests.io.scans import make_sample, readouts, write_mrd


@pytest.fixture
def two_cores():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_threads_overlap_share_the_cores_and_give_them_back(two_cores):
    meeting, seen = threading.Barrier(2, timeout=60), set()

    def steps(index, resource):
        meeting.wait()
        seen.add((torch.get_num_threads(), torch.is_grad_enabled(), resource))
        yield

    assert sorted(side_by_side(steps, range(4), "ab")) == [0, 1, 2, 3]
    assert seen == {(1, False, "a"), (1, False, "b")} and torch.get_num_threads() == 2


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_stops_the_other_threads(two_cores, failing):
    def steps(index, resource):
        while index != failing:
            yield
        raise OSError("full")

    threads = threading.active_count()
    with pytest.raises(OSError, match="full"):
        list(side_by_side(steps, range(50), "ab"))
    assert threading.active_count() == threads


@pytest.mark.slow
def test_a_run_in_threads_resumes_to_the_result_of_one(two_cores, tmp_path, monkeypatch):
    scan = write_mrd(tmp_path / "a.h5", readouts(make_sample("out", slices=3, frames=2)))
    arguments, save, savers = ["method=mbir", f"data.kspace={scan}"], StoredResults.save, set()

    def full_at_the_last(results, result, index, *key):
        savers.add(threading.get_ident())
        if index == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(results, result, index, *key)

    with monkeypatch.context() as patch:
        patch.setattr("mrdyn.cli.recon_run.execute", lambda *a, **k: execute(*a, **k | {"in_threads": False}))
        recon(*arguments, f"output={tmp_path}/one")
    filters = list(warnings.filters)
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="free some space"):
        patch.setattr(StoredResults, "save", full_at_the_last)
        recon(*arguments, f"output={tmp_path}/two")
    recon(*arguments, f"output={tmp_path}/two")
    assert len(savers - {threading.get_ident()}) == 2 and warnings.filters == filters
    one, two = (volume(tmp_path / name, "*echo-1_part-mag*_bold.nii.gz") for name in ("one", "two"))
    np.testing.assert_allclose(two, one, atol=1e-3 * one.max())
