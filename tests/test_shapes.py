"""The shapes in the annotations are true."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_every_annotation_holds_at_run_time():
    command = [sys.executable, "-W", "ignore", "-c", "from tests.shapes import main; main()"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    assert "A wrong shape is refused." in result.stdout
