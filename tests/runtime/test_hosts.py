"""Processes that share one run: two real ones, and one whose peer is a mock."""

import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import chex
import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils

import bvarjax as bv
from bvarjax.runtime.machine import hosts
from tests.runtime.process import MODEL, RUN
from tests.support import ROOT, arrays_of, panel, quick_fit


@pytest.mark.slow
def test_two_processes_share_the_chains_and_fail_together(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-W", "ignore", "-m", "tests.runtime.process", address]
    plain = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": ROOT, "env": plain, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, str(i), tmp_path], **options) for i in (0, 1)]
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert all(text.count("must fit the same model to the same data") == 2 for text in printed)
    assert all("no chains to share" in text for text in printed)
    assert "already holds a run" in printed[0]
    assert "Process 0 of this run failed" in printed[1]

    alone = quick_fit(MODEL, panel(), **RUN).posterior
    for name in ("memory0.nc", "memory1.nc", "streamed0.nc", "streamed1.nc", "run"):
        found = bv.load(tmp_path / name).posterior
        chex.assert_trees_all_close(arrays_of(found), arrays_of(alone), rtol=1e-6)


def late_peer(monkeypatch, answers):
    """Stand in for the first of two processes. Return the list of what it does."""
    done = []

    def get(key, milliseconds):
        if key.endswith("/1") and answers:
            raise jax.errors.JaxRuntimeError(answers.pop())
        done.append(f"saw {key[-1]}")

    def gather(values):
        done.append("collective")
        return np.stack([values, values])

    client = SimpleNamespace(
        key_value_set=lambda *_: done.append("arrived"), blocking_key_value_get=get
    )
    monkeypatch.setattr(hosts, "_coordinator", lambda: client)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(multihost_utils, "process_allgather", gather)
    return done


def test_a_collective_starts_only_once_a_late_process_is_there(monkeypatch):
    a_day = ["DEADLINE_EXCEEDED: timed out"] * (86_400_000 // hosts._ASK_MILLISECONDS)
    done = late_peer(monkeypatch, a_day)
    with hosts.together(True):
        pass
    assert not a_day and done == ["arrived", "saw 0", "saw 1", "collective"]


def test_a_lost_coordinator_ends_the_wait(monkeypatch):
    done = late_peer(monkeypatch, ["UNAVAILABLE: no connection", "DEADLINE_EXCEEDED"])
    with pytest.raises(bv.SamplingError, match=r"process 1 .* no connection"):
        hosts.check_same("digest")
    assert "collective" not in done
