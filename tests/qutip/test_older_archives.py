"""Archives from a qcm that took every string which it could parse as an `Expression`."""

from contextlib import contextmanager

import numpy as np
import pytest
import qutip

import qcm
from qcm.qutip import coefficients, strings
from qcm.studies import points
from tests.helpers import UP, Z

pytestmark = pytest.mark.filterwarnings("ignore:`cython`")

TIMES = np.linspace(0, 2, 3000)


@contextmanager
def older_qcm():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coefficients, "same_expression", strings.own_expression)
        patch.setattr(points, "digest", lambda run: np.nan)
        yield


def driven(text, strength=1):
    return qutip.QobjEvo([[strength * qutip.sigmax(), text]])


def stopped_run(text, path):
    def stop(t, state):
        if t > 1.5:
            raise KeyboardInterrupt
        return 0

    with older_qcm(), pytest.raises(KeyboardInterrupt):
        qcm.propagate(driven(text), UP, TIMES, observables={"z": Z, "o": stop}, archive=path)
    return {"z": Z, "o": lambda t, state: 0}


def test_a_run_resumes_with_the_same_string(tmp_path):
    observables = stopped_run("t**0.5", path := tmp_path / "run.h5")
    with pytest.raises(ValueError, match="not the same"):
        qcm.resume(path, driven("t**0.6"), observables=observables)
    result = qcm.resume(path, driven("t**0.5"), observables=observables)
    assert result.expect["z"] == pytest.approx(np.cos(4 / 3 * TIMES**1.5), abs=1e-7)


def test_two_readings_of_a_string_are_not_mixed(tmp_path):
    observables = stopped_run(text := "(t > 1) and 0.3", path := tmp_path / "run.h5")
    with pytest.raises(ValueError, match="an older qcm misread it"):
        qcm.resume(path, driven(text), observables=observables)
    result = qcm.resume(path, observables=observables)
    assert result.expect["z"][-1] == pytest.approx(np.cos(2), abs=1e-7)


def test_a_sweep_resumes_with_the_same_string(tmp_path):
    def sweep(text, missing=None):
        def model(a):
            return None if a == missing else driven(text, a)

        return qcm.sweep(model, UP, [0, 1], {"a": [1, 2, 3, 4]}, archive=tmp_path / "sweep.h5")

    with older_qcm(), pytest.warns(UserWarning, match="1 of 4 points failed"):
        sweep("t**0.5", missing=2)
    with pytest.raises(ValueError, match="another sweep"):
        sweep("t**0.6")
    with pytest.warns(UserWarning, match="an older qcm wrote them"):
        result = sweep("t**0.5")
    assert result.final_states[:, 0] == pytest.approx(np.cos(np.arange(1, 5) / 1.5), abs=1e-7)
