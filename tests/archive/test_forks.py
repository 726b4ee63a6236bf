"""Workers that a writer has forked must not keep its archive locked once it is dead."""

import os
import subprocess
import sys

import pytest

from qcm.archive.files import Claim

ORPHANING = """
import os, sys
from qcm.archive.files import Claim
with Claim(sys.argv[1]):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_an_orphaned_worker_holds_no_lock(tmp_path):
    """The worker lives until its input is closed, at the end of the block."""
    command = [sys.executable, "-c", ORPHANING, tmp_path / "run.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"forked\n"
        writer.wait()
        with Claim(tmp_path / "run.h5"):
            assert (tmp_path / ".run.h5.lock").exists()
