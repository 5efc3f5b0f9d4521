"""Restarts of a job with many responses."""

import shutil

import ledger
import pytest
from launch import HPCMMC, hpcmmc, python_on, started, wait_until
from ledger import RUN
from test_restart import run_here

from hpcmmc import InputError

pytestmark = pytest.mark.long


def test_several_outputs_of_many_responses_survive_a_kill_and_a_stop(tmp_path, monkeypatch):
    whole, folder = (ledger.write_study(tmp_path / name, ledger.SEVERAL) for name in "ab")
    monkeypatch.chdir(whole)
    record = run_here()
    assert record.joint and record.evaluations.responses.shape[1] == 1200

    monkeypatch.chdir(folder)
    with started(python_on(2, *HPCMMC, *RUN), env={"TROUBLE": "hang after 13"}) as job:
        wait_until(lambda: len(list(folder.glob("hanging-*"))) == 2, job)
    with monkeypatch.context() as patch:
        patch.setenv("TROUBLE", "signal after 22")
        assert run_here(resume=True).further[0].status == "stopped"
    shutil.rmtree("out.h5.log")  # the result alone holds the runs of the wave that was cut
    assert hpcmmc(3, *RUN, "--resume").returncode == 0
    assert ledger.differences(whole / "out.h5", "out.h5") == []
    assert ledger.repeats(folder) == 2
    with pytest.raises(InputError, match=r"further_outputs.response\[0\].bins was 7 and is now 5"):
        run_here("output.1.bins=5", resume=True)
