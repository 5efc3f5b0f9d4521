"""One job at a time on an output, with `flock` and without."""

import errno
import fcntl
import json
import os
import signal
import socket
from contextlib import contextmanager

import pytest
from launch import kill, python_on, started, wait_until

from hpcmmc.errors import InputError, StorageError
from hpcmmc.store import lock
from hpcmmc.store.lock import OutputLock

HOLDER = """
import os, pathlib, sys, time
from hpcmmc.store import lock
lock.HEARTBEAT = 0.02
output = pathlib.Path(sys.argv[1])
lock.OutputLock(output).acquire()
if os.fork() == 0:
    output.with_name("ready").touch()
time.sleep(600)
"""


@pytest.fixture(params=["flock", "no flock", "flock within a node, on another node"])
def site(request, monkeypatch):
    """What the second job's file system and node are like."""

    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(lock, "DYING", 0.1)
    monkeypatch.setattr(lock, "LEASE", 1.5)
    if request.param == "no flock":
        monkeypatch.setattr(fcntl, "flock", refuse)
    elif request.param != "flock":
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")


@contextmanager
def held(output):
    mine = OutputLock(output)
    mine.acquire()
    try:
        yield mine
    finally:
        mine.release()


def test_a_live_job_keeps_the_output_and_a_killed_one_does_not(tmp_path, site):
    output = tmp_path / "out.h5"
    with started(python_on(None, "-c", HOLDER, output)) as holder:
        wait_until((tmp_path / "ready").exists, holder)
        with pytest.raises(InputError, match=rf"another job \(process {holder.pid} on .*out\.h5"):
            OutputLock(output).acquire()
        kill(holder)
    assert (tmp_path / "out.h5.lock").exists()
    with held(output) as mine:
        mine.verify()
    assert not (tmp_path / "out.h5.lock").exists()


def test_a_forked_worker_does_not_hold_the_lock(tmp_path):
    with started(python_on(None, "-c", HOLDER, tmp_path / "out.h5")) as holder:
        wait_until((tmp_path / "ready").exists, holder)
        holder.kill()
        holder.wait()
        try:
            with held(tmp_path / "out.h5") as mine:
                mine.verify()
        finally:
            os.killpg(holder.pid, signal.SIGKILL)


def test_a_job_that_was_taken_for_dead_may_not_save(tmp_path):
    with held(tmp_path / "out.h5") as mine:
        mine.path.write_text(json.dumps({"token": "a later job's"}))
        with pytest.raises(StorageError, match="taken by another job"):
            mine.verify()
    assert "later" in mine.path.read_text()


@pytest.mark.parametrize("note", [b"", b"\xff\x00", b"[]", b'{"host": 3, "pid": "x"}'])
def test_an_old_damaged_lock_is_no_obstacle(tmp_path, note):
    (tmp_path / "out.h5.lock").write_bytes(note)
    os.utime(tmp_path / "out.h5.lock", (0, 0))
    with held(tmp_path / "out.h5") as mine:
        mine.verify()
