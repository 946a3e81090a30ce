"""Real processes: two that share one run, and a command that is run twice."""

import os
import socket
import subprocess
import sys

import chex
import pytest

import bvarjax as bv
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
