"""Running some of QuTiP's own tests with qcm's functions in the place of QuTiP's."""

import os
import subprocess
import sys
from pathlib import Path

import qutip


def assert_qutips_tests_pass(name, chosen, folder, through="function"):
    """Run those of the file `name` that the expression `chosen` selects, in an empty folder."""
    file = Path(qutip.__file__).parent / "tests" / "solver" / name
    command = [sys.executable, "-m", "pytest", file, "-p", "through_qcm", "-k", chosen, "-q"]
    path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "THROUGH": through, "PYTHONPATH": path}
    (folder / "pytest.ini").touch()
    run = subprocess.run(
        [*command, "-c", "pytest.ini"], cwd=folder, env=environment, capture_output=True
    )
    assert run.returncode == 0, run.stdout.decode()
